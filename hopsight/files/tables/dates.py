"""Dates and times of day, in their usual spellings."""

from __future__ import annotations

import math
import re
from datetime import date
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...util.arrays import Array

DAY = 86_400.0
DAY_OF_1970 = date(1970, 1, 1).toordinal()
ORDERS = ("day-first", "month-first", "year-first")
UNITS = {
    spelling: seconds
    for seconds, spellings in (
        (1e-9, "ns nanoseconds"),
        (1e-6, "us µs μs usec microseconds"),
        (1e-3, "ms msec millis milliseconds"),
        (1.0, "s sec secs second seconds"),
        (60.0, "min mins minute minutes"),
        (3600.0, "h hr hrs hour hours"),
        (DAY, "d day days"),
    )
    for spelling in spellings.split()
}
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = re.compile(
    r"(?<![\d:])(\d{1,3}):(\d\d)(?::(\d\d))?([.,]\d+)? ?([ap]m)? ?(z|utc|gmt)? ?(?:([-+])(\d\d):?(\d\d)?)?$"
)
_WITHIN_HOUR = re.compile(rb"(?<=\d):\d\d:\d\d(?:[.,]\d{1,12})?")
_LONGEST_CELL = 100
_NO_MOMENT = (0, 0, 0, math.nan, False)
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[t_ ]?(\d\d)(\d\d)(\d\d)|(?= |$))")
_YEAR_AFTER_CLOCK = re.compile(r"(.+) (\d\d:\d\d:\d\d(?: utc| gmt)?) (\d{4})")  # as C's ctime has it
# MATLAB writes a duration as 1.5 sec, and pandas as 0 days 00:00:01.5.
_DURATION = re.compile(r"(-?[\d.]+(?:e[-+]?\d+)?) ?([^\W\d]+)(?:,? (\d\d?:\d\d:[\d.]+))?")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.年](\d\d?)[-/.月](\d\d?)日?")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)")
_NAME_SECOND = re.compile(r"(?P<day>\d\d?)\.?[- /]?(?P<month>[a-z]{3,9})\.?,?[- /]?(?P<year>\d{4}|\d\d)")
_NAME_FIRST = re.compile(r"(?P<month>[a-z]{3,9})\.?[- ](?P<day>\d\d?)(?:st|nd|rd|th)?,?[- ](?P<year>\d{4})")


class Moment(NamedTuple):
    """A date and a time. The day is numbered under each of `ORDERS`, and is 0 where one fails."""

    day_first: int
    month_first: int
    year_first: int
    seconds: float
    zoned: bool

    @property
    def has_date(self) -> bool:
        return bool(self.day_first or self.month_first or self.year_first)


def moment(cell: str) -> Moment | None:
    """A date, a time of day (whose day is 0 in each order), or both. None for anything else."""
    text = " ".join(cell.lower().split())
    if compact := _COMPACT.match(text):
        form = "{}-{}-{} {}:{}:{}" if compact[4] else "{}-{}-{}"
        text = form.format(*compact.groups()) + text[compact.end() :]
    elif ctime := _YEAR_AFTER_CLOCK.fullmatch(text):
        text = ctime.expand(r"\1 \3 \2")
    clock = _CLOCK.search(text)
    day = text[: clock.start()].rstrip("t ,_") if clock else text
    days = _days(day) if day else (0, 0, 0)
    if not any(days) and (day or not clock):
        return None
    if clock is None:
        return Moment(*days, 0.0, False)
    hour, minute, second, fraction, half, utc, sign, zone_hours, zone_minutes = clock.groups()
    if fraction and second is None:  # Excel shows fractions of a second as mm:ss.0
        second = minute
        minute = hour
        hour = "0"
    hours = int(hour)
    if half:
        hours = hours % 12 + (12 if half == "pm" else 0)
    if int(minute) > 59 or int(second or 0) > 60 or (day and hours > 24):
        return None
    seconds = 3600.0 * hours + 60 * int(minute) + int(second or 0)
    if fraction:
        seconds += float("." + fraction[1:])
    if sign:
        seconds -= int(sign + "1") * (3600 * int(zone_hours) + 60 * int(zone_minutes or 0))
    return Moment(*days, seconds, bool(utc or sign))


def moments(column: str) -> Array:
    """A row for each line of the column, with the fields of its `Moment`. The seconds of no moment are NaN.

    Rows that differ from the one before only in their minutes and seconds are not parsed again.
    """
    signs = np.frombuffer(f"{column}\n".encode(errors="replace"), np.uint8)
    ends = np.flatnonzero(signs == ord("\n"))
    lengths = np.diff(ends, prepend=-1) - 1
    np.minimum(lengths, _LONGEST_CELL, out=lengths)
    if lengths.min() == lengths.max() and 0 < lengths[0] < _LONGEST_CELL:
        return _of_one_length(signs.reshape(len(ends), -1)[:, :-1].copy()).T
    result = np.tile(np.array(_NO_MOMENT)[:, None], len(ends))
    for length in set(np.flatnonzero(np.bincount(lengths)).tolist()) - {0, _LONGEST_CELL}:
        rows = np.flatnonzero(lengths == length)
        result[:, rows] = _of_one_length(sliding_window_view(signs, length)[ends[rows] - length])
    return result.T


def _of_one_length(cells: np.ndarray) -> Array:
    """A row for each field of `Moment`, from a row of bytes for each cell."""
    within_hour = _take_minutes(cells)
    texts = cells.view(f"V{cells.shape[1]}")[:, 0]
    starts = np.flatnonzero(np.r_[True, texts[1:] != texts[:-1]])
    parsed = (moment(text.decode(errors="replace")) or _NO_MOMENT for text in texts[starts].tolist())
    hours: Array = np.fromiter(parsed, np.dtype((float, len(Moment._fields))), len(starts))
    found = np.repeat(hours.T, np.diff(starts, append=len(cells)), axis=1)
    found[Moment._fields.index("seconds")] += within_hour
    return found


def _take_minutes(cells: np.ndarray) -> Array:
    """The seconds past the hour in each row that is written like the first. They are set to 0 there."""
    match = _WITHIN_HOUR.search(cells[0].tobytes())
    if match is None:
        return np.zeros(len(cells))
    start, end = match.span()
    signs = np.ascontiguousarray(cells[:, start - 1 : end].T) - ord("0")  # from the last digit of the hour on
    is_digit = signs[:, 0] < 10
    fits = (signs[is_digit] < 10).all(axis=0) & (signs[~is_digit] == signs[~is_digit, :1]).all(axis=0)
    fits &= (signs[2] < 6) & (signs[5] < 6)
    is_digit[0] = False
    digits = signs[is_digit] * fits
    for at, values in zip(np.flatnonzero(is_digit), digits, strict=True):
        cells[:, start - 1 + at] -= values
    ticks = 60 * (10 * digits[0] + digits[1]).astype(np.int64) + (10 * digits[2] + digits[3])
    for values in digits[4:]:
        ticks *= 10
        ticks += values
    return ticks / 10 ** (len(digits) - 4)


def duration(cell: str) -> float:
    """The seconds in a number with a unit of time. NaN for anything else."""
    match = _DURATION.fullmatch(cell.lower())
    if match is None or match[2] not in UNITS:
        return math.nan
    rest = moment(match[3] or "0:00")
    try:
        return float(match[1]) * UNITS[match[2]] + (rest.seconds if rest else math.nan)
    except ValueError:
        return math.nan


@lru_cache(maxsize=1024)
def _days(text: str) -> tuple[int, int, int]:
    text = _WEEKDAY.sub("", text)
    if match := _YEAR_LAST.fullmatch(text):
        first, _, second, year = match.groups()
        year_first = _ordinal(first, int(second), year) if len(first) == len(year) == 2 else 0
        return _ordinal(year, int(second), first), _ordinal(year, int(first), second), year_first
    day = 0
    if match := _YEAR_FIRST.fullmatch(text):
        day = _ordinal(match[1], int(match[2]), match[3])
    elif (match := _NAME_SECOND.fullmatch(text) or _NAME_FIRST.fullmatch(text)) and (
        month := match["month"][:3]
    ) in MONTHS:
        day = _ordinal(match["year"], MONTHS.index(month) + 1, match["day"])
        if match.re is _NAME_SECOND and len(match["day"]) == len(match["year"]) == 2:
            return day, day, _ordinal(match["day"], MONTHS.index(month) + 1, match["year"])
    return day, day, day


def _ordinal(year: str, month: int, day: str) -> int:
    century = 0
    if len(year) == 2:
        century = 2000 if int(year) < 69 else 1900
    try:
        return date(century + int(year), month, int(day)).toordinal()
    except ValueError:
        return 0
