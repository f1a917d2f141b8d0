"""When each row of a table was taken, and which step that makes it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ...files.tables.cells import quoted
from ...files.tables.table import Table
from ...util.arrays import Array

StepIndices = NDArray[np.int64]
# Where the times come from: the rows' order, a count of steps, a clock with any zero, or the calendar.
TimeKind = Literal["rows", "steps", "elapsed", "calendar"]

UNIX_SECONDS = (6.3e8, 3e9)  # from 1990 to 2065
_SAMPLE = 20_011  # entries that show what is usual. It is prime, so that it follows no pattern of the rows


@dataclass(frozen=True, eq=False)
class RowTimes:
    """The time of each row of a table. It counts from `start`, since a Unix time has few digits to spare."""

    kind: TimeKind
    start: float  # the earliest row, in seconds on the table's clock. The calendar counts from 1970
    seconds: Array
    column: int | None = None
    local: bool = False  # whether it holds dates with no time zone
    restarts: StepIndices | None = None  # for each row, how often the time had leapt back before it
    doubt: str = ""  # why its unit may be wrong, and the remedy
    counted_on: Array | None = None  # the seconds that were added to each row, where the clock wraps
    further_columns: Sequence[int] = ()  # of a time that is split over several

    @property
    def timed(self) -> bool:
        return self.kind in ("elapsed", "calendar")

    @cached_property
    def end(self) -> float:
        return self.start + float(self.seconds.max())

    @cached_property
    def rises(self) -> bool:
        """Whether each row is later than the one before, as in most logs. It saves sorting them."""
        return bool((self.seconds[1:] > self.seconds[:-1]).all())

    @cached_property
    def distinct(self) -> Array:
        return self.seconds if self.rises else np.unique(self.seconds)

    @cached_property
    def spacing(self) -> float:
        return _usual_gap(self.distinct)

    def written(self, table: Table, row: int) -> str:
        """A row's time as the table has it, for a message."""
        return quoted(
            " ".join(table.cell(row, column) for column in (self.column or 0, *self.further_columns))
        )

    def positions(self, zero: float, period: float) -> Array:
        """Each row's time in steps, if step 0 is at `zero`."""
        return (self.seconds if zero == self.start else self.seconds + (self.start - zero)) / period

    def rounding(self, period: float) -> float:
        """How far float64 may have moved a position."""
        return min(1e-9 + 2 * float(np.spacing(abs(self.end))) / period, 0.01)

    def steps(self, zero: float, period: float) -> StepIndices:
        """The step nearest to each row. A time halfway between two goes to the later one."""
        if (zero, period) not in self._steps:
            positions = self.positions(zero, period)
            positions += 0.5
            positions += self.rounding(period)
            self._steps[zero, period] = np.floor(positions, out=positions).astype(np.int64)
        return self._steps[zero, period]

    @cached_property
    def _steps(self) -> dict[tuple[float, float], StepIndices]:
        return {}


def from_ticks(kind: TimeKind, ticks: Array, unit: float, column: int) -> RowTimes:
    first = float(ticks.min())
    since_first = ticks - first if first else ticks
    return RowTimes(kind, first * unit, since_first if unit == 1 else since_first * unit, column)


def thinned(values: Array) -> Array:
    """Enough of them to tell what is usual."""
    return values if len(values) <= _SAMPLE else values[np.linspace(0, len(values) - 1, _SAMPLE).astype(int)]


def usual_spacing(times: Array) -> float:
    """The time from one row to the next, whatever their order, repeats and rare holes. 0 for one row."""
    return _usual_gap(np.unique(times))


def _usual_gap(ordered: Array) -> float:
    gaps = thinned(ordered[1:]) - thinned(ordered[:-1])
    return float(np.quantile(gaps, 0.75, method="lower")) if len(gaps) else 0.0
