"""The one rule against floods of messages."""

from __future__ import annotations

import math
from dataclasses import replace

from .notice import Notice

_MOST_DOUBLINGS = 7
_CALM = 8  # pauses


class RateLimit:
    """Lets the first `burst` through. After that each has to wait, first for `pause` and then twice as long.

    The pause grows to 128 times the first. Once nothing has come for eight pauses, it all begins afresh.
    The time is passed in, and may be counted in seconds, readings or anything else that rises.
    """

    def __init__(self, burst: int, pause: float) -> None:
        self.withheld = 0  # since the last that passed
        self._burst = burst
        self._first_pause = pause
        self._passed = 0
        self._due = -math.inf
        self._last_asked = -math.inf

    def is_open(self, now: float) -> bool:
        """Whether one would pass now."""
        return now >= self._due

    def admit(self, now: float) -> bool:
        """Counts one, and says whether it passes."""
        if now - self._last_asked > _CALM * self._pause:
            self._passed = 0
        self._last_asked = now
        if not self.is_open(now):
            self.withheld += 1
            return False
        self.withheld = 0
        self._passed += 1
        if self._passed >= self._burst:
            self._due = now + self._pause
        return True

    def passed(self, notice: Notice, now: float) -> Notice | None:
        """The notice if it passes, with the count of those before it that did not."""
        withheld = self.withheld
        if not self.admit(now):
            return None
        if not withheld:
            return notice
        text = f"{notice.text} ({withheld:,} more since the last such message)"
        return replace(notice, text=text, fields=notice.fields | {"withheld": withheld})

    @property
    def _pause(self) -> float:
        doublings = min(max(self._passed - self._burst, 0), _MOST_DOUBLINGS)
        return self._first_pause * (1 << doublings)
