"""The newest events of a run, read from the ends of its files."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path

from hopsight.records import layout
from hopsight.records.data_files import DataFiles
from hopsight.records.events import Event, parse_event
from hopsight.util.reserved_names import PLANT

_TAIL_BYTES = 2**17


def newest_events(folders: list[DataFiles], count: int, level: str | None = None) -> list[Event]:
    """Newest first. One that still held when a folder began is in both folders, and is given once."""
    events: dict[tuple[str, int, str], Event] = {}
    for stored in folders:
        for event in last_events(stored):
            if level not in (None, event["level"]):
                continue
            shown = {key: event[key] for key in ("process", "step", "level", "text", "time")}
            events[event["process"], event["step"], event["text"]] = shown
            if len(events) == count:
                return _sorted(list(events.values()))
    return _sorted(list(events.values()))


def last_events(stored: DataFiles) -> Iterator[Event]:
    """Those at the end of a folder's file, the last one first. Each has a `time`, which may be None."""
    for line in _last_lines(stored.folder / layout.EVENTS):
        if (event := parse_event(line)) is not None:
            has_time = isinstance(event.get("time"), int | float)
            yield event if has_time else event | {"time": _time_of(stored, event["step"])}


def _sorted(events: list[Event]) -> list[Event]:
    if all(event["time"] is not None for event in events):
        return sorted(events, key=lambda event: -event["time"])
    return sorted(events, key=lambda event: -event["step"])


def _last_lines(file: Path) -> Iterator[bytes]:
    """The last one first."""
    try:
        with file.open("rb") as opened:
            opened.seek(max(opened.seek(0, os.SEEK_END) - _TAIL_BYTES, 0))
            return reversed(opened.read(_TAIL_BYTES).splitlines())
    except FileNotFoundError:
        return iter(())


def _time_of(stored: DataFiles, step: int) -> float | None:
    """Earlier releases stored no times. In real time, that of the plant's newest row gives them."""
    description = stored.description
    if not description.realtime:
        return None
    try:
        written = (stored.folder / layout.data_file(PLANT)).stat()
    except FileNotFoundError:
        return None
    newest = description.first_step + written.st_size // (8 * max(description.widths[PLANT], 1)) - 1
    return round(written.st_mtime - (newest - step) * description.period)
