"""Times on a wall clock to UTC, and the changes of summer time that show in a log with no zone."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta, timezone, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

import numpy as np

from ...errors import Refused, suggest
from ...files.tables.columns import RowIndices
from ...files.tables.dates import DAY
from ...files.tables.table import Table
from ...util.arrays import Array
from .row_times import RowTimes

# One for each rule by which many people change their clocks.
_USUAL_ZONES = (
    *("Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York", "Australia/Sydney"),
    *("Pacific/Auckland", "America/Santiago", "America/Sao_Paulo", "America/Mexico_City", "America/Havana"),
    *("America/Asuncion", "Asia/Jerusalem", "Asia/Beirut", "Asia/Tehran", "Africa/Cairo", "Atlantic/Azores"),
)
_OFFSET = re.compile(r"(?:utc|gmt)? ?([-+])([01]?\d)(?::?([0-5]\d))?", re.IGNORECASE)
_STRIDE = 10 * DAY  # no zone changes its clocks twice within it
_YEARS = (-2e9, 7e9)  # in seconds since 1970: from 1906 to 2191


class _Change(NamedTuple):
    """At `utc`, the clocks go from being `before` seconds ahead of UTC to `after`."""

    utc: float
    before: float
    after: float

    @property
    def shift(self) -> float:
        return abs(self.after - self.before)

    @property
    def window(self) -> tuple[float, float]:
        """The times on the wall that are skipped, or that come twice."""
        return self.utc + min(self.before, self.after), self.utc + max(self.before, self.after)


def time_zone(name: str) -> tzinfo:
    if offset := _OFFSET.fullmatch(name):
        sign, hours, minutes = offset.groups("0")
        return timezone(int(f"{sign}1") * timedelta(hours=int(hours), minutes=int(minutes)))
    with suppress(ZoneInfoNotFoundError, ValueError, OSError):
        return ZoneInfo(name)
    known = sorted(available_timezones())
    if not known:
        raise Refused(f"this machine has no list of time zones to find '{name}' in. Install Python's tzdata.")
    same = [
        zone
        for zone in known
        if name.replace(" ", "_").lower() in (zone.lower(), zone.lower().split("/")[-1])
    ]
    advice = suggest(same[0] if same else name, known)
    advice = advice if advice.endswith("?") else "Give one such as Europe/Berlin, or an offset such as UTC+1."
    raise Refused(f"there is no time zone '{name}'. {advice}")


def in_utc(table: Table, row_times: RowTimes, name: str, groups: Sequence[RowIndices]) -> RowTimes:
    """Where an hour comes twice, the order of the rows in each group tells which is which."""
    zone = time_zone(name)
    wall = row_times.start + row_times.seconds
    changes = list(_changes(zone, wall))
    offsets = np.full(len(wall), changes[0].before if changes else _offset(zone, row_times.start))
    for change in changes:
        start, end = change.window
        offsets[wall >= end] = change.after
        if change.after < change.before:
            for rows in groups:
                offsets[_second_pass(wall, rows, change)] = change.after
        elif len(skipped := np.flatnonzero((start <= wall) & (wall < end))):
            raise Refused(
                f"{table.place(skipped[0], row_times.column)}: there is no such time in {name}, as the "
                "clocks were put forward. If the logger keeps one offset all year, give that, "
                "as in 'zone: UTC+1'."
            )
    seconds = row_times.seconds - (offsets - offsets[0])
    start = row_times.start - offsets[0] + seconds.min()
    return replace(row_times, start=float(start), seconds=seconds - seconds.min(), local=False)


def summer_time(
    table: Table, row_times: RowTimes, groups: Sequence[RowIndices]
) -> tuple[str, list[float]] | None:
    """A warning if the times jump just when some country changes its clocks, and the times where they do."""
    wall = row_times.start + row_times.seconds
    for name in _USUAL_ZONES:
        found = []
        with suppress(ZoneInfoNotFoundError):
            for change in _changes(ZoneInfo(name), wall):
                found += [(row, change) for row in _rows_after_jump(wall, groups, change, row_times.spacing)]
        if found:
            row, change = found[0]
            what = "skips an hour, which becomes gaps"
            if change.after < change.before:
                what = "repeats an hour, whose second rows are lost"
            cell = row_times.written(table, row)
            warning = (
                f"{table.place(row)}: at {cell} the time {what}. That is when summer time changes in {name} "
                f"and elsewhere. Add 'zone: {name}', or the zone that the logger is in."
            )
            return warning, [float(wall[row]) for row, _ in found]
    return None


def _offset(zone: tzinfo, utc: float) -> float:
    offset = datetime.fromtimestamp(min(max(utc, _YEARS[0]), _YEARS[1]), zone).utcoffset()
    return offset.total_seconds() if offset else 0.0


def _changes(zone: tzinfo, wall: Array) -> Iterator[_Change]:
    first, last = np.clip([wall.min() - DAY, wall.max() + DAY], *_YEARS).astype(int).tolist()
    for early in range(first, last, int(_STRIDE)):
        late = early + int(_STRIDE)
        before = _offset(zone, early)
        after = _offset(zone, late)
        if before == after:
            continue
        while late - early > 1:
            middle = (early + late) // 2
            early, late = (middle, late) if _offset(zone, middle) == before else (early, middle)
        yield _Change(late, before, after)


def _oldest_first(wall: Array, rows: RowIndices) -> RowIndices:
    return rows[::-1] if np.sign(np.diff(wall[rows])).sum() < 0 else rows


def _repeats(wall: Array, rows: RowIndices, change: _Change) -> RowIndices:
    """Those of the rows that show the repeated hour for the second time. They have the oldest first."""
    start, end = change.window
    inside = rows[(start <= wall[rows]) & (wall[rows] < end)]
    if len(inside) < 2:
        return inside[:0]
    steps = np.diff(wall[inside])
    intervals = np.abs(np.diff(wall[rows]))
    usual = float(np.median(intervals[intervals > 0])) if intervals.any() else change.shift
    back = int(steps.argmin())
    if steps[back] < 0 and (steps[back] < -2.5 * usual or steps[back] + change.shift <= 1.5 * usual):
        return inside[back + 1 :]
    # Rows an hour apart, or sorted by their times, have each time of that hour twice.
    twins = inside[1:][steps == 0]
    is_unusual = np.count_nonzero(intervals == 0) - len(twins) < len(rows) / 4
    return twins if is_unusual and 3 * len(twins) > len(inside) else inside[:0]


def _second_pass(wall: Array, rows: RowIndices, change: _Change) -> RowIndices:
    rows = _oldest_first(wall, rows)
    if len(repeats := _repeats(wall, rows, change)):
        return repeats
    # The log has the hour only once. The other is missing where it has its longer hole, or begins or ends.
    start, end = change.window
    times = wall[rows]
    inside = (start <= times) & (times < end)
    if not inside.any():
        return rows[:0]
    hole_before = times[inside].min() - times[times < start].max(initial=-np.inf)
    hole_after = times[times >= end].min(initial=np.inf) - times[inside].max()
    return rows[inside] if hole_before > hole_after else rows[:0]


def _rows_after_jump(wall: Array, groups: Sequence[RowIndices], change: _Change, usual: float) -> list[int]:
    start, end = change.window
    if not wall.min() < end or not start <= wall.max():
        return []
    if change.after < change.before:
        repeats = (_repeats(wall, _oldest_first(wall, rows), change) for rows in groups)
        if found := [int(rows[0]) for rows in repeats if len(rows)]:
            return found
    later = np.flatnonzero(wall >= start)
    row = int(later[wall[later].argmin()])
    extra = wall[row] - wall[wall < start].max(initial=-np.inf) - usual
    if usual > change.shift:
        return [row] if abs(extra - (change.after - change.before)) < change.shift / 10 else []
    is_skipped = change.after > change.before and wall[row] >= end
    return [row] if is_skipped and abs(extra - change.shift) < min(3 * usual, change.shift / 2) + 60 else []
