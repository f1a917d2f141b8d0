"""The messages in an MCAP file, a ROS 1 bag or the database of a ROS 2 bag.

The libraries' readers need the index at a file's end, which a power cut loses, and unpack each chunk with no
bound. So the records are walked here, from the start, and the libraries say what is in each.
"""

from __future__ import annotations

import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import IO, Any, NamedTuple

from ...errors import Refused
from ...util.capacity import MAX_FILE_BYTES
from ..packing import CHUNK_BYTES, ZSTD, Content, decompressing

MCAP = b"\x89MCAP0\r\n"
ROS1 = b"#ROSBAG V2.0\n"
_LONGEST_HEADER = 2**24


class Topic(NamedTuple):
    """`encoding` is that of its messages, and `definition` the text that defines their type."""

    name: str
    encoding: str
    type_name: str
    definition: str


class BagMessage(NamedTuple):
    """`read` gives its bytes, until the next message is asked for."""

    topic: Topic
    nanoseconds: int
    size: int
    read: Callable[[], bytes]


def messages(content: Content) -> Iterator[BagMessage]:
    """Raises EOFError after the last whole message of a file that was cut short."""
    if not content.start.startswith((MCAP, ROS1)):
        yield from _from_database(content)
        return
    with content.open() as file:
        is_mcap = content.start.startswith(MCAP)
        file.seek(len(MCAP if is_mcap else ROS1))
        walk = _McapWalk(content.name) if is_mcap else _Ros1Walk(content.name)
        yield from walk.messages(_Section(file, content.size - file.tell()))
        if not walk.is_whole:
            raise EOFError


class _Section:
    """The next `left` bytes of a stream. It keeps their checksum."""

    def __init__(self, stream: Any, length: int, checked: bool = False) -> None:
        self._read = getattr(stream, "read1", stream.read)
        self._checked = checked
        self.left = length
        self.checksum = 0

    def read(self, size: int = -1) -> bytes:
        """As a decompressor asks for it: what there is, up to that size."""
        data = self._read(min(self.left, CHUNK_BYTES if size < 0 else size)) if self.left else b""
        self.left -= len(data)
        if self._checked:
            self.checksum = zlib.crc32(data, self.checksum)
        return data

    def exactly(self, size: int) -> bytes:
        parts = []
        while size:
            parts.append(self.read(min(size, CHUNK_BYTES)))
            if not parts[-1]:
                raise EOFError
            size -= len(parts[-1])
        return b"".join(parts)

    def unpack(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack(layout, self.exactly(struct.calcsize(layout)))

    def header(self, size: int) -> bytes:
        if size > _LONGEST_HEADER:
            raise ValueError("a record's header is too long")
        return self.exactly(size)

    def skip(self) -> None:
        while self.left:
            self.exactly(min(self.left, CHUNK_BYTES))


class _McapWalk:
    def __init__(self, name: str) -> None:
        self._name = name
        self._schemas: dict[int, Any] = {}
        self._topics: dict[int, Topic] = {}
        self.is_whole = False

    def messages(self, span: _Section, in_chunk: bool = False) -> Iterator[BagMessage]:
        from mcap import records
        from mcap.data_stream import ReadDataStream
        from mcap.opcode import Opcode

        while span.left:
            opcode, length = span.unpack("<BQ")
            body = _Section(span, length)
            if opcode == Opcode.MESSAGE:
                channel, time = body.unpack("<H4xQ8x")
                yield BagMessage(self._topics[channel], time, body.left, partial(body.exactly, body.left))
            elif opcode == Opcode.SCHEMA:
                schema = records.Schema.read(ReadDataStream(BytesIO(body.header(length))))
                self._schemas[schema.id] = schema
            elif opcode == Opcode.CHANNEL:
                self._add(records.Channel.read(ReadDataStream(BytesIO(body.header(length)))))
            elif opcode == Opcode.CHUNK and not in_chunk:
                yield from self._in_chunk(body)
            elif opcode in (Opcode.DATA_END, Opcode.FOOTER) and not in_chunk:
                self.is_whole = True
                return
            elif not opcode:  # blocks that were never written
                raise EOFError
            body.skip()

    def _add(self, channel: Any) -> None:
        schema = self._schemas.get(channel.schema_id)
        type_name, definition = (schema.name, schema.data.decode(errors="replace")) if schema else ("", "")
        self._topics[channel.id] = Topic(channel.topic, channel.message_encoding, type_name, definition)

    def _in_chunk(self, body: _Section) -> Iterator[BagMessage]:
        size, checksum, name_length = body.unpack("<16xQLL")
        packing = body.header(name_length).decode()
        packed: Any = _Section(body, *body.unpack("<Q"))
        chunk = _Section(
            decompressing(packing, packed, self._name) if packing else packed, size, checked=True
        )
        yield from self.messages(chunk, in_chunk=True)
        if checksum not in (0, chunk.checksum):
            raise ValueError("the checksum of a chunk is wrong")


class _Ros1Walk:
    def __init__(self, name: str) -> None:
        self._name = name
        self._topics: dict[int, Topic] = {}
        self.is_whole = False

    def messages(self, span: _Section, in_chunk: bool = False) -> Iterator[BagMessage]:
        from rosbags.rosbag1.reader import RecordType

        while span.left:
            header = _ros1_header(span.header(*span.unpack("<L")))
            body: Any = _Section(span, *span.unpack("<L"))
            kind = header.get_uint8("op")
            if kind == RecordType.MSGDATA:
                topic = self._topics[header.get_uint32("conn")]
                yield BagMessage(topic, header.get_time("time"), body.left, partial(body.exactly, body.left))
            elif kind == RecordType.CONNECTION:
                fields = _ros1_header(body.header(body.left))
                described = map(fields.get_string, ("type", "message_definition"))
                self._topics[header.get_uint32("conn")] = Topic(
                    header.get_string("topic"), "ros1", *described
                )
            elif kind == RecordType.CHUNK and not in_chunk:
                packing = header.get_string("compression")
                stream = body if packing == "none" else decompressing(packing, body, self._name)
                yield from self.messages(_Section(stream, header.get_uint32("size")), in_chunk=True)
            elif kind == RecordType.CHUNK_INFO:
                self.is_whole = True
                return
            body.skip()


def _ros1_header(fields: bytes) -> Any:
    from rosbags.rosbag1.reader import Header

    if not fields:  # blocks that were never written
        raise EOFError
    return Header.read(BytesIO(struct.pack("<L", len(fields)) + fields))


def _from_database(content: Content) -> Iterator[BagMessage]:
    import sqlite3

    content = content.on_disk()
    path = content.source
    assert isinstance(path, Path)
    has_journal = path.with_name(f"{path.name}-wal").exists()  # it holds the newest messages
    uri = f"{path.resolve().as_uri()}?{'mode=ro' if has_journal else 'immutable=1'}"
    with closing(sqlite3.connect(uri, uri=True)) as database:
        database.execute("PRAGMA writable_schema = ON")  # or else a file that was cut short does not open
        definitions = {}
        if database.execute("SELECT 1 FROM sqlite_master WHERE name = 'message_definitions'").fetchone():
            query = "SELECT topic_type, encoded_message_definition FROM message_definitions"
            definitions = dict(database.execute(query))
        listed = database.execute("SELECT id, name, serialization_format, type FROM topics")
        topics = {at: Topic(name, form, kind, definitions.get(kind, "")) for at, name, form, kind in listed}

        def read(row: int) -> bytes:
            (data,) = database.execute("SELECT data FROM messages WHERE id = ?", [row]).fetchone()
            return _unpacked(BytesIO(data), content.name) if data.startswith(ZSTD) else data

        try:
            for row, topic, time, size in database.execute(
                "SELECT id, topic_id, timestamp, length(data) FROM messages"
            ):
                yield BagMessage(topics[topic], time, size, partial(read, row))
        except (sqlite3.DatabaseError, KeyError):  # a page that is missing reads as zeros
            raise EOFError from None


def _unpacked(message: IO[bytes], name: str) -> bytes:
    """ROS 2 can compress each message on its own."""
    stream = decompressing("zstd", message, name)
    parts = []
    while part := stream.read(CHUNK_BYTES):
        parts.append(part)
        if len(parts) * CHUNK_BYTES > MAX_FILE_BYTES:
            raise Refused(f"{name} has a message that unpacks to more than {MAX_FILE_BYTES:,} bytes.")
    return b"".join(parts)
