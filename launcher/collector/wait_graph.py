"""Who is waiting for whom, from the processes' own reports."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

from hopsight.errors import listing
from hopsight.util.reserved_names import COLLECTOR
from hopsight.wire.messages import Waiting

_FRESH_SECONDS = 2.0
_MOST_LINES = 6


class WaitReport(NamedTuple):
    time: float
    awaited: tuple[str, ...]


class WaitGraph:
    """Each process's newest report of whom it waits for, which explains a stall."""

    def __init__(self) -> None:
        self._reports: dict[str, WaitReport] = {}

    def note(self, process: str, waiting: Waiting, now: float) -> None:
        self._reports[process] = WaitReport(now, waiting.names)

    def quiet(self, processes: list[str], now: float) -> list[str]:
        """A process that waits says so. These have not."""
        current = self._current(now)
        return [process for process in processes if process not in current]

    def explain(self, culprits: Collection[str], now: float) -> list[str]:
        """A line for each group that waits for the same, with those next to the culprits first."""
        groups: dict[tuple[str, ...], list[str]] = {}
        for process, awaited in sorted(self._current(now).items()):
            if awaited and awaited != (COLLECTOR,) and process not in culprits:
                groups.setdefault(awaited, []).append(process)
        ordered = sorted(groups, key=lambda awaited: not any(name in culprits for name in awaited))
        return [_sentence(groups[awaited], awaited) for awaited in ordered[:_MOST_LINES]]

    def _current(self, now: float) -> dict[str, tuple[str, ...]]:
        return {
            process: report.awaited
            for process, report in self._reports.items()
            if now - report.time < _FRESH_SECONDS
        }


def _sentence(waiting: list[str], awaited: tuple[str, ...]) -> str:
    verb = "were" if len(waiting) > 1 else "was"
    return f"{listing(waiting, 6)} {verb} waiting for {listing(awaited, 6)}."
