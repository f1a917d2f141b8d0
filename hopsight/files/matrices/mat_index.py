"""The names, classes and shapes in a MATLAB file up to v7, without loading the values.

SciPy's `whosmat` serves for v4 only: it cannot list a file that holds an object such as `ss`.
"""

from __future__ import annotations

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ...errors import Refused
from ...util.capacity import MAX_FILE_BYTES

_COMPRESSED = 15
_OBJECT = 3
_OPAQUE = 17
_CLASSES = {1: "cell", 2: "struct", 4: "char", 5: "sparse", 16: "function_handle"}
_HEAD_BYTES = 4096


class Variable(NamedTuple):
    """What the head of a variable says. Every class of dense numbers has the kind 'double'."""

    kind: str
    shape: tuple[int, ...]


def list_variables(path: Path) -> dict[str, Variable]:
    with path.open("rb") as file:
        header = file.read(128)
        if 0 in header[:4]:
            from scipy.io import whosmat

            file.seek(0)
            return {name: Variable(kind, shape) for name, shape, kind in whosmat(file)}
        order = {b"IM": "<", b"MI": ">"}.get(header[126:])
        if order is None:
            raise ValueError("it has no MAT header")
        variables = {}
        while len(tag := file.read(8)) == 8:
            element, size = struct.unpack(order + "II", tag)
            end = file.tell() + size
            head = file.read(min(size, _HEAD_BYTES))
            if element == _COMPRESSED:
                head = zlib.decompressobj().decompress(head, _HEAD_BYTES)
                (size,) = struct.unpack_from(order + "I", head, 4)
                head = head[8:]
            name, kind, shape = _describe(_parts(head, order), order)
            if kind == "struct" and size > MAX_FILE_BYTES:
                raise Refused(f"{path}:{name} unpacks to {size:,} bytes. Save the matrices without it.")
            if name:  # the nameless one holds the insides of the objects
                variables[name] = Variable(kind, shape)
            file.seek(end)
        return variables


def _parts(head: bytes, order: str) -> Iterator[bytes]:
    offset = 0
    while True:
        tag, size = struct.unpack_from(order + "II", head, offset)
        if tag >> 16:  # up to four bytes are packed into the tag
            yield head[offset + 4 : offset + 4 + (tag >> 16)]
            offset += 8
        else:
            yield head[offset + 8 : offset + 8 + size]
            offset += 8 + size + -size % 8


def _describe(parts: Iterator[bytes], order: str) -> tuple[str, str, tuple[int, ...]]:
    code = struct.unpack_from(order + "I", next(parts))[0] & 0xFF
    if code == _OPAQUE:
        name, _, kind = (next(parts).decode("latin-1") for _ in range(3))
        return name, kind, ()
    shape = tuple(size for (size,) in struct.iter_unpack(order + "i", next(parts)))
    name = next(parts).decode("latin-1")
    return name, next(parts).decode("latin-1") if code == _OBJECT else _CLASSES.get(code, "double"), shape
