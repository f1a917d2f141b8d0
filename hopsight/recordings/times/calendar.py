"""A column of dates or of times of day as the rows' times."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from ...files.tables.cells import quoted
from ...files.tables.columns import Instants, cells_of
from ...files.tables.dates import DAY, DAY_OF_1970, ORDERS, UNITS, moment, moments
from ...util.arrays import Array
from .row_times import RowTimes, from_ticks
from .time_context import TimeContext

_DOTTED_CLOCK = re.compile(r"^(\d\d?)\.(\d\d)\.(\d\d)$", re.MULTILINE)
_MIDNIGHT = re.compile(r"[T ]00:00(?::00(?:\.0+)?)?$", re.MULTILINE)
_YEAR_LONG = 300  # days
_NO_TIME = "is not a time like the others. Write seconds, or 2024-01-31 14:05:00."


def from_dates(context: TimeContext, column: int) -> RowTimes:
    table = context.table
    content = table.column(column)
    if isinstance(content, Instants):
        return _from_instants(context, column, content)
    text = content if isinstance(content, str) else "\n".join(cells_of(content))
    date_column = context.header.find_unused("date")
    if date_column is not None and _DOTTED_CLOCK.match(text[:9]):
        text = _DOTTED_CLOCK.sub(r"\1:\2:\3", text)
    first = moment(text[:200].partition("\n")[0])
    clock_only = first is not None and not first.has_date
    if clock_only and date_column is not None:
        context.header.use(date_column, "date")
        days = _MIDNIGHT.sub("", "\n".join(table.cells(date_column))).split("\n")
        text = "\n".join(map(" ".join, zip(days, text.split("\n"), strict=True)))
        clock_only = False
    *ordinals, seconds, zoned = moments(text).T
    context.require(np.isfinite(seconds) & ((sum(ordinals) == 0) == clock_only), column, _NO_TIME)
    context.require(zoned == zoned[0], column, "differs from the first row in having a time zone or none.")
    if clock_only:
        midnights = DAY * np.cumsum(np.diff(seconds, prepend=seconds[0]) < -DAY / 2)
        return replace(from_ticks("elapsed", seconds + midnights, 1.0, column), counted_on=midnights)
    days_since_1970 = chosen_order(context, column, text[:200], ordinals) - DAY_OF_1970
    return on_calendar(days_since_1970, seconds, column, local=not zoned[0])


def on_calendar(days: Array, seconds: Array, column: int, local: bool) -> RowTimes:
    """`days` count from 1970."""
    row_times = from_ticks("calendar", (days - days.min()) * DAY + seconds, 1.0, column)
    return replace(row_times, start=float(days.min()) * DAY + row_times.start, local=local)


def chosen_order(context: TimeContext, column: int, start: str, ordinals: list[Array]) -> Array:
    """The days of a column that begins with the text `start`, out of those under each of `ORDERS`."""
    if dates := context.dates:
        days = ordinals[ORDERS.index(dates)]
        context.require(days > 0, column, f"does not fit 'dates: {dates}'.")
        return days
    day_first, month_first, year_first = ordinals
    usual = day_first if day_first.all() else month_first
    if year_first.all() and (usual != year_first).any() and not _leaps_a_year(context, year_first):
        others = [days for days in (day_first, month_first) if days.all()]
        if all(_leaps_a_year(context, days) for days in others):
            context.warn(
                f"{context.table.place(0, column)}: dates such as {quoted(context.table.cell(0, column))} "
                "are read with the year first, as no other order makes them follow each other. "
                "Add 'dates: year-first' to say so."
            )
            return year_first
    if not day_first.all():
        context.require(month_first > 0, column, "has the day first, and other rows have the month first.")
    # Nobody who writes 01.02.2024 puts the month first.
    elif month_first.all() and start.split()[0].count(".") < 2:
        context.require(
            day_first - day_first[0] == month_first - month_first[0],
            column,
            "may have the day or the month first. "
            "Add 'dates: day-first' or 'dates: month-first' to the source.",
        )
    return usual


def _leaps_a_year(context: TimeContext, days: Array) -> bool:
    longest = np.diff(np.unique(days)).max(initial=0)
    return bool(longest > max(_YEAR_LONG, 10 * context.planned_spacing / DAY))


def _from_instants(context: TimeContext, column: int, instants: Instants) -> RowTimes:
    values = instants.values
    context.require(~np.isnat(values), column, "is no time. Fill it in, or delete the row.")
    unit = UNITS[np.datetime_data(values.dtype)[0].lower()]
    ticks = values.view(np.int64)
    first = int(ticks.min())
    return RowTimes(
        "calendar", first * unit, (ticks - first).astype(float) * unit, column, local=not instants.zoned
    )
