"""Reads when each row of a table was taken: from its `step`, its `time`, or its position."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...errors import Suspicion
from ...files.tables.dates import UNITS
from .leaps import find_leaps
from .row_times import RowTimes
from .split_dates import from_date_parts
from .time_column import ColumnReader
from .time_context import TimeContext
from .untimed import by_position, holds_dates
from .zones import in_utc, summer_time

TIME_NAMES = (
    *("time", "timestamp", "datetime", "date_time"),
    *(f"time_{unit}" for unit in UNITS),
    *("t", "date"),
    *(f"timestamp_{unit}" for unit in UNITS),
    *("t_ms", "t_us", "t_ns", "x_value"),
)


class LeapWarning(str):
    """It blames the clock, so it yields to a warning that knows a better cause."""


@dataclass(frozen=True)
class TimeReader:
    """Finds the column that says when each row was taken, and reads it.

    `needed` says that the rows cannot go by their position, as in a long table.
    """

    context: TimeContext
    time_names: Sequence[str]
    prefer_time: bool
    needed: bool

    def read(self) -> RowTimes | None:
        """None if no column gives the steps or the times."""
        return self._read(self.context)

    def read_or_count(self, check: Callable[[RowTimes | None], None] = lambda _: None) -> RowTimes:
        """With no times, each row is a step. `check` sees the times before that is warned of."""
        warnings: list[str] = []
        row_times = self._read(replace(self.context, warn=warnings.append))
        for warning in warnings:
            self.context.warn(warning)
        check(row_times)
        return row_times or by_position(self.context, warn_of_times=not warnings)

    def _read(self, context: TimeContext) -> RowTimes | None:
        header = context.header
        table = context.table
        names = [*self.time_names, "step"] if self.prefer_time else ["step", *self.time_names]
        column = header.find_unused(*names)
        if column is None and table.header[0] in ("", "Unnamed: 0") and holds_dates(table, 0):
            column = 0  # pandas gives its index no name
        if column is not None and not self.needed and not table.first_filled(column):
            context.warn(f"{table.place(0, column)}: this column is empty, so each row is one step.")
            return None
        if column is not None and header.name_of(column) == "step":
            row_times = ColumnReader(context).steps(column)
        elif split := from_date_parts(context, column, self.needed):
            row_times = ColumnReader(context).checked(split)
        elif column is not None:
            row_times = ColumnReader(context).times(column)
        else:
            return None
        return _with_leaps(context, *_in_zone(context, row_times))


def _in_zone(context: TimeContext, row_times: RowTimes) -> tuple[RowTimes, list[float]]:
    """With `zone`, the times in UTC. Without it, also the times at which summer time seems to change."""
    table = context.table
    if context.zone is not None:
        if row_times.local:
            table.notes += {f"times in {context.zone}"} - set(table.notes)
            return in_utc(table, row_times, context.zone, context.groups), []
        if row_times.kind != "calendar":
            context.warn(f"{table.name} has no dates, so 'zone' has no effect. Take it out.")
    elif row_times.local and (found := summer_time(table, row_times, context.groups)):
        context.warn(Suspicion.of("zone", found[0]))
        return row_times, found[1]
    return row_times, []


def _with_leaps(context: TimeContext, row_times: RowTimes, explained: list[float]) -> RowTimes:
    table = context.table
    groups = context.groups
    if table.parts:  # one may begin before another has ended
        of_row = table.parts.of_row
        groups = [run for rows in groups for run in np.split(rows, np.flatnonzero(np.diff(of_row[rows])) + 1)]
    leaps = find_leaps(row_times, groups, context.planned_spacing)
    told = [leap for leap in leaps if row_times.start + row_times.seconds[leap.row] not in explained]
    outcomes = {
        "back": "Rows go by their times, and the earlier in the file counts where two meet. "
        "If the clock was reset, correct the times or cut the file there.",
        "forward": "The steps between have no data. If the clock was set, correct the times.",
    }
    for way, sign in (("back", -1), ("forward", 1)):
        if found := [leap for leap in told if sign * leap.size > 0]:
            context.warn(
                LeapWarning(
                    f"{table.at_rows([leap.row for leap in found])}: the time leaps "
                    f"{way}{', first' if len(found) > 1 else ''} by {abs(found[0].size):,.6g} s, to "
                    f"{row_times.written(table, found[0].row)}. {outcomes[way]}"
                )
            )
    back = [leap.row for leap in leaps if leap.size < 0]
    if not back:
        return row_times
    return replace(row_times, restarts=np.searchsorted(back, np.arange(len(row_times.seconds)), side="right"))


def free_time_names(taken: Iterable[str]) -> list[str]:
    """The titles that mean a time. A state called T is a temperature, and its column is no time."""
    lowered = {name.casefold() for name in taken}
    return [name for name in TIME_NAMES if name == "time" or name not in lowered]
