"""The frames that wait for a peer while there is no connection to it."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

MOST_FRAMES = 2_000


class Timed(NamedTuple):
    time: float
    frame: bytes


class SendQueue:
    """A queue that drops its oldest frames, where ZeroMQ's own would drop the newest.

    A frame waits for at most `keep_seconds`. When a connection breaks, the frames of its last
    `repeat_seconds` are sent again, since they may have gone no further than this machine's buffers.
    """

    def __init__(self, keep_seconds: float, repeat_seconds: float) -> None:
        self._keep_seconds = keep_seconds
        self._repeat_seconds = repeat_seconds
        self.waiting: deque[Timed] = deque(maxlen=MOST_FRAMES)
        self.unconfirmed: deque[Timed] = deque(maxlen=MOST_FRAMES)

    def add(self, frame: bytes, now: float) -> None:
        self.waiting.append(Timed(now, frame))

    def flush(self, send: Callable[[bytes], bool], now: float) -> None:
        """`send` says whether the connection took the frame."""
        while self.unconfirmed and now - self.unconfirmed[0].time > self._repeat_seconds:
            self.unconfirmed.popleft()
        while self.waiting:
            queued, frame = self.waiting[0]
            if now - queued <= self._keep_seconds:
                if not send(frame):
                    self.note_break()
                    return
                if self._repeat_seconds:
                    self.unconfirmed.append(Timed(now, frame))
            self.waiting.popleft()

    def note_break(self) -> None:
        if self.unconfirmed:
            self.waiting = deque([*self.unconfirmed, *self.waiting], maxlen=MOST_FRAMES)
            self.unconfirmed.clear()
