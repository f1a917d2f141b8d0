"""Shares out what the processes count among the folders of a run."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ..process_statistics import Totals
from .writer import RunWriter


class _Booked(NamedTuple):
    """A process's totals when they were last shared out, and how far it had come."""

    totals: Totals
    step: int


class CountLedger:
    """A process counts from its own start. Each folder gets the part that falls into its steps."""

    def __init__(self) -> None:
        self._booked: dict[str, _Booked] = {}

    def book(self, process: str, totals: Totals, step: int, writers: Sequence[RunWriter], late: bool) -> None:
        """With `late`, what the process counted before its first report belongs to no folder."""
        nothing = _Booked(dict.fromkeys(totals, 0), 0)
        before = self._booked.get(process, _Booked(totals, step) if late else nothing)
        self._booked[process] = _Booked(totals, step)
        left = {key: count - before.totals[key] for key, count in totals.items()}
        first = before.step
        for writer in writers:
            if step <= writer.end or writer is writers[-1]:
                writer.count(process, left)
                return
            if first < writer.end:
                share = {key: count * (writer.end - first) // (step - first) for key, count in left.items()}
                writer.count(process, share)
                left = {key: count - share[key] for key, count in left.items()}
                first = writer.end
