"""events.jsonl: what the processes noticed, a line for each."""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..health.earlier_releases import with_kind
from ..health.notice import Notice
from ..util.serialization import to_plain
from .layout import EVENTS

Event = dict[str, Any]
_TYPES = {"process": str, "step": int, "level": str, "text": str}


def read_events(folder: Path) -> Iterator[Event]:
    """The intact ones, line by line, since a long run may have too many for memory."""
    for line in _lines(folder):
        if (event := parse_event(line)) is not None:
            yield event


def event_of(process: str, notice: Notice) -> Event:
    event: Event = {"process": process} | to_plain(notice)
    return event


def notice_of(event: Event) -> Notice:
    kind, fields = event.get("kind"), event.get("fields", {})
    notice = Notice(event["step"], event["level"], event["text"], time=event.get("time"))
    if isinstance(kind, str) and isinstance(fields, dict):
        notice = replace(notice, kind=kind, fields=fields)
    return with_kind(event["process"], notice)


def damaged_lines(folder: Path, finished: bool) -> list[int]:
    """Their numbers. Until a run has `finished`, its last line may be only partly written."""
    return [
        number
        for number, line in enumerate(_lines(folder), 1)
        if line.strip() and (finished or line.endswith(b"\n")) and parse_event(line) is None
    ]


def _lines(folder: Path) -> Iterator[bytes]:
    try:
        with (folder / EVENTS).open("rb") as file:
            yield from file
    except FileNotFoundError:
        return


def parse_event(line: bytes) -> Event | None:
    """None if the line is damaged."""
    try:
        event = json.loads(line)
    except (ValueError, RecursionError):
        return None
    return event if is_event(event) else None


def is_event(event: object) -> bool:
    return isinstance(event, dict) and all(isinstance(event.get(key), kind) for key, kind in _TYPES.items())
