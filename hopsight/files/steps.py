"""The step of each row of a recording: from its `step`, its `time`, or its position."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..errors import Refused
from ..util.arrays import Array
from .cells import is_gap, is_number, quoted
from .dates import DAY, UNITS, duration, moment
from .names import Header, split_unit
from .numbers import Numbers
from .table import Table, Warn

TIME_NAMES = ("time", "timestamp", "datetime", "date_time", *(f"time_{unit}" for unit in UNITS), "t", "date")
# From 1954 to 2119, as Excel and as MATLAB's datenum count days.
_SERIAL_DAYS = ((20_000, 80_000), (713_960, 773_960))
_LARGEST = 1e20  # above the nanoseconds since 1970
_SPARSEST = 1000  # steps per row, past which a long recording is taken for a mistake


@dataclass(frozen=True)
class Clock:
    """Turns the rows of a table into steps."""

    numbers: Numbers
    period: float
    dates: str | None
    most_steps: int
    warn: Warn

    @property
    def table(self) -> Table:
        return self.numbers.table

    def holds_dates(self, column: int) -> bool:
        first = self.table.cells(column)[0]
        return not is_number(first) and (moment(first) is not None or math.isfinite(duration(first)))

    def by_position(self, unused_column: int | None) -> NDArray[np.int64]:
        rows = np.arange(len(self.table.lines))
        if unused_column is not None and self._may_be_time(unused_column):
            self.warn(
                f"{self.table.place(0, unused_column)}: this column is not read, and each row is one step. "
                "If it holds the times or the steps, call it 'time' or 'step'."
            )
        empty = self.table.empty_rows
        if empty:
            self.warn(
                f"{self.table.at_lines(line for _, line in empty)}: "
                "an empty row is read as a step with no readings. Delete it if it is none."
            )
        return rows + np.searchsorted([above for above, _ in empty], rows, side="right")

    def by_step(self, column: int) -> NDArray[np.int64]:
        steps = self.numbers.column(column)
        with np.errstate(invalid="ignore"):
            whole = (steps >= 0) & (steps < _LARGEST) & (steps % 1 == 0)
        self._require(whole, column, "is no step. Steps are whole numbers from 0.")
        return self._within_reason(steps, column, "Count the steps from 0.")

    def by_time(self, column: int, header: Header, rows_per_agent: int) -> NDArray[np.int64]:
        cells = self.table.cells(column)
        first = next((cell for cell in cells if not is_gap(cell)), "0")
        if is_number(first) and not self._are_digit_dates(cells):
            seconds = self._from_numbers(column, rows_per_agent)
        elif math.isfinite(duration(first)):
            seconds = np.array([duration(cell) for cell in cells])
            self._require(np.abs(seconds) < _LARGEST, column, "is not a time with a unit, as the others are.")
        else:
            seconds = self._from_dates(column, header.find("date"))
        # The nudge sends a time halfway between two steps to the later one, however it was rounded.
        steps = np.floor((seconds - seconds.min()) / self.period + 0.5 + 1e-9)
        remedy = (
            f"Times are seconds, and 'plant.period' is {self.period:g}. "
            "If they are milliseconds, call the column 'time (ms)'."
        )
        distinct = np.unique(steps)
        if len(distinct) > 1 and (spacing := np.median(np.diff(distinct))) >= 100:
            said = (
                f"{self.table.place(0, column)}: from {quoted(first)} on, rows are {spacing:g} steps apart."
            )
            if is_number(first) and seconds.min() > 1e11:  # as seconds since 1970, that is the year 5138
                raise Refused(f"{said} {remedy}")
            self.warn(f"{said} {remedy}")
        return self._within_reason(steps, column, remedy)

    def _may_be_time(self, column: int) -> bool:
        """Whether a column holds dates, or rises other than by counting the rows."""
        if self.holds_dates(column):
            return True
        try:
            values = Numbers(self.table, None, "", lambda _: None).column(column)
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

    def _within_reason(self, steps: Array, column: int, remedy: str) -> NDArray[np.int64]:
        most = min(self.most_steps, max(100_000, _SPARSEST * len(steps)))
        complaint = f"makes {steps.max() + 1:,.0f} steps of {len(steps):,} rows; the limit is {most:,}."
        if steps.max() >= most:
            self._require(steps < steps.max(), column, f"{complaint} {remedy}")
        return steps.astype(np.int64)

    def _from_numbers(self, column: int, rows_per_agent: int) -> Array:
        times = self.numbers.column(column)
        self._require(np.abs(times) < _LARGEST, column, "is no time. Fill it in, or delete the row.")
        title, unit = split_unit(self.table.header[column].lower())
        below = "".join(self.table.units[column : column + 1]).strip("()[]").lower()
        for declared in (unit, title.replace(" ", "_").partition("_")[2], below):
            if declared in UNITS:
                return (times - times.min()) * UNITS[declared]
        if unit:
            self.warn(
                f"{self.table.place(0, column)}: the unit '{unit}' is unknown. Times are read as seconds."
            )
        steps_per_row = float(np.ptp(times)) / self.period / max(1, rows_per_agent - 1)
        serial = any(low < times.min() and times.max() < high for low, high in _SERIAL_DAYS)
        # Days, if that comes nearer than seconds to one row a step.
        if serial and 0 < steps_per_row < 1 / math.sqrt(DAY):
            self.warn(
                f"{self.table.place(0, column)}: {times[0]} is read as a date, in days as Excel or MATLAB "
                "count them. If the times are seconds, call the column 'time (s)'."
            )
            return np.round((times - times.min()) * DAY, 3)
        return times

    def _from_dates(self, column: int, date_column: int | None) -> Array:
        cells = self.table.cells(column)
        clock_only = (first := moment(cells[0])) is not None and not (first.day_first or first.month_first)
        if clock_only and date_column not in (None, column):
            written = (day.removesuffix("T00:00:00") for day in self.table.cells(date_column))
            cells = [f"{day} {time}" for day, time in zip(written, cells, strict=True)]
            clock_only = False
        unread = (0, 0, math.nan, False)
        moments = np.fromiter((moment(cell) or unread for cell in cells), np.dtype((float, 4)), len(cells))
        day_first, month_first, seconds, zoned = moments.T
        read = np.isfinite(seconds) & ((day_first + month_first == 0) == clock_only)
        self._require(read, column, "is not a time like the others. Write seconds, or 2024-01-31 14:05:00.")
        self._require(zoned == zoned[0], column, "differs from the first row in having a time zone or none.")
        if clock_only:
            return seconds + DAY * np.cumsum(np.diff(seconds, prepend=seconds[0]) < -DAY / 2)
        days = self._choose_order(column, cells, day_first, month_first)
        return (days - days.min()) * DAY + seconds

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
