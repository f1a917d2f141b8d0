"""One topic of an MCAP file or a ROS bag as a table. No ROS has to be installed."""

from __future__ import annotations

import json
import os
import re
from array import array
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import Refused, listing
from ...util.capacity import MAX_FILE_BYTES
from ...util.extras import require
from ..packing import CHUNK_BYTES, Content
from ..paths import natural_order, reading_as
from ..tables.columns import Instants
from ..tables.table import Hints, NoRows, Table, Warn
from .bag_messages import MCAP, ROS1, BagMessage, Topic, messages
from .objects import BLOCK_ROWS, ObjectRows

_STORAGE = re.compile(r".+\.(?:mcap|db3)(?:\.zstd)?")
_IDL_PART = re.compile(r"^={80}\nIDL: .*\n", re.MULTILINE)


def bag_files(path: Path) -> list[Path]:
    """The files of a ROS 2 bag's folder. Its metadata.yaml is not needed, since a power cut leaves none."""
    if not os.path.isdir(path):
        return []
    with reading_as("a ROS 2 bag", path):
        return sorted((file for file in path.iterdir() if _STORAGE.fullmatch(file.name)), key=natural_order)


def is_bag(content: Content) -> bool:
    is_database = content.start.startswith(b"SQLite format 3\0") and content.suffix == ".db3"
    return is_database or content.start.startswith((MCAP, ROS1))


def bag_table(name: str, files: Iterable[Content], hints: Hints, warn: Warn) -> Table:
    for module in ("rosbags.typesys", "mcap.records"):
        require(module, "ros", f"Reading {name}")
    wanted = hints.topic
    rows = _TopicRows(name, hints)
    topics: dict[str, None] = {}
    for content in files:
        with reading_as("an MCAP file or a ROS bag", content.name):
            try:
                if content.start and not is_bag(content):
                    raise ValueError("its first bytes are wrong")
                if not content.start:
                    raise EOFError
                for message in messages(content):
                    topic = message.topic.name
                    topics[topic] = None
                    if len(topics) == 1 if wanted is None else topic.lstrip("/") == wanted.lstrip("/"):
                        rows.add(message, defer_refusal=wanted is None)
            except EOFError:
                warn(f"{content.name} was cut short, or is damaged. The messages that are whole are read.")
    if not topics:
        raise NoRows(f"{name} has no whole message.")
    if wanted is None and len(topics) > 1:
        first = min(topics)
        raise Refused(
            f"{name} has the topics {listing(sorted(topics), 30)}. Name one, as in 'topic: {first}'."
        )
    if not rows.log_times and not rows.refusal:
        raise NoRows(f"{name} has no message on the topic '{wanted}'. It has {listing(sorted(topics), 30)}.")
    with reading_as("an MCAP file or a ROS bag", name):
        return rows.table(f"topic {wanted or next(iter(topics))}")


class _TopicRows:
    """Decodes the messages of the one topic that is read."""

    def __init__(self, name: str, hints: Hints) -> None:
        self._name = name
        self._rows = ObjectRows(name, hints, "message")
        self._decoders: dict[Topic, Callable[[bytes], Any]] = {}
        self._block: list[Any] = []
        self._bytes = self._bytes_before_block = 0
        self.log_times = array("q")
        self.refusal: Refused | None = None

    def add(self, message: BagMessage, defer_refusal: bool) -> None:
        """While the topic is only a guess, a bag with several is to be refused for that."""
        if self.refusal:
            return
        try:
            self._add(message)
        except Refused as refusal:
            if not defer_refusal:
                raise
            self.refusal = refusal

    def table(self, note: str) -> Table:
        if self.refusal:
            raise self.refusal
        self._store_block()
        table = self._rows.table(note)
        times = np.array(self.log_times, "datetime64[ns]")
        stamps = _stamps(table)
        # The fields of a message say nothing of when it is to be used, whatever they are called.
        table.header = [f"message.{one}" if one.lower() in ("time", "step") else one for one in table.header]
        table.header[:0] = ["time"] if stamps is None else ["time", "log_time"]
        table.columns[:0] = [Instants(one, zoned=True) for one in (stamps, times) if one is not None]
        table.notes.append("times of the log" if stamps is None else "times of header.stamp")
        return table

    def _add(self, message: BagMessage) -> None:
        topic = message.topic
        if topic not in self._decoders:
            self._decoders[topic] = _decoder(self._name, topic)
        data = message.read() if self._bytes + message.size <= MAX_FILE_BYTES else b""
        self._bytes += max(message.size, len(data))
        if self._bytes > MAX_FILE_BYTES:
            raise Refused(
                f"{self._name} has more than {MAX_FILE_BYTES:,} bytes on the topic {topic.name}, which is "
                "the limit. Keep only the messages that you need."
            )
        self._block.append(self._decoders[topic](data))
        self.log_times.append(message.nanoseconds)
        if len(self._block) == BLOCK_ROWS or self._bytes - self._bytes_before_block > CHUNK_BYTES:
            self._store_block()

    def _store_block(self) -> None:
        count = len(self.log_times)
        self._rows.add(self._block, range(count - len(self._block) + 1, count + 1))
        self._block = []
        self._bytes_before_block = self._bytes


def _stamps(table: Table) -> Any:
    """None unless the messages have a header whose stamp was set."""
    columns = dict(zip(table.header, table.columns, strict=True))
    seconds = columns.get("header.stamp.sec")
    fraction = columns.get("header.stamp.nanosec", columns.get("header.stamp.nsec"))
    if not isinstance(seconds, np.ndarray) or not isinstance(fraction, np.ndarray):
        return None
    if not (seconds + fraction).any() or np.isnan(seconds + fraction).any():
        return None
    return (seconds.astype(np.int64) * 10**9 + fraction.astype(np.int64)).astype("datetime64[ns]")


def _decoder(name: str, topic: Topic) -> Callable[[bytes], Any]:
    from rosbags.typesys import Stores, get_types_from_idl, get_types_from_msg, get_typestore
    from rosbags.typesys.msg import normalize_msgtype

    said = f"{name}: the topic {topic.name}"
    if topic.encoding == "json":
        return _json_object
    if topic.encoding not in ("cdr", "ros1"):
        raise Refused(f"{said} holds {topic.encoding} messages. Turn them into JSON lines or CSV.")
    type_name = normalize_msgtype(topic.type_name)
    store = get_typestore(Stores.EMPTY if topic.definition else Stores.LATEST)
    if re.search(r"^\s*module \w+ \{", topic.definition, re.MULTILINE):
        for part in filter(str.strip, _IDL_PART.split(topic.definition)):
            store.register(get_types_from_idl(part))
    elif topic.definition:
        store.register(get_types_from_msg(topic.definition, type_name))
    if type_name not in store.fielddefs:
        raise Refused(
            f"{said} has the type {type_name}, which the bag does not define. "
            "Convert it to MCAP with 'ros2 bag convert', where that type is installed."
        )
    decode = store.deserialize_cdr if topic.encoding == "cdr" else store.deserialize_ros1
    return partial(decode, typename=type_name)


def _json_object(data: bytes) -> Any:
    value = json.loads(data)
    return value if isinstance(value, dict) else {"value": value}
