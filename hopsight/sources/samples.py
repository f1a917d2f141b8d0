"""A rig's sample as numbers, or the reason why it is none."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from ..util.arrays import LARGEST_VALUE, Array
from ..util.number_text import counted

TEXT = re.compile(rb"[\t\r\n -~]+")
_WORD = re.compile(rb"[A-Za-z/#?!*. -]+")  # such as an Arduino's ovf, or N/A
_SPACED_NUMBERS = re.compile(rb"[-+.0-9eE \t]+")
_WAS_A_WORD = np.finfo(float).max  # stands in for such a cell, until `blank_unusable` names it


class Bad(NamedTuple):
    """A fault of a sample. `kind` groups faults for their limit, and `cause` completes "the rig sent …"."""

    kind: str
    cause: str
    suspect: str | None = None  # the key that would mend it


class SampleLayout(NamedTuple):
    """What one sample holds."""

    outputs: int
    counter: bool

    @property
    def width(self) -> int:
        return self.outputs + self.counter

    def __str__(self) -> str:
        readings = counted(self.outputs, "reading")
        return f"the counter and {readings}" if self.counter else readings

    def from_line(self, line: bytes) -> Array | Bad:
        if not TEXT.fullmatch(line):
            return Bad("noise", f"bytes that are not text, {quoted(line)}: is the baud rate right?")
        cells = [cell.strip() for cell in line.split(b",")]
        if len(cells) == 1 < self.width and _SPACED_NUMBERS.fullmatch(line):
            cells = line.split()  # as for Arduino's serial plotter
        if len(cells) > self.width and not cells[-1]:
            cells.pop()  # a comma after every value
        values = _numbers(cells)
        if values is None:
            return Bad("text", f"the line {quoted(line)}, which is not comma-separated numbers")
        if len(values) != self.width:
            size = f"{counted(len(values), 'value')} in place of {self.width} ({self})"
            return Bad("size", f"the line {quoted(line)}, with {size}{self.hint(len(values))}")
        return self.checked(values)

    def hint(self, count: float) -> str:
        """What a sample of so many values may mean."""
        one_more = count == self.width + 1 and not self.counter
        return ": if the first is a step number, set counter: true" if one_more else ""

    def checked(self, values: Array) -> Array | Bad:
        if self.counter and not (abs(values[0]) < 2**53 and values[0].is_integer()):
            given = "a word" if values[0] == _WAS_A_WORD else f"{values[0]:g}"
            return Bad("counter", f"{given} as its counter, which is not a step number")
        return values


def _numbers(cells: list[bytes]) -> Array | None:
    """None if the line is text. A word among numbers spoils only its own cell."""
    values = []
    for cell in cells:
        try:
            values.append(float(cell.replace(b"_", b"=") or "nan"))  # Python would read 1_0 as ten
        except ValueError:
            if not _WORD.fullmatch(cell):
                return None
            values.append(_WAS_A_WORD)
    numbers = np.array(values)
    is_word = numbers == _WAS_A_WORD
    return None if is_word.any() and (is_word | np.isnan(numbers)).all() else numbers


def blank_unusable(readings: Array, missing: Array) -> Bad | None:
    """Makes gaps, in place, of the `missing` values and of those that no sensor reads. Names the latter."""
    if missing.size:
        # A rig may have held the value in single precision.
        with np.errstate(over="ignore"):
            readings[np.isin(readings, [*missing, *missing.astype(np.float32)])] = np.nan
    absurd = np.abs(readings) >= LARGEST_VALUE
    if not absurd.any():
        return None
    first = int(absurd.argmax())
    value = readings[first]
    readings[absurd] = np.nan
    if value == _WAS_A_WORD:
        return Bad("word", f"a word, such as ovf, in place of reading {first + 1}")
    what = "an infinite value" if np.isinf(value) else f"the absurd value {value:.3g}"
    return Bad("infinite", f"{what} as reading {first + 1}")


def quoted(data: bytes) -> str:
    """Short, and with no control characters that could reach a terminal."""
    return repr(data[:60])[1:] + ("…" if len(data) > 60 else "")
