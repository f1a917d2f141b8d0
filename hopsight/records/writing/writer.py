"""Writes one run folder: its rows, events, logs and summary."""

from __future__ import annotations

import io
import json
import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import argument, listing
from ...health.notice import Notice
from ...network.faults import NEVER, covers
from ...util.serialization import to_plain
from .. import layout
from ..data_files import DataFiles
from ..events import event_of
from ..folder import RunFolder, is_full, replace_file
from ..judging.gaps import GapCount
from ..process_statistics import Totals
from ..row_layout import readings_part
from ..summary import Summary, add_measurements, as_json, entry_of, no_totals
from .recent import Batch
from .warning_list import WarningList

_MOST_HOLES = 6  # that a summary names
_TIMING_SECONDS = 10.0  # for which rows tell when a folder began. Later, a rig's clock may have drifted


class AmendedReading(NamedTuple):
    """What an agent's sensor read in one step."""

    agent: str
    step: int
    data: bytes


def reserve_size(description: layout.Description) -> int:
    """Bytes that are enough for the final summary."""
    by_state = sum(len(json.dumps(state)) + 30 for state in description.states)
    agents = sum(
        2_000 + by_state + 50 * len(agent.C) + 2 * len(json.dumps(agent.sources))
        for agent in description.agents.values()
    )
    return 2**16 + agents + len(json.dumps(description.warnings))


class RunWriter:
    """One run folder that is being written. It takes the steps from its first up to `end`.

    Making it raises OSError. After that, `problem` says whether all could be written.
    """

    def __init__(self, metadata: layout.RunMetadata, path: Path) -> None:
        self.description = metadata.description
        self.path = path
        self.end = NEVER
        self.totals = no_totals(self.description)
        self.followed_at = 0.0  # when the next folder began
        self.warnings = WarningList()
        self.started: float | None = None  # when its first step was due, in Unix seconds
        self._timed_until = math.inf
        self._holes: list[tuple[str, range]] = []
        self._hole_count = 0
        self._newest_events: dict[tuple[str, str], Notice] = {}
        self._gaps: GapCount | None = None
        self._next_step = dict.fromkeys(self.description.widths, 0)
        self._folder = RunFolder(path, in_background=self.description.realtime)
        self._describe()
        self._folder.reserve(reserve_size(self.description))
        self._folder.replace(layout.SCENARIO, metadata.scenario.encode())
        for name, content in metadata.code.items():
            self._folder.in_turn(partial((path / layout.CODE).mkdir, exist_ok=True))
            self._folder.replace(name, content)
        if metadata.matrices:
            arrays: dict[str, Any] = metadata.matrices
            np.savez(packed := io.BytesIO(), **arrays)
            self._folder.replace(layout.MATRICES, packed.getvalue())
        for process in self._next_step:
            self.log(process, "")

    @property
    def first_step(self) -> int:
        return self.description.first_step

    @property
    def reached(self) -> int:
        """The step after the newest that it holds."""
        return max(self._next_step.values())

    @property
    def is_empty(self) -> bool:
        return self.reached == self.first_step

    @property
    def overloaded(self) -> bool:
        return self._folder.overloaded

    @property
    def failure(self) -> OSError | None:
        return self._folder.failure

    @property
    def problem(self) -> str | None:
        if self.failure is None:
            return None
        cause = "The disk is full" if is_full(self.failure) else f"Writing failed ({self.failure.strerror})"
        remedy = f"Free some space, or give {argument('out')} another place."
        return f"{cause} at {self.path}. The steps so far are kept. {remedy}"

    def fail(self, error: OSError) -> None:
        self._folder.failure = error

    def start_at(self, step: int) -> None:
        """Call it before any rows come."""
        self._next_step = dict.fromkeys(self._next_step, step)
        if step != self.first_step:
            self.description = replace(self.description, first_step=step)
            self._describe()

    def add(self, batch: Batch, end: int) -> None:
        """Stores those rows before `end` that are its own and new, if any. Steps skipped become NaN."""
        width = self.description.widths[batch.process]
        size = 8 * width
        first = max(batch.step, self._next_step[batch.process])
        last = min(batch.step + len(batch.data) // size, self.end, end)
        if first >= last:
            return
        data = batch.data[size * (first - batch.step) : size * (last - batch.step)]
        self._note_hole(batch.process, first)
        unknown = width * (first - self._next_step[batch.process])
        self._folder.append(layout.data_file(batch.process), data, unknown)
        self._next_step[batch.process] = last

    def time_by(self, step: int, unix_time: float) -> None:
        """A row of that step has come at that time. The row that comes soonest tells the start best."""
        if unix_time < self._timed_until and not self.is_empty:
            self._timed_until = min(self._timed_until, unix_time + _TIMING_SECONDS)
            started = round(unix_time - (step - self.first_step) * self.description.period, 3)
            self.started = min(started, self.started or math.inf)

    def has_passed(self, process: str, step: int) -> bool:
        return step < self._next_step[process]

    def amend(self, reading: AmendedReading) -> None:
        """Puts the reading into its row, which must have come."""
        holder = self.description.holder(reading.agent)
        row = reading.step - self.first_step
        if row >= 0:
            column = self.description.columns[holder][readings_part(reading.agent)].start
            offset = 8 * (row * self.description.widths[holder] + column)
            self._folder.overwrite(layout.data_file(holder), offset, reading.data)

    def event(self, process: str, notice: Notice) -> None:
        self._newest_events[process, notice.kind] = notice
        line = json.dumps(event_of(process, notice))
        self._folder.append(layout.EVENTS, f"{line}\n".encode())

    def has_event(self, process: str, notice: Notice) -> bool:
        """Whether that is the newest of its kind here."""
        return self._newest_events.get((process, notice.kind)) is notice

    def log(self, process: str, text: str) -> None:
        self._folder.append(layout.log_file(process), text.encode(errors="replace"))

    def count(self, process: str, more: Totals) -> None:
        for key, count in more.items():
            # A message that an earlier folder counted as lost may still come.
            self.totals[process][key] = max(self.totals[process][key] + count, 0)

    def summarise(self, summary: Summary) -> None:
        if self._gaps is None and not self.is_empty:  # its first step is known by now
            self._gaps = GapCount(DataFiles(self.path, self.description))
        gaps = self._gaps

        def write() -> None:
            if gaps is not None:
                gaps.write_into(summary)
            replace_file(self.path / layout.SUMMARY, as_json(summary))

        self._folder.summarise(write)

    def holes(self, is_over: bool) -> str | None:
        """A sentence on the rows that it lacks. With `is_over`, those that are yet to come count too."""
        for process in self._next_step if is_over else ():
            self._note_hole(process, self.end)
        if not self._holes:
            return None
        holes = [f"{process} in steps {steps[0]:,} to {steps[-1]:,}" for process, steps in self._holes]
        more = self._hole_count - len(holes)
        return f"It lacks the rows of {listing(holes)}{f', and has {more:,} more holes' if more else ''}."

    def close(self, summary: Summary, end: int | None) -> list[str]:
        """Measures the steps before `end`, or all, and completes `summary`. Returns the warnings it adds."""
        self._folder.drain()
        stored = DataFiles(self.path, self.description)
        if self.problem:
            summary |= {"status": "failed", "reason": self.problem}
        if end is None or self.problem:
            summary["steps"] = stored.step_count()
        else:
            summary["steps"] = min(end, self.end) - self.first_step
        for process in self._next_step:
            entry_of(summary, process)["rows"] = stored.row_count(process)
        try:
            warnings = add_measurements(summary, stored)
        except OSError as error:
            warnings = [f"The data in {self.path} cannot be read back: {error.strerror}."]
        self._folder.close(as_json(summary))
        return warnings

    def _note_hole(self, process: str, next_row: int) -> None:
        missing = range(self._next_step[process], next_row)
        agent = self.description.agents.get(process)
        if missing and not (
            agent and covers(agent.outages, missing[0]) and covers(agent.outages, missing[-1])
        ):
            self._hole_count += 1
            if len(self._holes) < _MOST_HOLES:
                self._holes.append((process, missing))

    def _describe(self) -> None:
        content = {"format": self.description.format} | to_plain(self.description, text=True)
        self._folder.replace(layout.DESCRIPTION, as_json(content))
