"""One column of steps, numbers, durations or dates as the rows' times."""

from __future__ import annotations

import math
import re
from dataclasses import replace

import numpy as np

from ...errors import Refused, Suspicion
from ...files.tables.cells import is_number
from ...files.tables.dates import DAY, UNITS, duration, moment
from ...files.tables.names import split_unit
from ...util.arrays import Array
from .calendar import from_dates
from .leaps import unwrapped
from .row_times import UNIX_SECONDS, RowTimes, TimeKind, from_ticks, thinned
from .time_context import TimeContext

NANOSECONDS = "nanosec"  # ROS 2 writes a time as two columns
_UNIT_NAMES = {1.0: "s", 1e-3: "ms", 1e-6: "us", 1e-9: "ns"}
_UNIT_WORDS = {1.0: "seconds", 1e-3: "milliseconds", 1e-6: "microseconds", 1e-9: "nanoseconds"}
_UNIT_WORDS |= {60.0: "minutes", 3600.0: "hours", DAY: "days"}
_SERIAL_DAYS_OF_1970 = (25_569, 719_529)  # as Excel and as MATLAB's datenum count days
_SERIAL_DAYS_SINCE_1970 = (-5_569, 54_431)  # from 1954 to 2119
_LARGEST = 1e20  # above the nanoseconds since 1970
_ROWS_JUDGED = 50_000
_FAR_APART = 100  # steps between rows, from which the unit is in doubt


class ColumnReader:
    """Reads one column of steps or of times."""

    def __init__(self, context: TimeContext) -> None:
        self._context = context
        self._header = context.header
        self._table = context.table
        self._period = context.period

    def steps(self, column: int) -> RowTimes:
        steps = self._context.numbers.column(column)
        with np.errstate(invalid="ignore"):
            whole = (steps >= 0) & (steps < _LARGEST) & (steps % 1 == 0)
        self._context.require(whole, column, "is no step. Steps are whole numbers from 0.")
        self._header.use(column, "step")
        sizes = {2.0**bits: f"{bits} bits" for bits in (8, 16, 24, 32)}
        return self._counted_on("steps", steps, self._period, column, sizes)

    def times(self, column: int) -> RowTimes:
        first = self._table.first_filled(column) or "0"
        if is_number(first) and not self._are_digit_dates(first, column):
            return self._from_numbers(column)
        self._header.use(column, "time")
        if not math.isfinite(duration(first)):
            return self.checked(from_dates(self._context, column))
        seconds = np.array([duration(cell) for cell in self._table.cells(column)])
        self._context.require(
            np.abs(seconds) < _LARGEST, column, "is not a time with a unit, as the others are."
        )
        return self.checked(from_ticks("elapsed", seconds, 1.0, column))

    def checked(self, row_times: RowTimes) -> RowTimes:
        """For times whose unit is beyond doubt."""
        if far_apart := self._far_apart(row_times, row_times.column or 0):
            self._context.warn(
                Suspicion.of("plant.period", f"{far_apart} Check plant.period, which is {self._period:g} s.")
            )
        return row_times

    def _from_numbers(self, column: int) -> RowTimes:
        ticks = self._context.numbers.column(column)
        self._context.require(
            (ticks > -_LARGEST) & (ticks < _LARGEST), column, "is no time. Fill it in, or delete the row."
        )
        declared = self._declared_unit(column)
        if declared in (None, 1.0) and (fraction := self._header.find_unused(NANOSECONDS)) is not None:
            self._header.use(fraction, "nanoseconds after that time")
            ticks = ticks + 1e-9 * self._context.numbers.column(fraction)
            self._context.require(np.isfinite(ticks), fraction, "is no time. Fill it in, or delete the row.")
        if declared is None and (row_times := self._from_serial_days(ticks, column)):
            return row_times
        typical = float(np.median(thinned(ticks)))
        units = _UNIT_NAMES if declared is None else [declared]
        unix = next((unit for unit in units if UNIX_SECONDS[0] < typical * unit < UNIX_SECONDS[1]), None)
        unit = unix or declared or 1.0
        self._header.use(column, f"{'Unix time' if unix else 'time'}, in {_UNIT_WORDS[unit]}")
        row_times = self._counted_on(
            "calendar" if unix else "elapsed", ticks, unit, column, _clock_sizes(unit)
        )
        if far_apart := self._far_apart(row_times, column):
            problem = f"{far_apart} {self._unit_advice(row_times, unit, column)}"
            if row_times.start > 1e11:  # as seconds since 1970, that is the year 5138
                raise Refused(problem)
            self._context.warn(Suspicion.of("plant.period", problem))
            return replace(row_times, doubt=problem)
        return row_times

    def _declared_unit(self, column: int) -> float | None:
        """In seconds: from `rename`, the title, as in `time (ms)` or `time_ms`, or the row of units."""
        spellings = []
        unknown = ""
        for title in self._header.titles_of(column):
            name, unit = split_unit(title)
            words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
            spellings += [unit, *words[-1:]]
            unknown = unknown or unit
        spellings += [cell.strip("()[]") for cell in self._table.units[column : column + 1]]
        for spelling in spellings:
            if spelling.lower() in UNITS:
                return UNITS[spelling.lower()]
        if unknown and unknown.lower() not in ("utc", "unix", "epoch"):
            self._context.warn(
                f"{self._table.place(0, column)}: the unit '{unknown}' is unknown. "
                "Times are read as seconds. "
                f"For another unit, add {self._header.renaming(column, 'time (ms)')} or the like."
            )
        return None

    def _from_serial_days(self, days: Array, column: int) -> RowTimes | None:
        """Dates as Excel or MATLAB count them, if days come nearer than seconds to one row a step."""
        steps_per_row = float(np.ptp(days)) / self._period / max(1, max(map(len, self._context.groups)) - 1)
        if not 0 < steps_per_row < 1 / math.sqrt(DAY):
            return None
        earliest, latest = _SERIAL_DAYS_SINCE_1970
        for epoch in _SERIAL_DAYS_OF_1970:
            if earliest < days.min() - epoch and days.max() - epoch < latest:
                self._context.warn(
                    f"{self._table.place(0, column)}: {days[0]} is read as a date, in days "
                    "as Excel or MATLAB count them. "
                    f"If the times are seconds, add {self._header.renaming(column, 'time (s)')}."
                )
                self._header.use(column, "time, as a date in days")
                start = round(float(days.min() - epoch) * DAY, 3)
                return RowTimes("calendar", start, np.round((days - days.min()) * DAY, 3), column, local=True)
        return None

    def _counted_on(
        self, kind: TimeKind, ticks: Array, unit: float, column: int, sizes: dict[float, str]
    ) -> RowTimes:
        """A clock of one of these sizes may have wrapped, and is then no Unix time."""
        largest = ticks.max()
        span = largest - ticks.min()
        sizes = {size: words for size, words in sizes.items() if size / 2 < span < size and largest < size}
        jumps = bool(sizes) and np.ptp(np.diff(ticks)) > min(sizes) / 4
        for size, words in sizes.items() if jumps else ():
            counted = unwrapped(ticks, self._context.groups, size)
            if counted is not None:
                self._header.use(column, f"wraps after {words}")
                row_times = from_ticks("steps" if kind == "steps" else "elapsed", counted, unit, column)
                return replace(row_times, counted_on=(counted - ticks) * unit)
        return from_ticks(kind, ticks, unit, column)

    def _far_apart(self, row_times: RowTimes, column: int) -> str | None:
        distinct = np.unique(np.floor(row_times.distinct[:_ROWS_JUDGED] / self._period + 0.5))
        if len(distinct) < 2 or (spacing := np.median(np.diff(distinct))) < _FAR_APART * self._context.every:
            return None
        first = row_times.written(self._table, 0)
        return f"{self._table.place(0, column)}: from {first} on, rows are {spacing:g} steps apart."

    def _unit_advice(self, row_times: RowTimes, unit: float, column: int) -> str:
        ticks_per_row = float(np.median(np.diff(row_times.distinct))) / unit
        others = [other for other in _UNIT_NAMES if other != unit]
        likely = min(others, key=lambda other: abs(math.log(ticks_per_row * other / self._period)))
        return (
            f"Times are read as {_UNIT_WORDS[unit]}, and 'plant.period' is {self._period:g}. If they are "
            f"{_UNIT_WORDS[likely]}, add {self._header.renaming(column, f'time ({_UNIT_NAMES[likely]})')}."
        )

    def _are_digit_dates(self, first: str, column: int) -> bool:
        """20240131140500 is a date. 20240131 may be seconds, unless steps are an hour or more."""
        lengths = (8, 14) if self._period >= 3600 else (14,)
        return len(first) in lengths and all(
            len(cell) in lengths and moment(cell) for cell in self._table.cells(column)
        )


def _clock_sizes(unit: float) -> dict[float, str]:
    """The counts at which clocks begin again, in ticks of `unit` seconds."""
    sizes = {2.0**bits: f"{bits} bits" for bits in (16, 24, 31, 32)}
    sizes |= {2.0**32 / 1e3: "32 bits", 2.0**32 / 1e6: "32 bits"}  # printed in a larger unit
    if unit <= 1:
        sizes |= {DAY / unit: "a day", 7 * DAY / unit: "a week"}
    return sizes
