"""A settled step of the out-of-sequence filter, as one product of a matrix with the recent arrivals.

When the same readings arrive at the same ages in every step, and the oldest of them is L steps old:

    [next lagged estimate; prediction; filtered estimate] = M [lagged estimate; the last L + 1 arrivals]

The lagged estimate is the prior of the step L back. An arrival is a step's input and then its fresh readings.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..models.readings import Reading
from ..util.arrays import Array
from .out_of_sequence import OutOfSequenceFilter, Slot

_MOST_GATE_ENTRIES = 1_000_000  # past them, it is cheaper to judge the readings step by step

Pattern = list[tuple[str, int, tuple[int, ...]]]  # the source, the age and the gaps of each fresh reading


def pattern_of(step: int, fresh: Iterable[Reading]) -> Pattern:
    return [(source, step - taken, gaps) for source, taken, _, gaps in fresh]


def arrival_of(u: Array, fresh: Iterable[Reading]) -> bytes:
    return u.tobytes() + b"".join([reading.data for reading in fresh])


class ArrivalLayout:
    """Where the input and each reading stand in an arrival."""

    def __init__(self, step: int, u: Array, fresh: Sequence[Reading]) -> None:
        self.pattern = pattern_of(step, fresh)
        self.inputs, self.runs = u.shape
        self._row_bytes = 8 * self.runs
        self.spans: list[range] = []  # the rows of each reading
        self.width = self.inputs
        for reading in fresh:
            start = self.width
            self.width += len(reading.data) // self._row_bytes
            self.spans.append(range(start, self.width))

    def unpack(self, step: int, arrival: bytes) -> tuple[Array, list[Reading]]:
        """The input and the fresh readings of a step."""
        size = self._row_bytes
        fresh = [
            Reading(source, step - age, arrival[size * span.start : size * span.stop], gaps)
            for (source, age, gaps), span in zip(self.pattern, self.spans, strict=True)
        ]
        return np.ndarray((self.inputs, self.runs), float, arrival), fresh


class _Stage(NamedTuple):
    """One step between the lagged estimate and the newest."""

    slot: Slot
    C: Array
    K: Array
    input_columns: slice
    reading_columns: list[int]


class SteadyStateFilter:
    """The matrix of a settled step. With a gate, a second one gives every innovation over its bound."""

    def __init__(self, exact: OutOfSequenceFilter, layout: ArrivalLayout, lag: int, depth: int) -> None:
        self.layout = layout
        self.lag = lag
        self.depth = depth  # how many arrivals a step reads. One that it does not use may be older than lag
        self.lagged_covariance = exact.slots[exact.newest - lag].covariance
        self._n = n = exact.model.n
        self._length = n + depth * layout.width
        stages = [self._stage(exact, age) for age in range(lag, -1, -1)]
        correction = exact.last_correction
        self._matrix = np.zeros(((2 if correction is None else 3) * n, self._length))
        self._chain(exact, stages[:1], np.eye(n), self._matrix[:n])
        self._chain(exact, stages, np.eye(n), self._matrix[n : 2 * n])
        if correction is not None:
            K = correction.gain()
            self._chain(exact, stages[:-1], np.eye(n) - K @ correction.C, self._matrix[2 * n :])
            self._matrix[2 * n :, stages[-1].reading_columns] = K
        self._innovations = None
        if exact.settings.gate is not None:
            rows = [self._judgement(exact, stages[: index + 1]) for index in range(len(stages))]
            self._innovations = np.vstack([np.zeros((0, self._length)), *rows]) / exact.settings.gate

    @staticmethod
    def lag_if_settled(exact: OutOfSequenceFilter, pattern: Pattern) -> int | None:
        """L, if the steps since then have just the readings of this pattern and the oldest has settled."""
        places = exact.table.places
        used = [(places[source], age, gaps) for source, age, gaps in pattern if source in places]
        lag = max((age for _, age, _ in used), default=0)
        oldest = exact.slots.get(exact.newest - lag)
        if oldest is None or oldest.update is None or oldest.update.result is not oldest.covariance:
            return None
        if len({place for place, _, _ in used}) < len(used):
            return None
        for age in range(lag + 1):
            slot = exact.slots[exact.newest - age]
            mask = sum(place.mask_without(gaps) for place, arrives, gaps in used if arrives <= age)
            if slot.update is None or slot.mask != mask:
                return None
        outputs = len(exact.table.C) * (lag + 1)
        if exact.settings.gate is not None and outputs * (exact.model.n + outputs) > _MOST_GATE_ENTRIES:
            return None
        return lag

    def for_layout(self, layout: ArrivalLayout) -> SteadyStateFilter | None:
        """The same filter for readings that come in another order, or None if they are other readings."""
        if layout.pattern == self.layout.pattern:
            return self
        if sorted(layout.pattern) != sorted(self.layout.pattern):
            return None
        spans = dict(zip(self.layout.pattern, self.layout.spans, strict=True))
        order = [*range(layout.inputs), *(row for reading in layout.pattern for row in spans[reading])]
        starts = range(self._n, self._length, layout.width)
        columns = np.append(np.arange(self._n), np.add.outer(starts, order))
        reordered = copy.copy(self)
        reordered.layout = layout
        reordered._matrix = self._matrix.take(columns, axis=1)
        if self._innovations is not None:
            reordered._innovations = self._innovations.take(columns, axis=1)
        return reordered

    def apply(self, lagged: Array, arrivals: Iterable[bytes]) -> Array | None:
        """The estimates, one above the other, or None if the gate would fire."""
        stacked = np.ndarray((self._length, self.layout.runs), float, b"".join([lagged.tobytes(), *arrivals]))
        if self._innovations is not None:
            with np.errstate(all="ignore"):
                if not np.abs(self._innovations.dot(stacked)).max(initial=0.0) <= 1:
                    return None
        estimates: Array = self._matrix.dot(stacked)
        return estimates

    def apply_often(self, lagged: Array, arrivals: list[bytes]) -> Array:
        """The same products for one run, from the first `depth` arrivals on, until the gate would fire."""
        n = self._n
        width = self.layout.width
        count = len(arrivals) - self.depth + 1
        joined = b"".join([lagged.tobytes(), *arrivals])
        # The window slides along one buffer, with the lagged estimate written over what it has left behind.
        buffer = np.frombuffer(bytearray(joined))[:, None]
        results = np.empty((count, len(self._matrix), 1))
        product = self._matrix.dot
        following = lagged
        with np.errstate(all="ignore"):
            for index, result in enumerate(results):
                window = buffer[index * width : index * width + self._length]
                window[:n] = following
                following = product(window, result)[:n]
            if self._innovations is None:
                return results
            windows = np.ndarray((count, self._length), float, joined, strides=(8 * width, 8)).copy()
            windows[1:, :n] = results[:-1, :n, 0]
            passed = np.abs(windows @ self._innovations.T).max(axis=1, initial=0.0) <= 1
        return results if passed.all() else results[: passed.argmin()]

    def _stage(self, exact: OutOfSequenceFilter, age: int) -> _Stage:
        slot = exact.slots[exact.newest - age]
        assert slot.update is not None
        layout = self.layout
        start = self._n + (self.depth - 1 - age) * layout.width  # of the arrival of this step
        columns_of = {
            source: [start + arrives * layout.width + row for row in span if row - span.start not in gaps]
            for (source, arrives, gaps), span in zip(layout.pattern, layout.spans, strict=True)
            if arrives <= age
        }
        columns = [column for source in exact.table.places for column in columns_of.get(source, ())]
        return _Stage(slot, slot.update.C, slot.update.gain(), slice(start, start + layout.inputs), columns)

    def _chain(self, exact: OutOfSequenceFilter, stages: list[_Stage], onward: Array, rows: Array) -> None:
        """Fills in the rows that give `onward` times the estimate after these stages."""
        model = exact.model
        for stage in reversed(stages):
            weights = onward @ stage.K
            rows[:, stage.input_columns] = onward @ model.B
            rows[:, stage.reading_columns] = weights
            onward = onward @ model.A - weights @ stage.C
        rows[:, : self._n] = onward

    def _judgement(self, exact: OutOfSequenceFilter, stages: list[_Stage]) -> Array:
        """The rows that give the innovations of the last stage, in standard deviations."""
        last = stages[-1]
        outputs = exact.table.select(last.slot.mask)
        rows = np.zeros((len(outputs.C), self._length))
        self._chain(exact, stages[:-1], -outputs.C, rows)
        rows[np.arange(len(rows)), last.reading_columns] = 1.0
        spread = exact.spreads_of(last.slot.covariance)[outputs.rows]
        return np.asarray(rows / np.hypot(spread, np.sqrt(outputs.variances))[:, None])
