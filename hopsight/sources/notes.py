"""Notices about a device, limited so that a fault at every sample does not flood the terminal."""

from __future__ import annotations

import time
from collections import deque

from ..health.notice import Notice, Report
from ..health.rate_limit import RateLimit

_FIRST_PAUSE = 5.0  # seconds


class Notes:
    """A queue of notices.

    Any thread may add one. Only `flush` passes them on, so `report` stays in the driver's thread.
    """

    def __init__(self, report: Report, pause: float = _FIRST_PAUSE) -> None:
        self._pause = pause
        self._report = report
        self._limits: dict[tuple[str, str], RateLimit] = {}
        self._notices: deque[Notice] = deque(maxlen=100)

    def say(self, notice: Notice) -> None:
        self._notices.append(notice)

    def allows(self, kind: str) -> bool:
        limit = self._limits.get((kind, ""))
        return limit is None or limit.is_open(time.monotonic())

    def limited(self, notice: Notice, burst: int = 1, topic: str = "") -> bool:
        """Says whether it passed. Each kind has a limit of its own, and so has each `topic` of a kind."""
        limit = self._limits.setdefault((notice.kind, topic), RateLimit(burst, self._pause))
        if passed := limit.passed(notice, time.monotonic()):
            self.say(passed)
        return passed is not None

    def flush(self) -> None:
        while self._notices:
            self._report(self._notices.popleft())
