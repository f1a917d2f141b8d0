"""The bytes of a file, taken out of whatever it is packed in: gzip, bz2, xz, zstd, zip or tar."""

from __future__ import annotations

import bz2
import gzip
import lzma
import re
import struct
import tarfile
import tempfile
import weakref
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from io import BytesIO
from pathlib import Path, PurePosixPath
from typing import IO, Any

from ..errors import Refused, listing
from ..util.capacity import MAX_FILE_BYTES
from ..util.extras import require
from .paths import START_BYTES, first_bytes, reading_as

CHUNK_BYTES = 2**20
ZSTD = b"\x28\xb5\x2f\xfd"
_HELD_BYTES = 16 * 2**20  # what unpacks to more is kept on the disk
_MOST_LAYERS = 3
_ZIP = b"PK\x03\x04"
_ZIP_ENTRY = struct.Struct("<4s2xHH8xL4xHH")
_BZ2 = re.compile(rb"BZh\d(?:1AY&SY|\x17rE8P\x90)")
_NO_TABLE = re.compile(
    r"(?:^|/)(?:\.[^./]|__MACOSX/|(?:read_?me|licen[cs]e|thumbs\.db|desktop\.ini)[^/]*$)"
    r"|\.(?:md|pdf|docx?|html?|xml|png|jpe?g|ya?ml|py|m)$",
    re.IGNORECASE,
)
_ARCHIVES_THAT_ARE_FORMATS = (".xlsx", ".xlsm", ".xlsb", ".ods", ".numbers", ".npz", ".npy")


@dataclass(frozen=True)
class Content:
    """A file on the disk, or one that was unpacked. `name` is for messages."""

    name: str
    file_name: str
    start: bytes
    source: Path | bytes
    packings: tuple[str, ...] = ()
    cut: bool = False  # whether the packing shows that its end is missing
    spool: _Spool | None = None  # it keeps a temporary file from being deleted

    @classmethod
    def of(cls, path: Path) -> Content:
        return cls(str(path), path.name, first_bytes(path), path)

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.file_name).suffix.lower()

    @property
    def size(self) -> int:
        return len(self.source) if isinstance(self.source, bytes) else self.source.stat().st_size

    def open(self) -> IO[bytes]:
        return BytesIO(self.source) if isinstance(self.source, bytes) else self.source.open("rb")

    def check_size(self) -> None:
        if self.size > MAX_FILE_BYTES:
            raise Refused(f"{self.name} has {self.size:,} bytes, and the limit is {MAX_FILE_BYTES:,}.")

    def inner(self, packing: str, file_name: str, chunks: Iterable[bytes]) -> Content:
        """What unpacks from it in these chunks, which end in EOFError if it was cut short."""
        name = f"{self.name}:{file_name}" if packing in ("zip", "tar") else self.name
        spool = _Spool(name)
        cut = self.cut
        try:
            for chunk in chunks:
                spool.write(chunk)
        except EOFError:
            cut = True
        return Content(name, file_name, spool.start, spool.finish(), (*self.packings, packing), cut, spool)

    def on_disk(self) -> Content:
        if isinstance(self.source, Path):
            return self
        spool = _Spool(self.name, held_bytes=0)
        spool.write(self.source)
        return replace(self, source=spool.finish(), spool=spool)


class _Spool:
    """Keeps what is unpacked, up to the limit. Much of it is kept in a file, for as long as this lasts."""

    def __init__(self, name: str, held_bytes: int | None = None) -> None:
        self._name = name
        self._held_bytes = _HELD_BYTES if held_bytes is None else held_bytes
        self._held: list[bytes] = []
        self._file: Any = None
        self._size = 0
        self.start = b""

    def write(self, chunk: bytes) -> None:
        self.start += chunk[: START_BYTES - len(self.start)]
        self._size += len(chunk)
        if self._size > MAX_FILE_BYTES:
            if self._file:
                self._file.close()
            raise Refused(
                f"{self._name} unpacks to more than {MAX_FILE_BYTES:,} bytes, which is the limit. "
                "Keep only the rows and columns that you need."
            )
        self._held.append(chunk)
        if self._size > self._held_bytes:
            self._store()

    def finish(self) -> Path | bytes:
        held, self._held = self._held, []
        return Path(self._file.name) if self._file else b"".join(held)

    def _store(self) -> None:
        try:
            if self._file is None:
                self._file = tempfile.NamedTemporaryFile(prefix="hopsight-")  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            self._file.writelines(self._held)
            self._file.flush()
        except OSError as error:
            problem = f"cannot be unpacked into {tempfile.gettempdir()}: {error.strerror}"
            raise Refused(f"{self._name} {problem}. Make room there, or set TMPDIR.") from None
        self._held.clear()


def unpack(content: Content, member: str | None) -> tuple[Content, str | None]:
    """The innermost file, and the name of a `member` unless an archive has used it."""
    while packing := _packing(content):
        if len(content.packings) == _MOST_LAYERS:
            raise Refused(f"{content.name} is packed more than {_MOST_LAYERS} times over. Unpack it.")
        with reading_as(f"a {packing} file", content.name):
            if packing in ("zip", "tar"):
                content = (_from_zip if packing == "zip" else _from_tar)(content, member)
                member = None
            else:
                stem = re.sub(r"\.(?:gz|bz2|xz|zstd?)$", "", content.file_name, flags=re.IGNORECASE)
                content = content.inner(packing, stem, _decompressed(content, packing))
    return content, member


def is_workbook(content: Content) -> bool:
    if content.start.startswith(_ZIP):
        with suppress(Exception), content.open() as file:  # a damaged archive is refused when it is read
            return "xl/workbook.xml" in zipfile.ZipFile(file).namelist()
    return False


def decompressing(packing: str, file: IO[bytes], name: str) -> Any:
    """A stream of what `file` unpacks to. Its `read1` gives all that is whole before it raises EOFError."""
    if packing == "zstd":
        zstandard = require("zstandard", "ros", f"Reading {name}")
        return zstandard.ZstdDecompressor().stream_reader(file, read_across_frames=True)
    if packing == "lz4":
        return require("lz4.frame", "ros", f"Reading {name}").open(file)
    openers: dict[str, Callable[[IO[bytes]], Any]] = {"gzip": gzip.open, "bz2": bz2.open, "xz": lzma.open}
    if packing not in openers:
        raise Refused(f"{name} is compressed with {packing[:20]!r}, which is unknown. Save it uncompressed.")
    return openers[packing](file)


def _packing(content: Content) -> str | None:
    start = content.start
    for packing, mark in (("gzip", b"\x1f\x8b"), ("xz", b"\xfd7zXZ\0"), ("zstd", ZSTD)):
        if start.startswith(mark):
            return packing
    if _BZ2.match(start):
        return "bz2"
    if start[257:263] in (b"ustar\0", b"ustar "):
        return "tar"
    is_zip = start.startswith((_ZIP, b"PK\x05\x06")) and content.suffix not in _ARCHIVES_THAT_ARE_FORMATS
    return "zip" if is_zip and not is_workbook(content) else None


def _chunks(stream: Any) -> Iterator[bytes]:
    return iter(partial(stream.read1, CHUNK_BYTES), b"")


def _decompressed(content: Content, packing: str) -> Iterator[bytes]:
    content.check_size()
    with content.open() as file:
        packed = file.read()
    if packed.endswith(bytes(64)):  # after a power cut, the blocks that were not written read as zeros
        packed = packed.rstrip(b"\0")
    yield from _chunks(decompressing(packing, BytesIO(packed), content.name))
    if packing == "zstd":  # its stream ends in silence wherever the file does
        _require_whole_frames(packed)


def _require_whole_frames(packed: bytes) -> None:
    import zstandard

    while packed:
        frame = zstandard.ZstdDecompressor().decompressobj()
        end = 0
        while not frame.eof:
            if end >= len(packed):
                raise EOFError
            frame.decompress(packed[end : (end := end + 1024)])
        packed = frame.unused_data + packed[end:]


def _from_zip(content: Content, member: str | None) -> Content:
    with content.open() as file:
        if not zipfile.is_zipfile(file):
            return _from_cut_zip(content, file, member)
        archive = zipfile.ZipFile(file)
        name = _chosen(
            content, [entry.filename for entry in archive.infolist() if not entry.is_dir()], member
        )
        entry = archive.getinfo(name)
        if entry.flag_bits & 1:
            raise Refused(f"{content.name} is protected by a password. Unpack it first.")
        if entry.compress_type == zipfile.ZIP_BZIP2:  # zipfile would unpack it with no bound on the memory
            return content.inner("zip", name, _chunks(bz2.open(_entry_at(file, entry.header_offset)[2])))
        return content.inner("zip", name, _member_chunks(archive.open(name)))


def _member_chunks(stream: Any) -> Iterator[bytes]:
    """Small reads, since zipfile unpacks all that one read takes from an LZMA member."""
    return iter(partial(stream.read1, 4096), b"")


def _entry_at(file: IO[bytes], offset: int) -> tuple[str, int, IO[bytes]]:
    """The name and the method of a zip's entry, and its packed bytes."""
    file.seek(offset)
    _, _, method, size, name_length, extra_length = _ZIP_ENTRY.unpack(file.read(_ZIP_ENTRY.size))
    name = file.read(name_length + extra_length)[:name_length].decode(errors="replace")
    return name, method, BytesIO(file.read(min(size or MAX_FILE_BYTES, MAX_FILE_BYTES)))


def _from_cut_zip(content: Content, file: IO[bytes], member: str | None) -> Content:
    """The list of a zip's files comes last, so of one that was cut short only the first can be found."""
    name, method, packed = _entry_at(file, 0)
    data = packed.read()
    if method not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) or file.read(4) == _ZIP:
        raise Refused(f"{content.name} is a zip file that was cut short. Unpack what is left of it.")

    def chunks() -> Iterator[bytes]:
        inflater = zlib.decompressobj(-zlib.MAX_WBITS)
        for start in range(0, len(data), 1024):
            piece = data[start : start + 1024]
            yield inflater.decompress(piece) if method else piece
        raise EOFError

    return content.inner("zip", _chosen(content, [name], member), chunks())


def _from_tar(content: Content, member: str | None) -> Content:
    with content.open() as file, tarfile.open(fileobj=file, mode="r:") as archive:
        entries = {}
        with suppress(tarfile.ReadError):  # it was cut short
            for entry in archive:
                if entry.isfile():
                    entries[entry.name] = entry
        entry = entries[_chosen(content, list(entries), member)]

        def chunks() -> Iterator[bytes]:
            file.seek(entry.offset_data)
            left = entry.size
            while left:
                chunk = file.read(min(left, CHUNK_BYTES))
                if not chunk:
                    raise EOFError
                left -= len(chunk)
                yield chunk

        return content.inner("tar", entry.name, chunks())


def _chosen(content: Content, names: list[str], member: str | None) -> str:
    if member is not None:
        found = [name for name in names if member in (name, PurePosixPath(name).name)]
        if len(found) != 1:
            raise Refused(f"{content.name} has no one file '{member}'. It holds {listing(names, 30)}.")
        return member if member in names else found[0]
    tables = [name for name in names if not _NO_TABLE.search(name)]
    if not tables:
        raise Refused(f"{content.name} holds no table{f', but {listing(names, 30)}' if names else ''}.")
    if len(tables) > 1:
        raise Refused(
            f"{content.name} holds {listing(tables, 30)}. Name one, as in "
            f"{PurePosixPath(content.name).name}:{tables[0]}, or list several such parts under 'file'."
        )
    return tables[0]
