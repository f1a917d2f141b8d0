"""When each row of a table was taken, and which step that makes it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ..util.arrays import Array

StepIndices = NDArray[np.int64]
RowIndices = NDArray[np.intp]
# Where the times come from: the rows' order, a count of steps, a clock with any zero, or the calendar.
TimeKind = Literal["rows", "steps", "elapsed", "calendar"]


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

    @property
    def timed(self) -> bool:
        return self.kind in ("elapsed", "calendar")

    @property
    def end(self) -> float:
        return self.start + float(self.seconds.max())

    def positions(self, zero: float, period: float) -> Array:
        """Each row's time in steps, if step 0 is at `zero`."""
        return (self.seconds + (self.start - zero)) / period

    def rounding(self, period: float) -> float:
        """How far float64 may have moved a position."""
        return min(1e-9 + 2 * float(np.spacing(abs(self.end))) / period, 0.01)

    def steps(self, zero: float, period: float) -> StepIndices:
        """The step nearest to each row. A time halfway between two goes to the later one."""
        return np.floor(self.positions(zero, period) + 0.5 + self.rounding(period)).astype(np.int64)


def usual_spacing(times: Array) -> float:
    """The time from one row to the next, whatever their order, repeats and rare holes. 0 for one row."""
    gaps = np.diff(np.unique(times))
    return float(np.quantile(gaps, 0.75, method="lower")) if len(gaps) else 0.0
