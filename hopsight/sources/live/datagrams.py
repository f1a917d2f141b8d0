"""The binary numbers of a UDP rig, in the byte order and the precision that the scenario gives."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...util.arrays import Array
from ...util.number_text import counted
from ..samples import TEXT, Bad, SampleLayout, quoted

_OTHER = {"little": "big", "big": "little", "float64": "float32", "float32": "float64"}
# Evidence for the other byte order, in powers of ten by which its numbers are nearer to 1.
_CONVINCING = 8.0
_SETTLED = 100.0


class Datagrams:
    """Reads samples and writes inputs. It notices a rig that has the other byte order."""

    def __init__(self, layout: SampleLayout, options: Mapping[str, Any]) -> None:
        self._layout = layout
        self._order: str = options.get("byte_order", "little")
        self._type: str = options.get("number_type", "float64")
        self._dtype = np.dtype(self._type).newbyteorder("<" if self._order == "little" else ">")
        self._missing = np.array(options.get("missing", []), float)
        self._absurd = 30 if self._type == "float64" else 15  # powers of ten
        self._evidence = 0.0

    def write(self, u: Array) -> bytes:
        largest = float(np.finfo(self._dtype).max)
        return np.clip(u, -largest, largest).astype(self._dtype).tobytes()

    def rounded(self, u: Array) -> Array:
        return _read(self.write(u), self._dtype).reshape(u.shape)

    def read(self, data: bytes) -> Array | Bad:
        values = _read(data, self._dtype) if len(data) == self._dtype.itemsize * self._layout.width else None
        if values is not None and self._has_other_order(data, values):
            other = _OTHER[self._order]
            swapped = _read(data, self._dtype.newbyteorder())
            odd = int(_oddness(values).argmax())
            return Bad(
                "order",
                f"{values[odd]:.3g}, which is {swapped[odd]:.6g} as a {other}-endian number: "
                f"set byte_order: {other}",
                suspect="byte_order",
            )
        if values is None and self._has_other_type(data):
            return self._wrong_size(len(data))
        # A banner can have just the right length, but as numbers its letters are absurd.
        if TEXT.fullmatch(data) and (values is None or _oddness(values).max() > self._absurd):
            return Bad("text", f"the text {quoted(data)} in place of {self._order}-endian {self._type}")
        return self._wrong_size(len(data)) if values is None else self._layout.checked(values)

    def _has_other_order(self, data: bytes, values: Array) -> bool:
        """Read backwards, a number gets a random exponent. One sample can mislead, so they add up."""
        if self._evidence <= -_SETTLED:
            return False
        telling = ~np.isclose(values[:, None], self._missing, atol=0).any(axis=1)
        as_given = _oddness(values)[telling]
        swapped = _oddness(_read(data, self._dtype.newbyteorder()))[telling]
        if min(as_given.max(initial=0.0), swapped.max(initial=0.0)) > self._absurd:
            return False  # it makes no sense either way
        self._evidence = min(self._evidence + float(np.sum(as_given - swapped)), _SETTLED / 4)
        return self._evidence > _CONVINCING

    def _has_other_type(self, data: bytes) -> bool:
        other = np.dtype(_OTHER[self._type]).newbyteorder(self._dtype.byteorder)
        fits = len(data) == other.itemsize * self._layout.width
        return fits and _oddness(_read(data, other)).max(initial=0.0) < 15

    def _wrong_size(self, size: int) -> Bad:
        layout = self._layout
        count = size / self._dtype.itemsize
        given = counted(size, "byte") + (f" ({counted(int(count), 'value')})" if count.is_integer() else "")
        wanted = f"{self._dtype.itemsize * layout.width} ({layout} as {self._type})"
        hint = layout.hint(count)
        other = _OTHER[self._type]
        suspect = None
        if size and size == np.dtype(other).itemsize * layout.width:
            suspect = "number_type"
            hint += f"{'. If' if hint else ': if'} it is {other}, set number_type: {other}"
        return Bad("size", f"a datagram of {given} in place of {wanted}{hint}", suspect)


def _read(data: bytes, dtype: np.dtype[Any]) -> Array:
    with np.errstate(invalid="ignore"):  # noise may hold signalling NaNs
        values = np.frombuffer(data, dtype).astype(float)
    return np.where(np.isnan(values), np.nan, values)


def _oddness(values: Array) -> Array:
    """By how many powers of ten each is away from 1. Zero, NaN and infinity are not odd."""
    ordinary = np.where(np.isfinite(values) & (values != 0), values, 1.0)
    return np.abs(np.log10(np.abs(ordinary)))
