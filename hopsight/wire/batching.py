"""When a busy process sends the collector the rows that it has gathered."""

from __future__ import annotations

import zlib

from .messages import BATCH, GATHER_SECONDS

_ROOM = 0.8  # of the longest wait, so that steps with some jitter end a batch before the time does


class BatchTimer:
    """Ends a batch every so many steps, or when its rows have waited too long. The time is passed in.

    With a `period`, each process ends its batches in steps of its own. If all did so at once, the work of
    it would make that step late.
    """

    def __init__(self, name: str, period: float | None, now: float, seconds: float = GATHER_SECONDS) -> None:
        self._seconds = seconds
        self._sent = now
        self._steps = BATCH
        self._phase = 0
        if period is not None:
            self._steps = min(max(int(_ROOM * GATHER_SECONDS / period), 1), BATCH)
            self._phase = zlib.crc32(name.encode()) % self._steps

    def is_due(self, next_step: int, now: float) -> bool:
        return next_step % self._steps == self._phase or now - self._sent > self._seconds

    def is_overdue(self, now: float) -> bool:
        return now - self._sent > self._seconds

    def note_sent(self, now: float) -> None:
        self._sent = now
