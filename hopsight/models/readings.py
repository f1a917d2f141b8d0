"""The recent readings that an agent holds, each exactly once."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np

from ..util.arrays import Array


class Reading(NamedTuple):
    """What one sensor read in one step, less its offsets. It stays bytes, since most are only relayed."""

    source: str
    step: int
    data: bytes  # float64, with a row per output and a column per run
    gaps: tuple[int, ...] = ()  # the outputs that are missing, and hold 0


class Readings:
    """An agent's store of readings. `by_step[k][source]` was taken at k, and `fresh` came in this step."""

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

    def add(self, readings: Iterable[Reading]) -> None:
        """Keeps each reading, unless it is held already or is too old."""
        by_step = self.by_step
        for reading in readings:
            source, taken, _, _ = reading
            if taken in by_step and source not in (held := by_step[taken]):
                held[source] = reading
                self.fresh.append(reading)
                self.last_seen[source] = taken

    def repeat(self, first: int, arrivals: Iterable[bytes]) -> None:
        """From `first` on, steps whose fresh readings are like the last one's, with these numbers."""
        last = max(self.by_step)
        pattern = [(source, last - taken, len(numbers)) for source, taken, numbers, _ in self.fresh]
        for step, arrived in enumerate(arrivals, first):
            self.begin(step)
            for source, age, size in pattern:
                self.add([Reading(source, step - age, arrived[:size])])
                arrived = arrived[size:]

    def only_fresh(self) -> Readings:
        """What came in this step, for an observer that keeps the older ones itself."""
        kept = Readings()
        kept.fresh = self.fresh
        kept.depth = self.depth
        return kept

    def forget(self) -> None:
        """After steps that were skipped, all are too old."""
        self.by_step.clear()

    def of(self, sources: Collection[str]) -> list[Reading]:
        """All that are held of these sources, oldest first."""
        return [
            reading for held in self.by_step.values() for name, reading in held.items() if name in sources
        ]

    def get(self, source: str, step: int) -> Reading | None:
        held = self.by_step.get(step)
        return held.get(source) if held else None


def make_reading(source: str, step: int, y: Array) -> Reading | None:
    """From values of shape (outputs, runs) with NaN for a gap. None if all are gaps."""
    gaps = np.isnan(y[:, 0])
    if gaps.all():
        return None
    values = np.where(gaps[:, None], 0.0, y)
    return Reading(source, step, values.tobytes(), tuple(np.flatnonzero(gaps).tolist()))


def values_of(readings: list[Reading], runs: int) -> Array:
    """The readings' values, stacked, with one column per run."""
    data = b"".join([reading.data for reading in readings])
    return np.ndarray((len(data) // (8 * runs), runs), float, data)
