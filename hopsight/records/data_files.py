"""The data files of a run folder, read a stretch at a time so that memory stays flat."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..util.arrays import Array
from ..util.reserved_names import PLANT
from .layout import Description, data_file

_NUMBERS_AT_ONCE = 2**16


class DataFiles:
    def __init__(self, folder: Path, description: Description) -> None:
        self.folder, self.description = folder, description

    def length(self, process: str) -> int:
        """Its whole rows."""
        try:
            return (self.folder / data_file(process)).stat().st_size // (8 * self.description.widths[process])
        except FileNotFoundError:
            return 0

    def steps(self) -> int:
        """In lockstep a simulated plant runs ahead, and steps that no agent has reached do not count."""
        paced = self.description.realtime or self.description.live
        return max(self.length(process) for process in self.description.widths if paced or process != PLANT)

    def stretches(self, first: int, last: int, width: int = 0) -> Iterator[tuple[int, int]]:
        """Cuts the steps into stretches that are small for rows of any process, or of `width`."""
        length = max(16, _NUMBERS_AT_ONCE // max(width, *self.description.widths.values()))
        return ((start, min(start + length, last)) for start in range(first, last, length))

    def rows(self, process: str, first: int, last: int) -> dict[str, Array]:
        """Each part of the rows of these steps. What was never stored is NaN."""
        width = self.description.widths[process]
        rows = np.full((last - first, width), np.nan)
        if (count := min(last, self.length(process)) - first) > 0:
            path = self.folder / data_file(process)
            rows[:count] = np.fromfile(path, "<f8", count * width, offset=8 * first * width).reshape(
                count, width
            )
        return {part: rows[:, columns] for part, columns in self.description.columns[process].items()}

    def part(self, process: str, part: str, first: int, last: int) -> Array:
        columns = self.description.columns[process][part]
        result = np.empty((last - first, columns.stop - columns.start))
        for start, stop in self.stretches(first, last):
            result[start - first : stop - first] = self.rows(process, start, stop)[part]
        return result

    def holder(self, agent: str) -> str:
        """The process whose rows hold the agent's readings."""
        return agent if self.description.agents[agent].own_source else PLANT
