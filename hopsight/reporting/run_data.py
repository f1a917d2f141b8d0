"""What the plots need from a run's data, which is read a chunk at a time so that memory stays flat."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import Refused
from ..records.data_files import StoredRows
from ..records.judging.innovations import normalised_innovations
from ..records.run import Run, storage_of
from ..util.arrays import Array
from ..util.reserved_names import PLANT
from .alarms import Alarms, read_alarms
from .binning import Bins, drawable

POINTS = 500  # of a curve that follows single steps
_MEANS = 125  # of a curve of mean squares, which needs a few steps in each to be calm


class NothingToDraw(Refused):
    """The run lacks what a plot shows. The page says so in the plot's place."""


@dataclass(frozen=True)
class Overview:
    """The whole run in bins, with a column per agent, except in `latency`, which has one for all.

    `error` sums over the states that have a truth. `expected` is the sum of std² over all states.
    """

    error: Bins
    expected: Bins
    innovations: Bins
    latency: Bins


class RunData:
    """A run as the plots read it.

    `agent` is the one in the foreground, and `why` says how it was chosen, if the user did not.
    """

    def __init__(
        self, run: Run, agent: str | None = None, states: list[int] | None = None, steps: range | None = None
    ) -> None:
        self.run = run
        self.stored = storage_of(run)
        self.description = self.stored.description
        self.agents: dict[str, dict[str, Any]] = run.summary["agents"]
        self.all_steps = self.stored.first_steps(run.steps)
        self.steps = self.all_steps if steps is None else steps
        self.states = states
        self.with_truth = [row for row, state in enumerate(run.states) if state in run.summary["truth_steps"]]
        self.agent, self.why = (agent, "") if agent is not None else self._worst_off()

    @property
    def has_partial_truth(self) -> bool:
        return 0 < len(self.with_truth) < len(self.run.states)

    def column(self, key: str) -> Array:
        """One of the summary's figures, for each agent."""
        return drawable([self.agents[name][key] for name in self.run.agents])

    def at(self, steps: Any) -> Any:
        """Where steps lie on a time axis: in seconds, which are steps if the plant has no period."""
        return np.multiply(steps, self.description.period)

    def require_steps(self) -> None:
        if not self.steps:
            raise NothingToDraw("The run has no steps, so there is nothing to draw.")

    def read(self, steps: range) -> Iterator[tuple[range, StoredRows]]:
        """Each chunk of the steps, with the plant's rows."""
        for chunk in self.stored.chunks(steps):
            yield chunk, self.stored.rows(PLANT, chunk)

    def bins(self, columns: int, most: int = POINTS) -> Bins:
        return Bins(self.steps, columns, most)

    @cached_property
    def alarms(self) -> Alarms:
        return read_alarms(self.run.folder, self.run.agents, self.steps)

    @cached_property
    def overview(self) -> Overview:
        self.require_steps()
        agents = len(self.run.agents)
        overview = Overview(
            error=self.bins(agents, _MEANS),
            expected=self.bins(agents, _MEANS),
            # A mean square of fewer than about ten innovations is far from 1 by chance alone.
            innovations=self.bins(agents, min(_MEANS, max(20, len(self.steps) // 10))),
            latency=self.bins(1),
        )
        for chunk, plant in self.read(self.steps):
            for column, name in enumerate(self.run.agents):
                rows = self.stored.rows(name, chunk)
                if self.with_truth:
                    errors = self.description.errors(rows["estimate"], plant["truth"])[:, self.with_truth]
                    overview.error.add(chunk.start, _squared(errors), column)
                if self.description.has_deviations:
                    overview.expected.add(chunk.start, _squared(rows["std"]), column)
                if self.description.agents[name].outputs:
                    innovations = normalised_innovations(self.description, name, plant, rows)
                    overview.innovations.add(chunk.start, innovations**2, column)
                if self.description.realtime:
                    overview.latency.add(chunk.start, rows["latency"], 0)
        return overview

    def _worst_off(self) -> tuple[str, str]:
        names = self.run.agents
        if len(names) == 1:
            return names[0], ""
        errors = self.column("mse")
        if np.isnan(errors).all():
            by_state = [drawable(list(self.agents[name]["rmse"].values())) for name in names]
            errors = np.array([np.sum(rmse**2) if rmse.size else np.nan for rmse in by_state])
        if not np.isnan(errors).all():
            return names[np.nanargmax(errors)], ", which has the largest error"

        def rank(name: str) -> tuple[bool, float, str]:
            """An agent that crashed for good has the fewest rows, and the least to show."""
            return self.stored.row_count(name) > self.run.steps // 2, self.agents[name]["limit_mse"], name

        return max(names, key=rank), ", which has the highest limit"


def _squared(rows: Array) -> Array:
    return np.einsum("ij,ij->i", rows, rows)[:, None]
