"""Where the time in a log does not run evenly: a counter that wraps, and leaps forward or back."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...files.tables.columns import RowIndices
from ...util.arrays import Array
from .row_times import RowTimes

# In units of the usual time between two rows. Less is a short dropout, or rows that changed places.
_LEAP_FORWARD = 9.5
_LEAP_BACK = 2.5
_SORTED_SHARE = 0.05  # a log with more leaps back than this share of its rows is merely unsorted


class Leap(NamedTuple):
    """The time changes by `size` from row `before` to row `row`."""

    row: int
    before: int
    size: float


def unwrapped(ticks: Array, groups: Sequence[RowIndices], modulus: float) -> Array | None:
    """The ticks counted on past `modulus`, or None unless a clock of that size explains every large jump.

    `groups` are the rows of each agent. Where they stand one after the other, each has its own course.
    """
    in_blocks = all(rows[-1] - rows[0] + 1 == len(rows) for rows in groups)
    courses = groups if in_blocks else [np.arange(len(ticks))]
    intervals = np.abs(np.diff(ticks[max(groups, key=len)]))
    spacing = float(np.quantile(intervals[intervals > 0], 0.5, method="lower")) if intervals.any() else 0.0
    if not 0 < spacing <= modulus / 16:
        return None
    # Rows may be missing just where it wraps, but a restart must not pass for a wrap.
    allowed = max(2.5 * spacing, modulus / 50)
    result = ticks.copy()
    for rows in courses:
        changes = np.diff(ticks[rows])
        wraps = -np.round(changes / modulus)
        if (np.abs(changes + wraps * modulus)[wraps != 0] > allowed).any():
            return None
        result[rows[1:]] += modulus * np.cumsum(wraps)
    if (result == ticks).all():
        return None
    for rows in courses:  # an agent may have begun just after a wrap
        result[rows] -= modulus * np.round((result[rows[0]] - result[0]) / modulus)
    return result


def find_leaps(row_times: RowTimes, groups: Sequence[RowIndices], period: float) -> list[Leap]:
    """In the order of the file. A log that is shuffled, or has the newest row first, has no leaps back."""
    seconds = row_times.seconds
    usual = max(row_times.spacing, period)
    if row_times.rises:
        changes = np.diff(seconds)
        return [
            Leap(at + 1, at, float(changes[at]))
            for at in np.flatnonzero(changes > _LEAP_FORWARD * usual).tolist()
        ]
    back = [leap for rows in groups for leap in _leaps_back(seconds, rows, period)]
    order = np.argsort(seconds, kind="stable")
    forward = [
        Leap(int(order[at + 1]), int(order[at]), float(seconds[order[at + 1]] - seconds[order[at]]))
        for at in np.flatnonzero(np.diff(seconds[order]) > _LEAP_FORWARD * usual)
    ]
    if back:  # once the rows are sorted, a leap back to before the start leaves a hole too
        forward = [leap for leap in forward if leap.row > leap.before]
    return sorted(back + forward)


def largest_leap(seconds: Array) -> Leap:
    """The two rows on either side of the longest hole, in the order of the file."""
    order = np.argsort(seconds, kind="stable")
    at = int(np.diff(seconds[order]).argmax())
    before, row = sorted(order[at : at + 2].tolist())
    return Leap(row, before, float(seconds[row] - seconds[before]))


def _leaps_back(seconds: Array, rows: RowIndices, period: float) -> list[Leap]:
    changes = np.diff(seconds[rows])
    if np.sign(changes).sum() <= 0:
        return []
    usual = max(float(np.median(changes[changes > 0])), period)
    found = np.flatnonzero(changes < -_LEAP_BACK * usual)
    if len(found) > max(2, _SORTED_SHARE * len(rows)):
        return []
    return [Leap(int(rows[at + 1]), int(rows[at]), float(changes[at])) for at in found]
