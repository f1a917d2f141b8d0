"""Reads when each row of a table was taken: from its `step`, its `time`, or its position."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import date

import numpy as np
from numpy.typing import NDArray

from ..errors import Refused, Suspicion
from ..files.tables.cells import is_gap, is_number, quoted
from ..files.tables.dates import DAY, UNITS, duration, moment
from ..files.tables.names import split_unit
from ..files.tables.numbers import NumberColumns
from ..files.tables.table import Table, Warn
from ..util.arrays import Array
from .header import Header
from .leaps import find_leaps, unwrapped
from .row_times import RowIndices, RowTimes, TimeKind

TIME_NAMES = (
    *("time", "timestamp", "datetime", "date_time"),
    *(f"time_{unit}" for unit in UNITS),
    *("t", "date"),
    *(f"timestamp_{unit}" for unit in UNITS),
    *("t_ms", "t_us", "t_ns"),
)
NANOSECONDS = "nanosec"  # ROS 2 writes a time as two columns
_UNIT_NAMES = {1.0: "s", 1e-3: "ms", 1e-6: "us", 1e-9: "ns"}
_UNIT_WORDS = {1.0: "seconds", 1e-3: "milliseconds", 1e-6: "microseconds", 1e-9: "nanoseconds"}
_UNIT_WORDS |= {60.0: "minutes", 3600.0: "hours", DAY: "days"}
_UNIX_SECONDS = (6.3e8, 3e9)  # from 1990 to 2065
_DAY_OF_1970 = date(1970, 1, 1).toordinal()
_SERIAL_DAYS_OF_1970 = (25_569, 719_529)  # as Excel and as MATLAB's datenum count days
_SERIAL_DAYS_SINCE_1970 = (-5_569, 54_431)  # from 1954 to 2119
_LARGEST = 1e20  # above the nanoseconds since 1970
_FAR_APART = 100  # steps between rows, from which the unit is in doubt
_DOTTED_CLOCK = re.compile(r"(\d\d?)\.(\d\d)\.(\d\d)")


@dataclass(frozen=True)
class TimeReader:
    """Finds the column that says when each row was taken, and reads it."""

    header: Header
    numbers: NumberColumns
    period: float
    dates: str | None
    groups: Sequence[RowIndices]  # the rows of each agent in a long table, and else all rows
    warn: Warn
    every: int = 1  # the steps that are expected between two rows

    @property
    def table(self) -> Table:
        return self.header.table

    def read(self, time_names: Sequence[str], prefer_time: bool = False) -> RowTimes | None:
        """None if no column gives the steps or the times."""
        header = self.header
        names = [*time_names, "step"] if prefer_time else ["step", *time_names]
        column = header.find_unused(*names)
        if column is None and self.table.header[0] in ("", "Unnamed: 0") and self._holds_dates(0):
            column = 0  # pandas gives its index no name
        if column is None:
            return None
        row_times = self._by_step(column) if header.name_of(column) == "step" else self._by_time(column)
        return self._with_leaps(row_times, column)

    def by_position(self) -> RowTimes:
        for column in self.header.unused_columns():
            if self._may_be_time(column):
                self.warn(
                    Suspicion.of(
                        "rename",
                        f"{self.table.place(0, column)}: this column is not read, and each row is one step. "
                        f"If it holds the times or the steps, add {self.header.renaming(column, 'time')} "
                        "or rename it to step.",
                    )
                )
                break
        empty = self.table.empty_rows
        if empty:
            self.warn(
                f"{self.table.at_lines(row.line for row in empty)}: "
                "an empty row is read as a step with no readings. Delete it if it is none."
            )
        rows = np.arange(len(self.table.lines))
        steps = rows + np.searchsorted([row.rows_above for row in empty], rows, side="right")
        return RowTimes("rows", 0.0, steps * self.period)

    def _by_step(self, column: int) -> RowTimes:
        steps = self.numbers.column(column)
        with np.errstate(invalid="ignore"):
            whole = (steps >= 0) & (steps < _LARGEST) & (steps % 1 == 0)
        self._require(whole, column, "is no step. Steps are whole numbers from 0.")
        self.header.use(column, "step")
        steps = self._unwrap(steps, column, {2.0**bits: f"{bits} bits" for bits in (8, 16, 24, 32)})
        return _row_times("steps", steps, self.period, column)

    def _by_time(self, column: int) -> RowTimes:
        cells = self.table.cells(column)
        first = next((cell for cell in cells if not is_gap(cell)), "0")
        if is_number(first) and not self._are_digit_dates(cells):
            return self._from_numbers(column)
        self.header.use(column, "time")
        if math.isfinite(duration(first)):
            seconds = np.array([duration(cell) for cell in cells])
            self._require(np.abs(seconds) < _LARGEST, column, "is not a time with a unit, as the others are.")
            row_times = _row_times("elapsed", seconds, 1.0, column)
        else:
            row_times = self._from_dates(column)
        if far_apart := self._far_apart(row_times, column):
            self.warn(
                Suspicion.of("plant.period", f"{far_apart} Check plant.period, which is {self.period:g} s.")
            )
        return row_times

    def _from_numbers(self, column: int) -> RowTimes:
        ticks = self.numbers.column(column)
        self._require(np.abs(ticks) < _LARGEST, column, "is no time. Fill it in, or delete the row.")
        declared = self._declared_unit(column)
        if declared in (None, 1.0) and (fraction := self.header.find_unused(NANOSECONDS)) is not None:
            self.header.use(fraction, "nanoseconds after that time")
            ticks = ticks + 1e-9 * self.numbers.column(fraction)
            self._require(np.isfinite(ticks), fraction, "is no time. Fill it in, or delete the row.")
        if declared is None and (row_times := self._from_serial_days(ticks, column)):
            return row_times
        typical = float(np.median(ticks))
        units = _UNIT_NAMES if declared is None else [declared]
        unix = next((unit for unit in units if _UNIX_SECONDS[0] < typical * unit < _UNIX_SECONDS[1]), None)
        unit = unix or declared or 1.0
        self.header.use(column, f"{'Unix time' if unix else 'time'}, in {_UNIT_WORDS[unit]}")
        counted_on = self._unwrap(ticks, column, _clock_sizes(unit))
        row_times = _row_times(
            "calendar" if unix and counted_on is ticks else "elapsed", counted_on, unit, column
        )
        if far_apart := self._far_apart(row_times, column):
            problem = f"{far_apart} {self._unit_advice(row_times, unit, column)}"
            if row_times.start > 1e11:  # as seconds since 1970, that is the year 5138
                raise Refused(problem)
            self.warn(Suspicion.of("plant.period", problem))
            return replace(row_times, doubt=problem)
        return row_times

    def _declared_unit(self, column: int) -> float | None:
        """In seconds: from `rename`, the title, as in `time (ms)` or `time_ms`, or the row of units."""
        spellings = []
        unknown = ""
        for title in self.header.titles_of(column):
            name, unit = split_unit(title)
            words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
            spellings += [unit, *words[-1:]]
            unknown = unknown or unit
        spellings += [cell.strip("()[]") for cell in self.table.units[column : column + 1]]
        for spelling in spellings:
            if spelling.lower() in UNITS:
                return UNITS[spelling.lower()]
        if unknown and unknown.lower() not in ("utc", "unix", "epoch"):
            self.warn(
                f"{self.table.place(0, column)}: the unit '{unknown}' is unknown. Times are read as seconds. "
                f"For another unit, add {self.header.renaming(column, 'time (ms)')} or the like."
            )
        return None

    def _from_serial_days(self, days: Array, column: int) -> RowTimes | None:
        """Dates as Excel or MATLAB count them, if days come nearer than seconds to one row a step."""
        steps_per_row = float(np.ptp(days)) / self.period / max(1, max(map(len, self.groups)) - 1)
        if not 0 < steps_per_row < 1 / math.sqrt(DAY):
            return None
        earliest, latest = _SERIAL_DAYS_SINCE_1970
        for epoch in _SERIAL_DAYS_OF_1970:
            if earliest < days.min() - epoch and days.max() - epoch < latest:
                self.warn(
                    f"{self.table.place(0, column)}: {days[0]} is read as a date, in days as Excel or MATLAB "
                    f"count them. If the times are seconds, add {self.header.renaming(column, 'time (s)')}."
                )
                self.header.use(column, "time, as a date in days")
                start = round(float(days.min() - epoch) * DAY, 3)
                return RowTimes("calendar", start, np.round((days - days.min()) * DAY, 3), column, local=True)
        return None

    def _from_dates(self, column: int) -> RowTimes:
        cells = self.table.cells(column)
        date_column = self.header.find_unused("date")
        if date_column is not None and _DOTTED_CLOCK.fullmatch(cells[0]):
            cells = [_DOTTED_CLOCK.sub(r"\1:\2:\3", cell) for cell in cells]
        first = moment(cells[0])
        clock_only = first is not None and not (first.day_first or first.month_first)
        if clock_only and date_column is not None:
            self.header.use(date_column, "date")
            written = (re.sub(r"[T ]00:00:00$", "", day) for day in self.table.cells(date_column))
            cells = [f"{day} {time}" for day, time in zip(written, cells, strict=True)]
            clock_only = False
        unread = (0, 0, math.nan, False)
        moments = np.fromiter((moment(cell) or unread for cell in cells), np.dtype((float, 4)), len(cells))
        day_first, month_first, seconds, zoned = moments.T
        read = np.isfinite(seconds) & ((day_first + month_first == 0) == clock_only)
        self._require(read, column, "is not a time like the others. Write seconds, or 2024-01-31 14:05:00.")
        self._require(zoned == zoned[0], column, "differs from the first row in having a time zone or none.")
        if clock_only:
            midnights = np.cumsum(np.diff(seconds, prepend=seconds[0]) < -DAY / 2)
            return _row_times("elapsed", seconds + DAY * midnights, 1.0, column)
        days = self._choose_order(column, cells, day_first, month_first)
        row_times = _row_times("calendar", (days - days.min()) * DAY + seconds, 1.0, column)
        midnight = float(days.min() - _DAY_OF_1970) * DAY
        return replace(row_times, start=midnight + row_times.start, local=not zoned[0])

    def _choose_order(self, column: int, cells: list[str], day_first: Array, month_first: Array) -> Array:
        if self.dates:
            days = day_first if self.dates == "day-first" else month_first
            self._require(days > 0, column, f"does not fit 'dates: {self.dates}'.")
            return days
        if not day_first.all():
            self._require(month_first > 0, column, "has the day first, and other rows have the month first.")
            return month_first
        # Nobody who writes 01.02.2024 puts the month first.
        if month_first.all() and cells[0].split()[0].count(".") < 2:
            self._require(
                day_first - day_first[0] == month_first - month_first[0],
                column,
                "may have the day or the month first. "
                "Add 'dates: day-first' or 'dates: month-first' to the source.",
            )
        return day_first

    def _unwrap(self, ticks: Array, column: int, sizes: dict[float, str]) -> Array:
        for size, words in sizes.items():
            counted_on = unwrapped(ticks, self.groups, size)
            if counted_on is not None:
                self.header.use(column, f"wraps after {words}")
                return counted_on
        return ticks

    def _with_leaps(self, row_times: RowTimes, column: int) -> RowTimes:
        leaps = find_leaps(row_times.seconds, self.groups, self.period * self.every)
        back = [leap for leap in leaps if leap.size < 0]
        forward = [leap for leap in leaps if leap.size > 0]
        outcomes = {
            "back": "Rows go by their times, and the earlier in the file counts where two meet. "
            "If the clock was reset, correct the times or cut the file there.",
            "forward": "The steps between have no data. If the clock was set, correct the times.",
        }
        for way, found in (("back", back), ("forward", forward)):
            if found:
                self.warn(
                    f"{self.table.at_lines(self.table.lines[leap.row] for leap in found)}: the time leaps "
                    f"{way}{', first' if len(found) > 1 else ''} by {abs(found[0].size):,.6g} s, to "
                    f"{quoted(self.table.cells(column)[found[0].row])}. {outcomes[way]}"
                )
        if not back:
            return row_times
        rows = np.arange(len(row_times.seconds))
        return replace(row_times, restarts=np.searchsorted([leap.row for leap in back], rows, side="right"))

    def _far_apart(self, row_times: RowTimes, column: int) -> str | None:
        distinct = np.unique(np.floor(row_times.seconds / self.period + 0.5))
        if len(distinct) < 2 or (spacing := np.median(np.diff(distinct))) < _FAR_APART * self.every:
            return None
        first = quoted(self.table.cells(column)[0])
        return f"{self.table.place(0, column)}: from {first} on, rows are {spacing:g} steps apart."

    def _unit_advice(self, row_times: RowTimes, unit: float, column: int) -> str:
        ticks_per_row = float(np.median(np.diff(np.unique(row_times.seconds)))) / unit
        others = [other for other in _UNIT_NAMES if other != unit]
        likely = min(others, key=lambda other: abs(math.log(ticks_per_row * other / self.period)))
        return (
            f"Times are read as {_UNIT_WORDS[unit]}, and 'plant.period' is {self.period:g}. If they are "
            f"{_UNIT_WORDS[likely]}, add {self.header.renaming(column, f'time ({_UNIT_NAMES[likely]})')}."
        )

    def _holds_dates(self, column: int) -> bool:
        first = self.table.first_cell(column)
        return not is_number(first) and (moment(first) is not None or math.isfinite(duration(first)))

    def _may_be_time(self, column: int) -> bool:
        """Whether a column holds dates, or is first or named like a time and rises other than by 1."""
        if self._holds_dates(column):
            return True
        if column and not re.search("time|stamp|millis|micros|sec", self.table.header[column].lower()):
            return False
        try:
            values = NumberColumns(self.table, None, "", lambda _: None).column(column)
        except Refused:
            return False
        rises = np.diff(values[np.isfinite(values)])
        return bool((rises > 0).all() and (rises != 1).any())

    def _are_digit_dates(self, cells: list[str]) -> bool:
        """20240131140500 is a date. 20240131 may be seconds, unless steps are an hour or more."""
        lengths = (8, 14) if self.period >= 3600 else (14,)
        return all(len(cell) in lengths and moment(cell) for cell in cells)

    def _require(self, good: NDArray[np.bool_], column: int, complaint: str) -> None:
        if not good.all():
            row = int(np.argmin(good))
            cell = self.table.cells(column)[row]
            raise Refused(f"{self.table.place(row, column)}: {quoted(cell)} {complaint}")


def free_time_names(taken: Iterable[str]) -> list[str]:
    """The titles that mean a time. A state called T is a temperature, and its column is no time."""
    lowered = {name.casefold() for name in taken}
    return [name for name in TIME_NAMES if name == "time" or name not in lowered]


def _row_times(kind: TimeKind, ticks: Array, unit: float, column: int) -> RowTimes:
    return RowTimes(kind, float(ticks.min()) * unit, (ticks - ticks.min()) * unit, column)


def _clock_sizes(unit: float) -> dict[float, str]:
    """The counts at which clocks begin again, in ticks of `unit` seconds."""
    sizes = {2.0**bits: f"{bits} bits" for bits in (16, 24, 31, 32)}
    sizes |= {2.0**32 / 1e3: "32 bits", 2.0**32 / 1e6: "32 bits"}  # printed in a larger unit
    if unit <= 1:
        sizes |= {DAY / unit: "a day", 7 * DAY / unit: "a week"}
    return sizes
