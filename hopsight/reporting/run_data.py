"""What the plots need from a run's data, which is read a stretch at a time so that memory stays flat."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import Refused
from ..records.reader import Run, storage_of
from ..records.statistics import normalised_innovations
from ..util.arrays import Array
from ..util.reserved_names import PLANT
from .binning import Stretches, drawable

POINTS = 500  # of a curve that follows single steps
_MEANS = 125  # of a curve of mean squares, which needs a few steps in each to be calm

Rows = dict[str, Array]


class NothingToDraw(Refused):
    """The run lacks what a plot shows. The page says so in the plot's place."""


@dataclass(frozen=True)
class Overview:
    """A column per agent, except in `latency`, which has one for all. `expected` is the sum of std²."""

    error: Stretches
    expected: Stretches
    innovations: Stretches
    latency: Stretches


class RunData:
    """`agent` is the one in the foreground, and `why` says how it was chosen, if the user did not."""

    def __init__(
        self, run: Run, agent: str | None = None, states: list[int] | None = None, steps: range | None = None
    ) -> None:
        self.run, self.stored = run, storage_of(run)
        self.description = self.stored.description
        self.processes: dict[str, dict[str, Any]] = run.summary["agents"]
        self.steps = range(run.steps) if steps is None else steps
        self.states = states
        self.agent, self.why = (agent, "") if agent is not None else self._worst_off()

    def column(self, key: str) -> Array:
        """One of the summary's figures, for each agent."""
        return drawable([self.processes[name][key] for name in self.run.agents])

    def require_steps(self) -> None:
        if not self.steps:
            raise NothingToDraw("The run has no steps, so there is nothing to draw.")

    def read(self, steps: range) -> Iterator[tuple[int, int, Rows]]:
        """The first step, the end and the plant's rows of each stretch."""
        for first, last in self.stored.stretches(steps.start, steps.stop):
            yield first, last, self.stored.rows(PLANT, first, last)

    def summed(self, columns: int, most: int = POINTS) -> Stretches:
        return Stretches(self.steps, columns, most)

    def innovations(self, name: str, plant: Rows, rows: Rows) -> Array:
        agent = self.description.agents[name]
        y = (rows if agent.own_source else plant)[f"y_{name}"]
        return normalised_innovations(agent, y, plant["inputs"] - self.description.u0, rows)

    @cached_property
    def overview(self) -> Overview:
        self.require_steps()
        agents = len(self.run.agents)
        error, expected = self.summed(agents, _MEANS), self.summed(agents, _MEANS)
        # A mean square of fewer than about ten innovations is far from 1 by chance alone.
        innovations = self.summed(agents, min(_MEANS, max(20, len(self.steps) // 10)))
        latency = self.summed(1)
        for first, last, plant in self.read(self.steps):
            for column, name in enumerate(self.run.agents):
                rows = self.stored.rows(name, first, last)
                error.add(first, _squared(plant["truth"] - rows["estimate"]), column)
                if self.description.has_deviations:
                    expected.add(first, _squared(rows["std"]), column)
                if self.description.agents[name].outputs:
                    innovations.add(first, self.innovations(name, plant, rows) ** 2, column)
                if self.description.realtime:
                    latency.add(first, rows["latency"], 0)
        return Overview(error, expected, innovations, latency)

    def _worst_off(self) -> tuple[str, str]:
        if len(self.run.agents) == 1:
            return self.run.agents[0], ""
        errors = self.column("mse")
        if not np.isnan(errors).all():
            return self.run.agents[np.nanargmax(errors)], ", which has the largest error"
        # An agent that crashed for good has the fewest rows, and the least to show.
        _, _, name = max(
            (self.stored.length(name) > self.run.steps // 2, self.processes[name]["limit_mse"], name)
            for name in self.run.agents
        )
        return name, ", which has the highest limit"


def _squared(rows: Array) -> Array:
    return np.einsum("ij,ij->i", rows, rows)[:, None]
