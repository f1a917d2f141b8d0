"""Tells a node that is briefly behind from one that cannot keep its period at all."""

from __future__ import annotations

import math

from hopsight.health.kinds import processes
from hopsight.health.notice import Notice

_WINDOW_SECONDS = 0.4
_WINDOW_STEPS = 4
_LONGEST_LAG_SECONDS = 0.3  # or as many periods as a window has steps
_MARGIN = 5  # a node that is behind takes cheaper steps, and a period needs room for bursts


class OverloadWatch:
    """Judges a node's lag over windows of time. The time is passed in, in seconds.

    After a stall the lag shrinks from window to window, and the node catches up step by step. If it does not,
    the node is overloaded and has to jump.
    """

    def __init__(self, period: float, now: float) -> None:
        self._period = period
        self._began = now
        self._steps = 0
        self._missed = 0
        self._lag = 0.0  # at the end of the last window
        self._bad_windows = 0
        self._seconds_per_step = 0.0
        self._advised = False

    def note(self, now: float, lag: float) -> bool:
        """A step was done `lag` seconds after it was due. Says whether to jump to the present."""
        self._steps += 1
        self._missed += lag > self._period
        if now - self._began < _WINDOW_SECONDS or self._steps < _WINDOW_STEPS:
            return False
        gaining = lag < 0.8 * self._lag
        bad = 2 * self._missed > self._steps and not gaining
        self._bad_windows = self._bad_windows + 1 if bad else 0
        self._seconds_per_step = (now - self._began) / self._steps
        jump = self._bad_windows >= 2 and lag > max(_LONGEST_LAG_SECONDS, _WINDOW_STEPS * self._period)
        self._began = now
        self._steps = 0
        self._missed = 0
        self._lag = 0.0 if jump else lag
        return jump

    def advice(self) -> Notice | None:
        """The warning, once."""
        if self._advised or self._bad_windows < 3:
            return None
        self._advised = True
        needed = _MARGIN * max(self._seconds_per_step, self._period)
        digit = 10 ** math.floor(math.log10(needed))
        return processes.overloaded(self._period, math.ceil(needed / digit) * digit)
