"""How many of each sensor's readings are missing, and whether it has fallen silent."""

from __future__ import annotations

import copy
from collections import Counter
from typing import Any

import numpy as np

from ...util.reserved_names import PLANT
from ..data_files import DataFiles
from ..row_layout import inputs_part, readings_part

_SILENT_SPACINGS = 10
_LATE_STEPS = 1024  # for so long, a live source may still fill a gap


class SensorGaps:
    """The steps in which one sensor gave any reading. It takes them in order."""

    def __init__(self, every: int, first_step: int) -> None:
        self._every = every
        self._first_step = first_step
        self._first: int | None = None
        self._last: int | None = None
        self._spacings: Counter[int] = Counter()
        self.alive = -1  # the newest step in which a camera is known to have worked, though it saw nothing

    def add(self, steps: np.ndarray) -> None:
        if not len(steps):
            return
        if self._last is None:
            self._first = int(steps[0])
        spacings = np.diff(steps) if self._last is None else np.diff(steps, prepend=self._last)
        values, counts = np.unique(spacings, return_counts=True)
        self._spacings.update(dict(zip(values.tolist(), counts.tolist(), strict=True)))
        self._last = int(steps[-1])

    def share(self, end: int) -> float | None:
        """Of the steps before `end` that `every` plans. A slow sensor may keep its own phase, and jitter."""
        every = self._every
        planned = len(range(self._first_step, end, every))
        if not planned:
            return None
        if self._first is None or self._last is None:
            return 1.0
        between = sum(max(round(spacing / every) - 1, 0) * count for spacing, count in self._spacings.items())
        outside = (self._first - self._first_step) // every + max(end - 1 - self._last, 0) // every
        return min((between + outside) / planned, 1.0)

    def silent_since(self, end: int) -> int | None:
        """The step from which it has given nothing, if that is too long ago to be one of its usual gaps."""
        since = max(self._first_step if self._last is None else self._last + 1, self.alive + 1)
        longest = max(self._spacings, default=0) - 1
        quiet = end - since
        return since if quiet >= _SILENT_SPACINGS * self._usual_spacing() and quiet > longest else None

    def _usual_spacing(self) -> int:
        """The median."""
        left = self._spacings.total() / 2
        for spacing in sorted(self._spacings):
            left -= self._spacings[spacing]
            if left <= 0:
                return max(spacing, self._every)
        return self._every


class GapCount:
    """The gaps of all sensors in a folder. As the folder grows, only its newer rows are read."""

    def __init__(self, stored: DataFiles) -> None:
        self._stored = stored
        description = stored.description
        self._next_step = description.first_step
        self._settled = {
            name: SensorGaps(agent.every, description.first_step)
            for name, agent in description.agents.items()
            if len(agent.C)
        }

    def write_into(self, summary: dict[str, Any]) -> None:
        """Each sensor is judged up to the summary's last step. While it runs, rows may be on their way."""
        description = self._stored.description
        end = description.first_step + summary["steps"]
        entries = {PLANT: summary["plant"]} | summary["agents"]
        ends = dict.fromkeys(map(description.holder, self._settled), end)
        for holder in ends:
            if summary["status"] != "completed" and entries[holder]["state"] == "up":
                ends[holder] = min(end, description.first_step + self._stored.row_count(holder))
        settled = max(self._next_step, min(ends.values(), default=end) - _LATE_STEPS)
        self._read(self._settled, range(self._next_step, settled))
        self._next_step = settled
        sensors = copy.deepcopy(self._settled)
        self._read(sensors, range(settled, end))
        for name, gaps in sensors.items():
            until = ends[description.holder(name)]
            entries[name] |= {"gap_share": gaps.share(until), "silent_since": gaps.silent_since(until)}

    def _read(self, sensors: dict[str, SensorGaps], steps: range) -> None:
        stored = self._stored
        for chunk in stored.chunks(steps):
            plant = stored.rows(PLANT, chunk)
            for name, gaps in sensors.items():
                rows = plant if stored.description.holder(name) == PLANT else stored.rows(name, chunk)
                gaps.add(chunk.start + np.flatnonzero(~np.isnan(rows[readings_part(name)]).all(axis=1)))
                if stored.description.agents[name].function.is_sparse:
                    # A simulated one cannot fail by itself, and a source that gives inputs is still there.
                    works = ~np.isnan(rows[inputs_part(name)]).all(axis=1) | stored.description.model_is_exact
                    gaps.alive = int(np.max(chunk.start + np.flatnonzero(works), initial=gaps.alive))
