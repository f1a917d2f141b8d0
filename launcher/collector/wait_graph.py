"""Who is waiting for whom, from the processes' own reports."""

from __future__ import annotations

import time
from collections.abc import Collection

from hopsight.errors import listing
from hopsight.util.reserved_names import COLLECTOR
from hopsight.wire.messages import Waiting

_FRESH_SECONDS = 2.0
_MOST_LINES = 6


class WaitGraph:
    def __init__(self) -> None:
        self._reports: dict[str, tuple[float, tuple[str, ...]]] = {}

    def note(self, process: str, waiting: Waiting) -> None:
        self._reports[process] = time.monotonic(), waiting.names

    def quiet(self, processes: list[str]) -> list[str]:
        """A process that waits says so. These have not."""
        current = self._current()
        return [process for process in processes if process not in current]

    def report(self, culprits: Collection[str]) -> list[str]:
        """A line for each group that waits for the same, with those next to the culprits first."""
        groups: dict[tuple[str, ...], list[str]] = {}
        for process, names in sorted(self._current().items()):
            if names and names != (COLLECTOR,) and process not in culprits:
                groups.setdefault(names, []).append(process)
        ordered = sorted(groups, key=lambda names: not any(name in culprits for name in names))
        return [_sentence(groups[names], names) for names in ordered[:_MOST_LINES]]

    def _current(self) -> dict[str, tuple[str, ...]]:
        now = time.monotonic()
        return {
            process: names for process, (when, names) in self._reports.items() if now - when < _FRESH_SECONDS
        }


def _sentence(waiting: list[str], awaited: tuple[str, ...]) -> str:
    return f"{listing(waiting, 6)} {'were' if len(waiting) > 1 else 'was'} waiting for {listing(awaited, 6)}."
