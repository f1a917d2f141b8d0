"""Puts samples in order by the rig's own step numbers."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from ..util.arrays import Array
from .notes import Notes, counted
from .samples import Bad

_NEAR = 16  # steps by which a number may be off without raising doubt
_LONGEST_LOSS = 1000  # steps beyond what the clock explains. A longer jump is a new numbering


class Placed(NamedTuple):
    """`skipped` steps were lost before `samples`. With no samples, `doubted` says that one was put aside."""

    skipped: int
    samples: list[Array]
    doubted: bool = False


class Counter:
    """A number that does not fit is put aside. If the next ones follow on from it, the rig has restarted."""

    def __init__(self, period: float, notes: Notes, rig: str, garbled: Callable[[Bad], None]) -> None:
        self._period, self._notes, self._rig, self._garbled = period, notes, rig, garbled
        self._last: int | None = None
        self._time = 0.0
        self._missing: deque[range] = deque(maxlen=_NEAR)
        self._aside: list[Array] = []
        self._aside_last = 0

    def place(self, number: int, readings: Array, now: float) -> Placed:
        if self._last is None:
            return self._accept(number, 0, [readings], now)
        skipped = number - self._last - 1
        explained = _NEAR + 1.5 * (now - self._time) / self._period
        if 0 <= skipped <= explained:
            self._drop_aside(self._last)
            return self._accept(number, skipped, [readings], now)
        if not (self._aside and number == self._aside_last + 1):
            repeated = number == self._last or (self._aside and number == self._aside_last)
            if repeated or any(number in lost for lost in self._missing):
                self._say_late(number)
                return Placed(0, [])
            self._drop_aside(self._last)
        self._aside.append(readings)
        self._aside_last = number
        first = number - len(self._aside) + 1
        # Two old samples in a row may still be the network's doing.
        if len(self._aside) < (3 if 0 <= self._last - first < _NEAR else 2):
            return Placed(0, [], doubted=True)
        skipped = first - self._last - 1
        if not 0 <= skipped <= explained + _LONGEST_LOSS:
            text = f"the counter of {self._rig} went from {self._last} to {first}: taking it as a restart"
            self._notes.ration("restart", text, free=3)
            self._missing.clear()
            skipped = 0
        return self._accept(number, skipped, self._aside, now)

    def _accept(self, number: int, skipped: int, samples: list[Array], now: float) -> Placed:
        if skipped:
            first = number - len(samples) + 1
            self._missing.append(range(max(first - skipped, first - _NEAR), first))
            text = f"{counted(skipped, 'sample')} of {self._rig} went missing before its number {first}"
            self._notes.ration("lost", text)
        self._last, self._time, self._aside = number, now, []
        return Placed(skipped, samples)

    def _drop_aside(self, last: int) -> None:
        if self._aside and 0 <= last - self._aside_last < _NEAR:
            self._say_late(self._aside_last)
        elif self._aside:
            self._garbled(Bad("counter", f"the stray counter {self._aside_last} after {last}"))
        self._aside = []

    def _say_late(self, number: int) -> None:
        self._notes.ration(
            "late", f"dropped sample {number} of {self._rig}, which came twice or out of order"
        )
