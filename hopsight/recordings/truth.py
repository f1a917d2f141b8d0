"""The true state from a table of its own, interpolated at the steps."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..errors import Refused, listing
from ..files.tables.table import NoHeader, Warn
from ..util.arrays import LARGEST_VALUE, Array
from .header import Vocabulary
from .log_opening import Cells, Log, LogKeys, LogSource
from .times.row_times import usual_spacing
from .times.split_dates import DATE_PARTS
from .times.time_column import NANOSECONDS
from .times.time_reader import free_time_names

_LONGEST_HOLE = 10  # times the usual spacing of the rows. A line across more would be no truth


class TruthTable:
    """A table with its own times, and a column for any of the states."""

    def __init__(
        self, source: LogSource, states: Sequence[str], period: float, keys: LogKeys, warn: Warn
    ) -> None:
        self._period = period
        time_names = free_time_names(states)
        shown = ["time", "step", *states]
        names = [*shown, NANOSECONDS, *time_names, *(f"true_{state}" for state in states)]
        vocabulary = Vocabulary(names, shown, keys.rename, date_parts=DATE_PARTS)
        open_log = partial(
            Log, source, vocabulary=vocabulary, time_names=time_names, period=period, every=1, warn=warn
        )
        log = _opened(open_log, keys, states, warn)
        self.header = header = log.header
        self.table = log.table
        self.columns: dict[str, int | None] = {}
        for state in states:
            self.columns[state] = column = header.find(f"true_{state}", state)
            if column is not None:
                header.use(column, f"truth of {state}")
        rows = self.table.every_row
        found = {state: column for state, column in self.columns.items() if column is not None}
        self._values = log.values([Cells(column, rows, [state]) for state, column in found.items()])
        if not self._values:
            raise Refused(
                f"{self.table.name} has no column for any of the states {listing(states)}. "
                f"{header.describe()} Say which is which with 'rename: {{COLUMN: {states[0]}}}'."
            )
        self.row_times = log.time_reader().read_or_count()

    def sample(self, zero: float, steps: int) -> Array:
        """A row per step from the time `zero` on, with NaN where the table does not reach."""
        positions = self.row_times.positions(zero, self._period)
        truth = np.full((steps, len(self.columns)), np.nan)
        for state, column in enumerate(self.columns.values()):
            if column is not None:
                known = np.abs(self._values[column]) < LARGEST_VALUE
                truth[:, state] = self._interpolated(positions[known], self._values[column][known], steps)
        return truth

    def _interpolated(self, positions: Array, values: Array, steps: int) -> Array:
        if not len(positions):
            return np.full(steps, np.nan)
        whole = np.round(positions)
        on_a_step = np.abs(positions - whole) <= self.row_times.rounding(self._period)
        positions, first = np.unique(np.where(on_a_step, whole, positions), return_index=True)
        wanted = np.arange(steps)
        result = np.interp(wanted, positions, values[first], left=np.nan, right=np.nan)
        before = np.maximum(np.searchsorted(positions, wanted, side="right") - 1, 0)
        after = np.minimum(np.searchsorted(positions, wanted), len(positions) - 1)
        longest = _LONGEST_HOLE * max(usual_spacing(positions), 1.0)
        result[positions[after] - positions[before] > longest] = np.nan
        return result


def _opened(open_log: Callable[[LogKeys], Log], keys: LogKeys, states: Sequence[str], warn: Warn) -> Log:
    try:
        return open_log(keys)
    except NoHeader as refusal:
        if refusal.numbers != len(states):
            raise
    log = open_log(replace(keys, columns=states))
    warn(
        f"{log.table.name} has no header, so its columns are read as {listing(states)}, with a row per step. "
        "Name them under 'columns' to say so, or if one holds the times."
    )
    return log
