"""The data files of a run folder, read a chunk of steps at a time so that memory stays flat."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..models.inputs import held_inputs
from ..util.arrays import Array
from ..util.reserved_names import PLANT
from .layout import Description, data_file
from .row_layout import inputs_part

StoredRows = dict[str, Array]  # each part of a process's rows, with a row for each step
_NUMBERS_AT_ONCE = 2**16


def split_rows(description: Description, process: str, rows: Array) -> StoredRows:
    return {part: rows[:, columns] for part, columns in description.columns[process].items()}


class DataFiles:
    """The stored rows of every process. Steps are those of the run, also if the folder begins later."""

    def __init__(self, folder: Path, description: Description) -> None:
        self.folder = folder
        self.description = description
        self._held: dict[str, tuple[int, Array]] = {}  # each agent's measured inputs, before some step

    def size(self, process: str) -> int:
        """Of its file, in bytes."""
        try:
            return (self.folder / data_file(process)).stat().st_size
        except FileNotFoundError:
            return 0

    def row_count(self, process: str) -> int:
        return self.size(process) // (8 * self.description.widths[process])

    def step_count(self) -> int:
        """In lockstep a simulated plant runs ahead, and steps that no agent has reached do not count."""
        paced = self.description.is_paced
        return max(
            self.row_count(process) for process in self.description.widths if paced or process != PLANT
        )

    def first_steps(self, count: int) -> range:
        return range(self.description.first_step, self.description.first_step + count)

    def chunks(self, steps: range, width: int = 0) -> Iterator[range]:
        """Cuts the steps into chunks that are small for rows of any process, or of `width`."""
        length = max(16, _NUMBERS_AT_ONCE // max(width, *self.description.widths.values()))
        return (steps[start : start + length] for start in range(0, len(steps), length))

    def rows(self, process: str, steps: range) -> StoredRows:
        """What was never stored is NaN. The plant's inputs include those that agents measure."""
        rows = self._as_stored(process, steps)
        if process == PLANT and len(steps):
            for name, agent in self.description.agents.items():
                if agent.inputs and not self.description.model_is_exact:
                    rows["inputs"][:, agent.inputs] = self._measured(name, steps)
        return rows

    def _measured(self, name: str, steps: range) -> Array:
        """One that is missing keeps its last value, which may lie far back."""
        description = self.description
        start, last = self._held.get(name, (steps.stop, np.zeros(0)))
        if start > steps.start:
            start, last = description.first_step, description.u0[list(description.agents[name].inputs)]
        for chunk in (*self.chunks(range(start, steps.start)), steps):
            values = held_inputs(self._as_stored(description.holder(name), chunk)[inputs_part(name)], last)
            self._held[name] = (chunk.start, last)
            last = values[-1]
        return values

    def _as_stored(self, process: str, steps: range) -> StoredRows:
        width = self.description.widths[process]
        rows = np.full((len(steps), width), np.nan)
        first_row = steps.start - self.description.first_step
        count = min(len(steps), self.row_count(process) - first_row)
        if count > 0:
            path = self.folder / data_file(process)
            numbers = np.fromfile(path, "<f8", count * width, offset=8 * first_row * width)
            rows[:count] = numbers.reshape(count, width)
        return split_rows(self.description, process, rows)

    def part(self, process: str, part: str, steps: range) -> Array:
        columns = self.description.columns[process][part]
        result = np.empty((len(steps), columns.stop - columns.start))
        for chunk in self.chunks(steps):
            result[chunk.start - steps.start : chunk.stop - steps.start] = self.rows(process, chunk)[part]
        return result

    def has_std(self, steps: range) -> bool:
        """A user's method has room for a std in its rows, and may never fill it."""
        if not self.description.has_deviations or not steps:
            return self.description.has_deviations
        return any(
            not np.isnan(self.rows(name, chunk)["std"]).all()
            for chunk in self.chunks(steps)
            for name in self.description.agents
        )
