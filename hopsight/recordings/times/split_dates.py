"""A time that is split over several columns, such as year, month, day, hour and minute."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from ...errors import Refused, Suspicion, listing
from ...files.tables.cells import is_number
from ...files.tables.dates import DAY, DAY_OF_1970, MONTHS, moment, moments
from ...files.tables.names import split_unit
from ...util.arrays import Array
from ..header import Header
from .calendar import chosen_order, on_calendar
from .row_times import RowTimes, from_ticks
from .time_context import TimeContext

# The spellings of each part, in lower case and with only letters. The other titles settle what `mm` is.
_SPELLINGS = {
    "year": "year years yr yy yyyy jahr",
    "month": "month mo mon mth monat",
    "day": "day days dd dy dom dayofmonth tag",
    "doy": "doy ddd yday jday jd dayofyear julianday julian daynumber",
    "yyyymmdd": "yyyymmdd ymd",
    "hour": "hour hours hr hrs hh h stunde",
    "minute": "minute minutes min mins mn mi",
    "second": "second seconds sec secs ss s sekunde",
    "millisecond": "millisecond milliseconds ms msec",
    "hhmm": "hhmm hrmn hrmin hourminute hourmin",
    "hhmmss": "hhmmss hms",
}
DATE_PARTS = tuple(_SPELLINGS)
_PART_OF = {spelling: part for part, spellings in _SPELLINGS.items() for spelling in spellings.split()}
_PART_OF |= {"mm": "mm", "m": "mm", "y": "year", "d": "day"}
_FINER = (("minute", 60.0, 60), ("second", 1.0, 61), ("millisecond", 1e-3, 1000))
_QUALIFIER = re.compile(r"(?i:[ _](?:utc|gmt|lst|local|rtm))$|^(?i:utc|gps|obs|rtc)[ _]|^.*\.(?=[a-zA-Z])")


def date_part(header: Header, column: int) -> str | None:
    """The part of a time that a column's title names, unless the scenario has another meaning for it."""
    if header.name_of(column) is not None:
        return None
    title = _QUALIFIER.sub("", split_unit(header.titles_of(column)[0])[0])
    return _PART_OF.get(re.sub(r"[\W_]", "", title.lower()))


def is_initial(header: Header, column: int) -> bool:
    """A title such as y or h names a part of a time only among several."""
    return date_part(header, column) is not None and len(split_unit(header.titles_of(column)[0])[0]) == 1


def from_date_parts(context: TimeContext, time_column: int | None, needed: bool) -> RowTimes | None:
    """None if no such columns give the time, or `time_column` gives it better.

    Unless the times are `needed`, they have to fit the period.
    """
    header = context.header
    columns = _part_columns(header, time_column)
    needed = needed or any(header.is_renamed(at) for at in columns.values() if header.name_of(at) is None)
    initials = [at for at in columns.values() if is_initial(header, at)]
    if len(columns) < (3 if initials else 2) and not (needed and columns.keys() & {"hhmm", "hhmmss"}):
        return None
    try:
        reader = _PartsReader(context, columns)
        row_times = reader.read()
    except Refused as refusal:
        if time_column is None and needed:
            raise
        if time_column is None:
            context.warn(Suspicion.of("rename", f"{refusal} So each row is one step."))
        return None
    if row_times is None or (time_column is not None and not _is_better(context, row_times, time_column)):
        return None
    titles = listing(context.table.header[column] for column in sorted(reader.used.values()))
    spacing = (
        float(np.median(np.diff(np.sort(row_times.seconds))))
        if len(row_times.seconds) > 1
        else context.period
    )
    if (
        time_column is None
        and not needed
        and not 0.5 * context.period < spacing < 1.5 * context.planned_spacing
    ):
        largest = min(reader.used, key=DATE_PARTS.index)
        context.warn(
            Suspicion.of(
                "plant.period",
                f"{context.table.name}: by the columns {titles} the rows are {spacing:g} s apart, but "
                f"plant.period is {context.period:g}, and each row is read as one step. Set the period, "
                f"or add {header.renaming(reader.used[largest], largest)} to go by them.",
            )
        )
        return None
    for part, column in reader.used.items():
        header.use(column, {"doy": "day of the year", "clock": "time of day"}.get(part, part))
    return replace(row_times, further_columns=sorted(reader.used.values())[1:])


def _part_columns(header: Header, time_column: int | None) -> dict[str, int]:
    columns: dict[str, int] = {}
    doubtful = []
    for column in sorted(header.unused_columns(), key=lambda column: not header.is_renamed(column)):
        part = date_part(header, column)
        if part == "mm":
            doubtful.append(column)
        elif part:
            columns.setdefault(part, column)
    if (date := header.find_unused("date")) is not None:
        columns.setdefault("date", date)
    # MM is the month and mm the minute. Where their case does not tell, the minute follows the hour.
    doubtful.sort(key=lambda at: (not header.table.header[at].isupper(), at - 1 == columns.get("hour")))
    for column in doubtful:
        is_month = "day" in columns and "month" not in columns
        is_month = is_month and (len(doubtful) > 1 or "year" in columns or "minute" in columns)
        columns.setdefault("month" if is_month else "minute", column)
    if time_column is not None and time_column != date and not columns.keys() & {"hour", "hhmm", "hhmmss"}:
        columns["clock"] = time_column
    return columns


def _is_better(context: TimeContext, row_times: RowTimes, time_column: int) -> bool:
    """Whether the parts tell more than the column of times does on its own."""
    first = context.table.first_filled(time_column)
    if not is_number(first) or context.header.name_of(time_column) == "date":
        whole = moment(first)
        if whole is None or (whole.has_date and np.ptp(np.nan_to_num(_moments(context, time_column)[:, -2]))):
            return False
        return not whole.has_date or _share_on_plan(context, row_times.seconds) > 0
    alone = _share_on_plan(context, context.numbers.column(time_column))
    return _share_on_plan(context, row_times.seconds) > max(0.5, alone)


def _share_on_plan(context: TimeContext, seconds: Array) -> float:
    rows = max(context.groups, key=len)
    intervals = np.abs(np.diff(seconds[rows]))
    intervals = intervals[intervals > 0] / context.planned_spacing
    return float(np.mean(np.abs(intervals - 1) < 0.1)) if len(intervals) else 0.0


def _moments(context: TimeContext, column: int) -> Array:
    return moments("\n".join(context.table.cells(column)))


class _PartsReader:
    """Each part counts only beside the next larger one, since a column `min` may be a minimum."""

    def __init__(self, context: TimeContext, columns: dict[str, int]) -> None:
        self._context = context
        self._columns = columns
        self.used: dict[str, int] = {}

    def read(self) -> RowTimes | None:
        columns = self._columns
        has_day = bool(columns.keys() & {"day", "doy", "date", "yyyymmdd"})
        has_clock = bool(columns.keys() & {"hour", "hhmm", "hhmmss", "clock"})
        if not (has_day or has_clock or {"year", "month"} <= columns.keys()) or self._is_date_and_time():
            return None
        days, cycle = self._days()
        # With a row a day, a column `hours` is rather of sunshine.
        rows = max(self._context.groups, key=len)
        is_daily = self._context.period >= DAY and len(np.unique(days[rows])) == len(rows)
        seconds = 0.0 if has_day and is_daily else self._seconds()
        if len(self.used) < min(2, len(columns)):
            return None
        column = min(self.used.values())
        if cycle is None:
            return on_calendar(days, seconds + np.zeros(len(days)), column, local=True)
        written = days * DAY + seconds
        counted = np.unwrap(written, period=cycle * DAY)
        return replace(from_ticks("elapsed", counted, 1.0, column), counted_on=counted - written)

    def _is_date_and_time(self) -> bool:
        """Those two columns of text are read as one."""
        clock = self._columns.get("clock")
        is_text = clock is not None and not is_number(self._context.table.first_filled(clock))
        return is_text and "date" in self._columns

    def _number(self, part: str, low: float, high: float, whole: bool = True) -> Array:
        column = self.used[part] = self._columns[part]
        context = self._context
        if part == "month" and context.table.first_filled(column)[:3].lower() in MONTHS:
            numbers = {month: count for count, month in enumerate(MONTHS, 1)}
            values = np.array([numbers.get(cell[:3].lower(), np.nan) for cell in context.table.cells(column)])
        else:
            values = context.numbers.column(column)
        good = (low <= values) & (values <= high)
        context.require(good & (values == np.floor(values)) if whole else good, column, f"is no {part}.")
        return values

    def _seconds(self) -> Array | float:
        """Since midnight."""
        part = next((part for part in ("hhmmss", "hhmm", "hour", "clock") if part in self._columns), None)
        if part is None:
            return 0.0
        context = self._context
        column = self.used[part] = self._columns[part]
        if not is_number(first := context.table.first_filled(column)):
            *days, seconds, zoned = _moments(context, column).T
            context.require(np.isfinite(seconds) & (sum(days) + zoned == 0), column, "is no time of day.")
            finer = _FINER[first.count(":") :]
        else:
            values = self._number(part, 0, 240_000, whole=False)
            has_seconds = part == "hhmmss" or (
                part == "clock" and (values.max() > 2400 or context.period < 60)
            )
            if part == "hour" and (values.max() < 100 or "minute" in self._columns):
                seconds, finer = 3600 * values, _FINER
            else:
                digits = values if has_seconds else 100 * values
                is_time = (digits % 100 < 61) & (digits // 100 % 100 < 60) & (digits <= 240_000)
                context.require(is_time, column, "is no time of day.")
                seconds = 3600 * (digits // 10_000) + 60 * (digits // 100 % 100) + digits % 100
                finer = _FINER[2 if has_seconds else 1 :]
        for name, unit, most in finer:
            if name not in self._columns:
                break
            seconds = seconds + unit * self._number(name, 0, most, whole=name == "minute")
        return seconds

    def _days(self) -> tuple[Array, float | None]:
        """Since 1970. Or else since any start, and then also the days after which they begin again."""
        context = self._context
        columns = self._columns
        rows = len(context.table.lines)
        if "year" not in columns and (
            part := next((one for one in ("date", "yyyymmdd") if one in columns), "")
        ):
            column = self.used[part] = columns[part]
            *ordinals, _, _ = _moments(context, column).T
            context.require(np.any(ordinals, axis=0), column, "is no date.")
            return chosen_order(context, column, context.table.cell(0, column), ordinals) - DAY_OF_1970, None
        has_month = "month" in columns and ("day" in columns or "doy" not in columns)
        part = "doy" if "doy" in columns and not has_month else "day"
        if part not in columns and not (has_month and "year" in columns):
            return np.zeros(rows), 1.0
        day = self._number(part, 0, 367, whole=False) if part in columns else np.ones(rows)
        if not has_month and "year" not in columns:
            return day, max(day.max(), 365 if part == "doy" else 28) if day.min() <= 1 else 1e6
        month = self._number("month", 1, 12) if has_month else np.ones(rows)
        if "year" in columns:
            year = self._number("year", 0, 9999)
            year = np.where(year < 100, year + np.where(year < 69, 2000, 1900), year)
        else:
            year = np.full(rows, 2000 if ((month == 2) & (day == 29)).any() else 2001)
        months = (12 * (year - 1970) + month - 1).astype(np.int64).astype("datetime64[M]")
        first = months.astype("datetime64[D]").astype(float)
        if part in columns:
            length = (months + (1 if has_month else 12)).astype("datetime64[D]").astype(float) - first
            context.require(
                (day >= 1) & (day < length + 1), columns[part], "is no day of that month or year."
            )
        return first + day - 1, None if "year" in columns else 365.0 + (year[0] == 2000)
