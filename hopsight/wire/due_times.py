"""When each step is due, on this machine's clock."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..util.arrays import LARGEST_VALUE
from .messages import LAST_STEP, Position

_OLDEST_SECONDS = 1e9
_HOLD_UP_SECONDS = 0.5
_DRAIN_SECONDS = 0.25


class DueTimes(NamedTuple):
    """Steps that are one period apart, of which `step` is due at `time`."""

    step: int
    time: float
    period: float

    @classmethod
    def of(cls, position: Position, period: float, now: float) -> DueTimes:
        """From a position that has just come. It errs on the late side, by the time in transit."""
        return cls(position.step, now - position.age, period)

    def due(self, step: int) -> float:
        return self.time + (step - self.step) * self.period

    def nearest_step(self, now: float) -> int:
        return max(self.step + round((now - self.time) / self.period), 0)

    def next_step(self, now: float) -> int:
        """The first step that is not yet overdue."""
        return max(self.step + math.ceil((now - self.time) / self.period), 0)

    def leads(self, other: DueTimes) -> bool:
        return self.due(other.step) < other.time


class HoldUpWatch:
    """Notices that this process was held up, since messages that waited for it tell the wrong time."""

    def __init__(self, now: float) -> None:
        self._last = now
        self._stale_until = -math.inf

    def is_stale(self, now: float) -> bool:
        """Whether a message that is read now may have waited long. Call it often."""
        if now - self._last > _HOLD_UP_SECONDS:
            self._stale_until = now + _DRAIN_SECONDS
        self._last = now
        return now < self._stale_until


def is_sound(position: Position, inputs: int) -> bool:
    """Whether a peer's position is safe to use, for a plant with so many inputs."""
    return (
        bool(position.epoch)
        and 0 <= position.step < LAST_STEP
        and abs(position.age) < _OLDEST_SECONDS
        and len(position.input) == 8 * inputs
        and bool((np.abs(np.frombuffer(position.input)) < LARGEST_VALUE).all())
    )
