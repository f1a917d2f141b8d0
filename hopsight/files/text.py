"""Bytes to text, whichever editor or system wrote them."""

from __future__ import annotations

import codecs
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from ..errors import Refused, listing
from .paths import first_bytes, reading_as

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_CODE_PAGES = ("cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "gbk", "cp949", "cp950")
_CONTROL = re.compile("[\x00-\x08\x0e-\x1a\x1c-\x1f]")
BLOCK_CHARACTERS = 2**16  # few enough to stay in the processor's cache
_COLOUR = re.compile(rb"\x1b\[[\d;]*m")
_ZEROS = re.compile(rb"\0{16}")
_FENCED = re.compile(r"(\s*)```\w*[ \t]*(\n.*\n)```\s*", re.DOTALL)


def read_text(path: Path, limit: int) -> str:
    """The text of a file of at most `limit` bytes, with plain line ends and its line numbers intact."""
    first_bytes(path, limit)
    with reading_as("text", path):
        return decoded(str(path), path.read_bytes())


def decoded(name: str, data: bytes, cut: bool = False) -> str:
    """`cut` says that the data may end within a character."""
    text = _decode(data, cut)
    text = text.rstrip("\x1a\x00").replace("\ufeff", "")
    if "\r" in text:
        # Python's csv module ends lines with \r\r\n on Windows, unless told otherwise.
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    for line_end in "\x85\u2028\u2029":
        text = text.replace(line_end, "\n")
    text = text.removesuffix("\x1a\n")
    if _has_control(text) and (control := _CONTROL.search(text)):
        line = text.count("\n", 0, control.start()) + 1
        raise Refused(
            f"{name} is not a text file: line {line} holds the byte {ord(control[0]):#04x}. "
            "Save it as plain text, in UTF-8."
        )
    fenced = _FENCED.fullmatch(text)
    return fenced[1] + fenced[2] if fenced else text


def as_logged(name: str, data: bytes, warn: Callable[[str], None]) -> bytes:
    """Without a terminal's colours, and without the lines in which a power cut has left blocks of zeros."""
    if b"\x1b" in data:
        data = _COLOUR.sub(b"", data)
    if b"\0" not in data or b"\0" in data[:16] or not _ZEROS.search(data):
        return data
    data = data.rstrip(b"\0") if data.rstrip(b"\0").endswith((b"\n", b"\r")) else data
    lines = data.split(b"\n")
    lost = [at for at, line in enumerate(lines) if _ZEROS.search(line)]
    for at in lost:
        lines[at] = b""
    if lost:
        warn(f"{name}, line {listing((at + 1 for at in lost), 5)}: skipped, as it was cut off by zero bytes.")
    return b"\n".join(lines)


def block_end(text: str, start: int, size: int = BLOCK_CHARACTERS) -> int:
    """Where a run of whole lines of about that size ends."""
    end = text.find("\n", start + size)
    return len(text) - text.endswith("\n") if end < 0 else end


def line_blocks(text: str) -> Iterator[str]:
    start = 0
    while start < len(text):
        end = block_end(text, start)
        yield text[start:end]
        start = end + 1


def code_page_spellings(name: str) -> set[str]:
    """How `name` looks after `read_text` if it was saved in a code page, which a file does not declare."""
    spellings = {name}
    for page in () if name.isascii() else _CODE_PAGES:
        with suppress(UnicodeError):
            spellings.add(_decode_narrow(name.encode(page)))
    return spellings


def _has_control(text: str) -> bool:
    """Whether it may have one. This is many times as fast as the pattern."""
    for block in line_blocks(text):
        signs = np.frombuffer(block.encode(errors="replace"), np.uint8)
        if np.count_nonzero(signs < ord(" ")) > np.count_nonzero((signs == ord("\n")) | (signs == ord("\t"))):
            return True
    return False


def _decode(data: bytes, cut: bool) -> str:
    marked = next((encoding for mark, encoding in _MARKS.items() if data.startswith(mark)), None)
    encoding = marked or _wide_encoding(data[:4096].rstrip(b"\0"))
    if encoding is None:
        return _decode_narrow(data)
    unit = len("x".encode(encoding))
    if len(data) % unit == 1 and data[-1:] in b"\x1a\n":
        data = data[:-1]
    return data.decode(encoding, "ignore" if cut else "strict")


def _decode_narrow(data: bytes) -> str:
    """UTF-8, and Windows-1252 for each byte that is not, so that a file may mix the two."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode(errors="surrogateescape").translate(_STRAY_BYTES)


def _wide_encoding(start: bytes) -> str | None:
    """Without a mark, the zero bytes of digits and Latin letters give UTF-16 and UTF-32 away."""
    if b"\0" not in start:
        return None
    zeros = [start[offset::4].count(0) / max(1, len(start[offset::4])) for offset in range(4)]
    if min(zeros[2:]) > 0.9 and zeros[0] < 0.1:
        return "utf-32-le"
    if min(zeros[:2]) > 0.9 and zeros[3] < 0.1:
        return "utf-32-be"
    even = zeros[0] + zeros[2]
    odd = zeros[1] + zeros[3]
    if max(even, odd) > 0.6 and min(even, odd) < 0.2:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
