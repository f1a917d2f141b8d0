"""A table with no times, whose rows are steps. That is said wherever a column looks like a time."""

from __future__ import annotations

import math
import re

import numpy as np

from ...errors import Refused, Suspicion
from ...files.tables.cells import is_number
from ...files.tables.dates import duration, moment
from ...files.tables.names import split_unit
from ...files.tables.numbers import NumberColumns
from ...files.tables.table import Table
from .row_times import UNIX_SECONDS, RowTimes
from .split_dates import date_part, is_initial
from .time_context import TimeContext

_LIKE_A_TIME = re.compile(
    r"time|stamp|millis|micros|nanos|sec|date|datum|zeit|epoch|unix|utc|clock|elapsed|tick|temps|tiempo|fecha|hora"
    r"|(?<![a-z])(?:ts|tow|mjd|hours?|minutes?)(?![a-z])"
)
_DIGITS_AND_SIGNS = re.compile(r"\d[-/.]\w+[-/.]\d|\d:\d\d")


def by_position(context: TimeContext, warn_of_times: bool) -> RowTimes:
    header = context.header
    table = context.table
    suspects = (
        column for column in header.unused_columns() if warn_of_times and _may_be_time(context, column)
    )
    if (column := next(suspects, None)) is not None:
        context.warn(
            Suspicion.of(
                "rename",
                f"{table.place(0, column)}: this column is not read, and each row is one step. "
                f"If it holds the times or the steps, add {header.renaming(column, 'time')} "
                "or rename it to step.",
            )
        )
    empty = table.empty_rows
    if empty:
        context.warn(
            f"{table.at_lines(row.line for row in empty)}: "
            "an empty row is read as a step with no readings. Delete it if it is none."
        )
    rows = np.arange(len(table.lines))
    steps = rows + np.searchsorted([row.rows_above for row in empty], rows, side="right")
    return RowTimes("rows", 0.0, steps * context.period)


def holds_dates(table: Table, column: int) -> bool:
    first = table.first_filled(column)
    return not is_number(first) and (moment(first) is not None or math.isfinite(duration(first)))


def _may_be_time(context: TimeContext, column: int) -> bool:
    """Whether a column holds dates or Unix times, or is first or named like a time and runs one way."""
    table = context.table
    title = table.header[column]
    is_part = date_part(context.header, column) and not is_initial(context.header, column)
    is_named = bool(is_part or _LIKE_A_TIME.search(title.lower()))
    is_named = is_named or split_unit(title)[1] in ("s", "ms", "us", "min", "h")
    try:
        first = table.first_filled(column)
        if holds_dates(table, column) or (_DIGITS_AND_SIGNS.search(first) and (is_named or ":" in first)):
            return (
                is_named
                or not re.fullmatch(r"(?:\w\w:){5}\w\w|[\d.]+:\d+", first)
                or moment(first) is not None
            )
        values = NumberColumns(table, None, "", lambda _: None, ()).column(column)
    except Refused:
        return False
    values = values[np.isfinite(values)]
    changes = np.diff(values)
    if not changes.any():
        return False
    one_way = abs(np.sign(changes).sum()) >= 0.6 * np.count_nonzero(changes)
    if any(UNIX_SECONDS[0] < values[0] / ticks < UNIX_SECONDS[1] for ticks in (1, 1e3, 1e6, 1e9)):
        return bool(one_way)
    if is_named:
        return bool(one_way and not ((changes == 1).all() and context.period == 1))
    return column == 0 and bool((changes != 1).any() and ((changes > 0).all() or (changes < 0).all()))
