"""The dict of arrays that a user's method sends, as the finite float64 numbers that the wire takes.

A header comes first. It is a MessagePack map from each key to its shape, with seven bytes in each number.
The eighth byte keeps the number finite, and says whether the header goes on. Then come the arrays' entries in
order, row by row. The shape of an array of whole numbers or truth values ends in "i" or "b". Three large
numbers stand for NaN and ±infinity.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import msgpack
import numpy as np

_LARGEST = 9e149  # the wire takes numbers below 1e150
_NAN = 9.1e149
_INFINITY = 9.2e149
_MORE = b"\x3f"
_LAST = b"\x40"
_LONGEST_HEADER = 2**15  # bytes
_TYPES = {"f": np.float64, "i": np.int64, "b": np.bool_}


class HeaderEntry(NamedTuple):
    """What the header says of one array."""

    key: str
    shape: tuple[int, ...]
    kind: str  # a key of _TYPES


def largest_message(states: int) -> int:
    """The most bytes that a method may send in one step: 256 KiB, and eight matrices of the model's size."""
    return 2**18 + 8 * 8 * states**2


def pack(arrays: Mapping[Any, Any], states: int) -> bytes:
    """Raises ValueError, with words that can follow "it", for what cannot be sent."""
    entries = []
    parts = []
    for key, value in arrays.items():
        if not isinstance(key, str):
            raise ValueError(f"sends the key {key!r}, which is not text")
        array = _real_array(key, value)
        entries.append(HeaderEntry(key, array.shape, array.dtype.kind.replace("u", "i")))
        parts.append(array)
    header = _header(tuple(entries))
    size = len(header) + 8 * sum(part.size for part in parts)
    if size > largest_message(states):
        raise ValueError(
            f"sends {size:,} bytes, and a message may have {largest_message(states):,} with this model"
        )
    return header + b"".join([_finite(entry.key, part) for entry, part in zip(entries, parts, strict=True)])


def unpack(data: bytes, count: int) -> list[dict[Any, Any]] | None:
    """The `count` dicts that stand in `data`, one for each run, or None if it is malformed."""
    messages = []
    start = 0
    try:
        for _ in range(count):
            length = 8 * (data[start + 7 : start + 2 * _LONGEST_HEADER : 8].index(_LAST) + 1)
            entries = _entries(data[start : start + length])
            start += length
            message = {}
            for key, shape, kind in entries:
                numbers = np.frombuffer(data, "<f8", math.prod(shape), start)
                start += numbers.nbytes
                message[key] = _restored(numbers).astype(_TYPES[kind]).reshape(shape)
            messages.append(message)
    except (ValueError, TypeError, LookupError, OverflowError, msgpack.UnpackException):
        return None
    return messages if start == len(data) else None


def _real_array(key: str, value: Any) -> Any:
    try:
        array = np.asarray(value)
    except (ValueError, TypeError):
        array = np.asarray(None)
    if array.dtype.kind == "c":
        raise ValueError(f"sends '{key}', which is complex. Send its real and imaginary parts")
    if array.dtype.kind not in "fiub":
        raise ValueError(f"sends '{key}', which is a {type(value).__name__} and not an array of real numbers")
    return array


def _finite(key: str, array: Any) -> bytes:
    numbers = array.astype("<f8")
    if not np.abs(numbers).max(initial=0.0) < _LARGEST:
        if (np.abs(numbers[np.isfinite(numbers)]) >= _LARGEST).any():
            raise ValueError(f"sends '{key}', which has diverged: it holds a number beyond {_LARGEST:g}")
        numbers = np.nan_to_num(numbers, nan=_NAN, posinf=_INFINITY, neginf=-_INFINITY)
    return bytes(numbers.tobytes())


def _restored(numbers: Any) -> Any:
    if np.abs(numbers).max(initial=0.0) < _LARGEST:
        return numbers
    stand_ins = [numbers == _NAN, numbers == _INFINITY, numbers == -_INFINITY]
    return np.select(stand_ins, [np.nan, np.inf, -np.inf], numbers)


@lru_cache(maxsize=256)
def _header(entries: tuple[HeaderEntry, ...]) -> bytes:
    shapes = {key: shape if kind == "f" else (*shape, kind) for key, shape, kind in entries}
    packed = msgpack.packb(shapes)
    if len(packed) > _LONGEST_HEADER:
        raise ValueError(f"sends {len(entries):,} keys, which is too many or too long. Stack the arrays")
    pieces = [packed[start : start + 7].ljust(7, b"\0") for start in range(0, len(packed), 7)]
    return _MORE.join(pieces) + _LAST


@lru_cache(maxsize=256)
def _entries(header: bytes) -> tuple[HeaderEntry, ...]:
    reader = msgpack.Unpacker(use_list=False, max_buffer_size=2 * _LONGEST_HEADER)
    reader.feed(b"".join(header[start : start + 7] for start in range(0, len(header), 8)))
    entries = []
    for key, shape in dict(reader.unpack()).items():
        kind = "f"
        if shape and isinstance(shape[-1], str):
            *shape, kind = shape
        if not all(type(size) is int and size >= 0 for size in shape):
            raise ValueError("a shape is not made of counts")
        entries.append(HeaderEntry(key, tuple(shape), kind))
    return tuple(entries)
