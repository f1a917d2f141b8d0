"""A stored run, as arrays."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ..util.arrays import Array
from ..util.extras import require
from ..util.html_table import html_table
from ..util.reserved_names import PLANT
from .data_files import DataFiles
from .events import Event, read_events
from .export import export_run, table_columns, table_rows
from .folder import at_home
from .judging.requirements import explain
from .losses import shortfalls, state_notes
from .overview import agent_figures, joined, scoring_notes, state_figures, status_line
from .summary import Summary


class Run:
    """A stored run: its summary, and its data as arrays that are read when they are first used.

    `run`, `simulate` and `open_run` return one. Row i of every array is step `first_step` + i, and what
    is unknown is NaN. A notebook displays it as a table.

    Attributes
    ----------
    folder : Path
        Where it is stored.
    status : str
        One of running, completed, interrupted and failed.
    summary : dict
        The content of summary.json.
    steps, first_step : int
        How many steps it holds, and which is the first. That is 0, unless the recording began later.
    agents, states : list of str
        The names, in the order of the arrays.
    estimate_kind : str
        With "predicted", the estimate of step k is x̂(k|k−1). With "filtered" it is x̂(k|k).
    time : (steps,) array
        Seconds from step 0.
    estimates : (agents, steps, states) array
    std : (agents, steps, states) array or None
        The standard deviations of the estimates' errors, if the method keeps a covariance.
    truth : (steps, states) array
    inputs : (steps, inputs) array
    readings : dict of (steps, outputs) arrays
        By agent.
    events : list of dict
        What the processes noticed, each with its `process`, `step`, `level`, `kind`, `time` and `text`.
    unmet : list of str
        A sentence for each of the scenario's requirements that the run does not meet.
    damage : list of str
        A sentence for each of its files that is damaged.

    Examples
    --------
    >>> run = hopsight.simulate("line3")
    >>> run.agents, run.estimates.shape
    (['a1', 'a2', 'a3'], (3, 500, 4))
    >>> errors = run.estimates[0, 250:] - run.truth[250:]
    >>> bool(np.isclose(np.mean(np.sum(errors**2, axis=1)), run.summary["agents"]["a1"]["mse"]))
    True
    """

    def __init__(self, stored: DataFiles, summary: Summary, damage: Sequence[str] = ()) -> None:
        self.folder = stored.folder
        self.summary = summary
        self.status: str = summary["status"]
        self.steps: int = summary["steps"]
        self.first_step = stored.description.first_step
        self.agents = list(stored.description.agents)
        self.states = list(stored.description.states)
        self.estimate_kind = stored.description.estimate
        self.damage = list(damage)
        self._stored = stored
        self._steps = stored.first_steps(self.steps)

    def __repr__(self) -> str:
        return f"<Run {self.folder}: {self.status}, {self.steps:,} steps, {len(self.agents)} agents>"

    def _repr_html_(self) -> str:
        description = self._stored.description
        state = [*shortfalls(self.summary, description), *state_notes(self.summary, description)]
        requirements = map(explain, self.summary["requirements"])
        figures = joined(agent_figures(self.summary), state_figures(self.summary))
        return html_table(
            figures.headings,
            figures.rows,
            caption=f"{description.name}. {status_line(self.summary, description)}",
            notes=[*state, *scoring_notes(self.summary, description), *requirements, *self.damage],
            words=figures.words,
        )

    @property
    def time(self) -> Array:
        return np.arange(self._steps.start, self._steps.stop, dtype=float) * self._stored.description.period

    @cached_property
    def estimates(self) -> Array:
        return self._of_all_agents("estimate")

    @cached_property
    def std(self) -> Array | None:
        return self._of_all_agents("std") if self._stored.has_std(self._steps) else None

    @cached_property
    def truth(self) -> Array:
        return self._stored.part(PLANT, "truth", self._steps)

    @cached_property
    def inputs(self) -> Array:
        """As they were really applied."""
        return self._stored.part(PLANT, "inputs", self._steps)

    @cached_property
    def readings(self) -> dict[str, Array]:
        holder = self._stored.description.holder
        return {name: self._stored.part(holder(name), f"y_{name}", self._steps) for name in self.agents}

    @cached_property
    def events(self) -> list[Event]:
        return list(read_events(self.folder))

    @property
    def unmet(self) -> list[str]:
        return [explain(verdict) for verdict in self.summary["requirements"] if not verdict["met"]]

    def to_frame(self) -> Any:
        """The run as a pandas frame, with the step as its index and the columns of an exported CSV file."""
        pandas = require("pandas", "pandas", "A data frame")
        index = pandas.RangeIndex(self._steps.start, self._steps.stop, name="step")
        with_std = self._stored.has_std(self._steps)
        rows = table_rows(self._stored, self._steps, with_std)
        columns = table_columns(self._stored.description, with_std)
        return pandas.DataFrame(rows[:, 1:], index, columns[1:])

    def export(self, file: str | PathLike[str]) -> None:
        """Writes the run as .npz, .csv, .parquet or .mat, by the ending of `file`."""
        export_run(self._stored, self._steps, at_home(Path(file)))

    def _of_all_agents(self, part: str) -> Array:
        result = np.empty((len(self.agents), self.steps, len(self.states)))
        for index, name in enumerate(self.agents):
            result[index] = self._stored.part(name, part, self._steps)
        return result


def storage_of(run: Run) -> DataFiles:
    """For our own programs, which read a long run a chunk at a time. It is no part of the public API."""
    return run._stored
