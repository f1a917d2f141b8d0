"""Puts rows on steps: each takes the row that is nearest in time, and the first of equals."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..files.tables.columns import RowIndices
from ..util.arrays import Array
from .times.row_times import RowTimes


class StepGrid:
    """Step 0 is at the time `zero`. `skipped` marks the rows that another has kept from their step."""

    def __init__(self, row_times: RowTimes, zero: float, period: float) -> None:
        self._row_times = row_times
        self._zero = zero
        self._period = period
        self._steps = steps = row_times.steps(zero, period)
        self._one_each = bool((steps[1:] > steps[:-1]).all())
        self.length = int(steps[-1] if self._one_each else steps.max()) + 1
        self.skipped = np.zeros(len(steps), dtype=bool)

    def place(self, values: Array, rows: RowIndices, target: Array, is_held: bool) -> None:
        """Fills `target` from these rows. A value that `is_held` has a row only when it changes."""
        steps = self._steps
        if self._one_each and len(rows) == len(steps) == self.length:
            target[:] = values
            return
        target[:] = np.nan
        rows = rows[~np.isnan(values[rows])]
        if self._one_each:
            target[steps[rows]] = values[rows]
            return
        if is_held:  # the last change within a step holds from the next one on
            in_order = rows[np.argsort(self._row_times.seconds[rows], kind="stable")]
            last = in_order[np.diff(steps[in_order], append=self.length + 1) > 0]
            last = last[(steps[last] + 1 < self.length) & (np.bincount(steps[rows])[steps[last]] > 1)]
            target[steps[last] + 1] = values[last]
        least = np.full(self.length, np.inf)
        np.minimum.at(least, steps[rows], self._distances[rows])
        nearest = rows[
            self._distances[rows] <= least[steps[rows]] + 2 * self._row_times.rounding(self._period)
        ]
        filled, first = np.unique(steps[nearest], return_index=True)
        target[filled] = values[nearest[first]]
        if len(filled) < len(rows):
            self.skipped[np.setdiff1d(rows, nearest[first])] = True

    @cached_property
    def _distances(self) -> Array:
        distances = np.abs(self._row_times.positions(self._zero, self._period) - self._steps)
        if self._row_times.restarts is not None:
            distances += self._row_times.restarts  # so that the rows before and after a reset are not mixed
        return distances
