"""Puts several recordings on one clock: it finds the time of step 0 for each."""

from __future__ import annotations

from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from ...recordings.times.row_times import RowTimes
from ..document import Document
from .replays import ReplayReader

_LAST_DATE = 2.5e11  # seconds from 1970 to just before the year 10000
_ZONE_SECONDS = 25 * 60  # starts that are this far apart may differ by a time zone


class _Timed(NamedTuple):
    """A replay that has a column of times."""

    replay: ReplayReader
    row_times: RowTimes
    name: str
    most_steps: int


def is_shared(replay: ReplayReader) -> bool:
    row_times = replay.row_times
    if row_times is None or not row_times.timed:
        return False
    return replay.section.origin == "shared" or (
        replay.section.origin is None and row_times.kind == "calendar"
    )


def align(document: Document, replays: list[ReplayReader]) -> None:
    """Step 0 of those that share a clock is the earliest row of any. The others keep their own first row."""
    timed = [
        _Timed(replay, recording.row_times, recording.table.name, recording.most_steps())
        for replay in replays
        if (recording := replay.recording) and recording.row_times.timed
    ]
    shared = [each for each in timed if is_shared(each.replay)]
    unstated = [each for each in timed if each.replay.section.origin is None and not is_shared(each.replay)]
    if shared:
        # One alone can only mean the clock of those that say nothing.
        partners = [each for each in unstated if each.row_times.kind == shared[0].row_times.kind]
        first = min(shared if len(shared) > 1 else shared + partners, key=lambda each: each.row_times.start)
        for each in shared:
            _check_shared(document, each, first, shared)
            each.replay.zero = first.row_times.start
    for each in unstated:
        _warn_of_own_start(document, each, shared[0] if shared else unstated[0])
    _warn_of_unused_times(document, replays)


def shown_time(row_times: RowTimes, seconds: float) -> str:
    """A time on that clock, for a message."""
    if row_times.kind != "calendar" or not 0 <= seconds < _LAST_DATE:
        return f"{seconds:,.10g} s"
    moment = datetime.fromtimestamp(0, UTC) + timedelta(seconds=round(seconds, 3))
    text = moment.replace(tzinfo=None).isoformat(" ", "milliseconds").removesuffix(".000")
    return text if row_times.local else f"{text} UTC"


def shown_span(row_times: RowTimes) -> str:
    return f"from {shown_time(row_times, row_times.start)} to {shown_time(row_times, row_times.end)}"


def _check_shared(document: Document, each: _Timed, first: _Timed, shared: list[_Timed]) -> None:
    row_times = each.row_times
    key = (*each.replay.key, "origin")
    late = row_times.start - first.row_times.start
    said = f"{each.name} runs {shown_span(row_times)}, and {first.name} {shown_span(first.row_times)}."
    remedy = (
        "If they are on one clock, check their time zones, units and 'dates'. "
        "If each counts from its own first row, add 'origin: own'."
    )
    steps = (row_times.end - first.row_times.start) / each.replay.wanted.period
    if late and steps > each.most_steps:
        raise document.refusal(key, f"{said} That makes {steps:,.0f} steps. {remedy}")
    earlier = [other.row_times for other in shared if other.row_times.start < row_times.start]
    if earlier and all(other.end < row_times.start for other in earlier):
        document.warn(key, f"{said} They do not overlap. {remedy}")
    elif row_times.local != first.row_times.local and late > _ZONE_SECONDS:
        document.warn(key, f"{said} A date with no time zone is taken as UTC. {remedy}")


def _warn_of_own_start(document: Document, each: _Timed, other: _Timed) -> None:
    if abs(each.replay.zero - other.replay.zero) >= each.replay.wanted.period / 2:
        document.warn(
            (*each.replay.key, "origin"),
            f"step 0 is at {shown_time(each.row_times, each.replay.zero)} in {each.name}, and at "
            f"{shown_time(other.row_times, other.replay.zero)} in {other.name}. If they are on one clock, "
            "give both 'origin: shared'. If they began together, add 'origin: own'.",
        )


def _warn_of_unused_times(document: Document, replays: list[ReplayReader]) -> None:
    """Each logger counts its own steps, and only the times beside them show that they began apart."""
    recordings = [(replay, replay.recording) for replay in replays if replay.recording]
    starts = {recording.unused_time() for _, recording in recordings} - {None}
    if len(starts) < 2 and not any(map(is_shared, replays)):
        return
    for replay, recording in recordings:
        if replay.section.origin is None and (start := recording.unused_time()):
            document.warn(
                (*replay.key, "origin"),
                f"{recording.table.name} goes by its column of steps, and not by its times, which begin at "
                f"{start}. To put it on one clock with the other recordings, add 'origin: shared'.",
            )
