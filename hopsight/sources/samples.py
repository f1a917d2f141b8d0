"""A rig's bytes as numbers, or the reason why they are none."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from ..util.arrays import LARGEST_VALUE, Array
from .notes import counted

_TEXT = re.compile(rb"[\t\r\n -~]+")


class Bad(NamedTuple):
    """`kind` groups faults for rationing. `cause` completes "the rig sent …"."""

    kind: str
    cause: str


class Layout(NamedTuple):
    """What one sample holds."""

    outputs: int
    counter: bool

    @property
    def width(self) -> int:
        return self.outputs + self.counter

    def __str__(self) -> str:
        return "the counter and " * self.counter + counted(self.outputs, "reading")

    def from_datagram(self, data: bytes) -> Array | Bad:
        values = np.frombuffer(data, "<f8").astype(float) if len(data) == 8 * self.width else None
        # A banner can have just the right length, but as numbers its letters are absurd.
        if _TEXT.fullmatch(data) and (values is None or (np.abs(np.log10(values)) > 30).any()):
            return Bad("text", f"the text {quoted(data)} in place of little-endian float64")
        if values is not None:
            return self._checked(values)
        size = counted(len(data), "byte") + (
            "" if len(data) % 8 else f" ({counted(len(data) // 8, 'value')})"
        )
        hint = ": is it float32?" if data and len(data) == 4 * self.width else self._hint(len(data) / 8)
        return Bad("size", f"a datagram of {size} in place of {8 * self.width} ({self} as float64){hint}")

    def from_line(self, line: bytes) -> Array | Bad:
        if not _TEXT.fullmatch(line):
            return Bad("noise", f"bytes that are not text, {quoted(line)}: is the baud rate right?")
        try:
            cells = line.replace(b"_", b"?").split(b",")  # Python would read 1_0 as ten
            values = np.array([float(cell) if cell.strip() else np.nan for cell in cells])
        except ValueError:
            return Bad("text", f"the line {quoted(line)}, which is not comma-separated numbers")
        if len(values) != self.width:
            size = f"{counted(len(values), 'value')} in place of {self.width} ({self})"
            return Bad("size", f"the line {quoted(line)}, with {size}{self._hint(len(values))}")
        return self._checked(values)

    def _hint(self, count: float) -> str:
        one_more = count == self.width + 1 and not self.counter
        return ": if the first is a step number, set counter: true" if one_more else ""

    def _checked(self, values: Array) -> Array | Bad:
        if self.counter and not (abs(values[0]) < 2**53 and values[0].is_integer()):
            return Bad("counter", f"{values[0]:g} as its counter, which is not a step number")
        return values


def blank_infinite(readings: Array) -> Bad | None:
    """Turns each infinite reading into a gap, in place, and names the first."""
    wild = np.abs(readings) >= LARGEST_VALUE
    if not wild.any():
        return None
    first = int(wild.argmax())
    value = "an infinite value" if np.isinf(readings[first]) else f"the absurd value {readings[first]:.3g}"
    readings[wild] = np.nan
    return Bad("infinite", f"{value} as reading {first + 1}")


def quoted(data: bytes) -> str:
    """Short, and with no control characters that could reach a terminal."""
    return repr(data[:60])[1:] + "…" * (len(data) > 60)
