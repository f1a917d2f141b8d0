"""Clocks and rates, from times of arrival.

A link can delay a message, but never hasten it. So the promptest of several tells the time.
"""

from __future__ import annotations

from collections import deque
from statistics import median, quantiles
from typing import NamedTuple

_RATE_TOLERANCE = 0.045  # a little less than 5%, so that a rig which is just 5% off is caught
_FEWEST_RATES = 5
_RECENT_RATES = 12


class StepClock:
    """Tells which step it is, from when the last few steps were seen."""

    def __init__(self, period: float, memory: int) -> None:
        self._period = period
        self._origins: deque[float] = deque(maxlen=memory)

    def __bool__(self) -> bool:
        return bool(self._origins)

    @property
    def origin(self) -> float:
        """When step 0 was, in periods."""
        return min(self._origins)

    def note(self, step: int, time: float) -> None:
        self._origins.append(time / self._period - step)

    def step_at(self, time: float) -> float:
        return time / self._period - self.origin

    def renumber(self, shift: int) -> None:
        """What was step k is step k + shift from now on."""
        self._origins = deque((origin - shift for origin in self._origins), self._origins.maxlen)


class _Mark(NamedTuple):
    steps: int
    time: float


class RateMeter:
    """Measures the steps that a rig makes in a second, whatever bursts and stalls its link has."""

    def __init__(self, period: float) -> None:
        self._period = period
        self._span = max(0.25, 3 * period)
        self._marks: deque[_Mark] = deque(maxlen=64)  # the promptest sample of each span
        self._promptest: _Mark | None = None
        self._span_ends = 0.0

    def note(self, steps: int, time: float) -> float | None:
        """Takes the rig's count of steps so far. Now and then it gives the rate, if that is clearly wrong."""
        mark = _Mark(steps, time)
        if self._promptest is not None and time < self._span_ends:
            self._promptest = min(self._promptest, mark, key=self._delay)
            return None
        if self._promptest is not None:
            self._marks.append(self._promptest)
        self._promptest = mark
        self._span_ends = time + self._span
        return self._wrong_rate()

    def _delay(self, mark: _Mark) -> float:
        return mark.time - mark.steps * self._period

    def _wrong_rate(self) -> float | None:
        marks = list(self._marks)[-_RECENT_RATES - 2 :]
        # The marks of neighbouring spans may be close together, so each is held against the next but one.
        errors = [self._error(first, last) for first, last in zip(marks, marks[2:], strict=False)]
        if len(errors) < _FEWEST_RATES or abs(error := median(errors)) < _RATE_TOLERANCE:
            return None
        # A stall spoils a few of them, and so does a backlog that drains. Neither changes the long run.
        others = [*quantiles(errors, n=4), self._error(self._marks[0], self._marks[-1])]
        if min(other / error for other in others) * abs(error) < _RATE_TOLERANCE / 2:
            return None
        return (1 + error) / self._period

    def _error(self, first: _Mark, last: _Mark) -> float:
        return (last.steps - first.steps) * self._period / (last.time - first.time) - 1
