"""The recent readings that an agent holds, each exactly once."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ..model import Array
from .messages import Reading


class Readings:
    """`by_step[k][source]` is a reading taken at k, and `fresh` lists what came in this step."""

    def __init__(self) -> None:
        self.by_step: dict[int, dict[str, Reading]] = {}
        self.fresh: list[Reading] = []
        self.last_seen: dict[str, int] = {}
        self.depth = 0  # the greatest age that is kept

    def begin(self, step: int) -> None:
        self.fresh = []
        self.by_step[step] = {}
        while len(self.by_step) > self.depth + 1:
            del self.by_step[next(iter(self.by_step))]

    def add(self, reading: Reading) -> None:
        """Keeps a reading, unless it is held already or is too old."""
        source = reading[0]
        held = self.by_step.get(reading[1])
        if held is not None and source not in held:
            held[source] = reading
            self.fresh.append(reading)
            self.last_seen[source] = reading[1]

    def repeat(self, first: int, arrivals: Iterable[bytes]) -> None:
        """From `first` on, steps whose fresh readings are like the last one's, with these numbers."""
        last = max(self.by_step)
        pattern = [(source, last - taken, len(numbers)) for source, taken, numbers, _ in self.fresh]
        for step, arrived in enumerate(arrivals, first):
            self.begin(step)
            for source, age, size in pattern:
                self.add((source, step - age, arrived[:size], ()))
                arrived = arrived[size:]

    def get(self, source: str, step: int) -> Reading | None:
        held = self.by_step.get(step)
        return held.get(source) if held else None


def make_reading(source: str, step: int, y: Array) -> Reading | None:
    """From values of shape (outputs, runs) with NaN for a gap. None if all are gaps."""
    gaps = np.isnan(y[:, 0])
    if gaps.all():
        return None
    values = np.where(gaps[:, None], 0.0, y)
    return source, step, values.tobytes(), tuple(np.flatnonzero(gaps).tolist())


def values_of(readings: list[Reading], runs: int) -> Array:
    """The readings' values, stacked, with one column per run."""
    return np.frombuffer(b"".join([reading[2] for reading in readings])).reshape(-1, runs)
