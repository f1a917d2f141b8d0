"""What a run's data says of it: errors, innovations and deadlines."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...health.prediction_scale import OUTLIER_DEVIATIONS
from ...util.arrays import Array
from ...util.reserved_names import PLANT
from ..data_files import DataFiles, StoredRows
from ..layout import Description
from .innovations import normalised_innovations, readings_of
from .outliers import OutlierCount

_LATENCY_EDGES = np.geomspace(1e-6, 1e4, 1001)  # 2.3% apart
_LARGEST = float(np.finfo(float).max)  # JSON has no infinity


class OutputStatistics(NamedTuple):
    """One output's normalised innovations in the second half of a run. With no samples, all is 0."""

    samples: int
    mean_square: float
    mean: float
    correlation: float  # of each innovation with the one before it
    outliers: int  # how many are outliers
    inlier_mean_square: float  # of the others
    constant: bool  # whether the reading never changed


class AgentStatistics(NamedTuple):
    """One agent's errors in the second half of a run. `rmse` has the states whose truth is known there."""

    mse: float | None
    rmse: dict[str, float | None]
    outputs: list[OutputStatistics]
    outliers: int  # in the whole run
    episodes: int  # of its alarm, likewise

    @property
    def innovations(self) -> list[float | None]:
        return [output.mean_square if output.samples else None for output in self.outputs]


@dataclass(frozen=True)
class Statistics:
    """All that is measured of a run."""

    steps: range
    agents: dict[str, AgentStatistics]
    truth_steps: dict[str, int]  # for each state with a truth anywhere, its steps in the second half
    inputs_are_zero: bool
    missed: int
    latency: dict[str, float] | None


def second_half(steps: range) -> range:
    return steps[len(steps) // 2 :]


def measure(stored: DataFiles, steps: range) -> Statistics:
    description = stored.description
    agents = {name: _AgentSums(description, name) for name in description.agents}
    deadlines = _Deadlines(description.period)
    scored = second_half(steps)
    has_truth = np.zeros(len(description.states), bool)
    truth_steps = np.zeros(len(description.states), int)
    any_input = False
    with np.errstate(all="ignore"):
        for chunk in (*stored.chunks(range(steps.start, scored.start)), *stored.chunks(scored)):
            plant = stored.rows(PLANT, chunk)
            known = ~np.isnan(plant["truth"])
            has_truth |= known.any(axis=0)
            any_input |= bool(np.any(np.abs(plant["inputs"]) > 0))
            if chunk.start in scored:
                truth_steps += known.sum(axis=0)
            latencies = []
            for name, sums in agents.items():
                rows = stored.rows(name, chunk)
                sums.add(chunk, plant, rows, scored=chunk.start in scored)
                latencies.append(rows["latency"].copy())
            deadlines.add(np.hstack(latencies))
        return Statistics(
            steps=steps,
            agents={name: sums.result(truth_steps > 0) for name, sums in agents.items()},
            truth_steps={description.states[i]: int(truth_steps[i]) for i in np.flatnonzero(has_truth)},
            inputs_are_zero=len(description.u0) > 0 and not any_input,
            missed=deadlines.missed,
            latency=deadlines.latency(),
        )


class _Mean:
    """The mean of each column, leaving out NaN."""

    def __init__(self, columns: int) -> None:
        self._total = np.zeros(columns)
        self._count = np.zeros(columns, int)

    def add(self, rows: Array) -> None:
        self._total += np.nansum(rows, axis=0)
        self._count += np.sum(~np.isnan(rows), axis=0)

    def result(self) -> list[float | None]:
        sums = zip(np.nan_to_num(self._total).tolist(), self._count.tolist(), strict=True)
        return [total / count if count else None for total, count in sums]


class _AgentSums:
    """What is added up for one agent, chunk by chunk."""

    def __init__(self, description: Description, name: str) -> None:
        self._description = description
        self._name = name
        self._error = _Mean(1)
        self._error_by_state = _Mean(len(description.states))
        self._outputs = [_OutputSums() for _ in description.agents[name].C]
        self._outliers = OutlierCount(description, name)

    def add(self, steps: range, plant: StoredRows, rows: StoredRows, scored: bool) -> None:
        self._outliers.add(steps, plant, rows)
        if not scored:
            return
        innovations = normalised_innovations(self._description, self._name, plant, rows)
        squares = self._description.errors(rows["estimate"], plant["truth"]) ** 2
        self._error.add(np.sum(squares, axis=1, keepdims=True))
        self._error_by_state.add(squares)
        readings = readings_of(self._description, self._name, plant, rows)
        for column, sums in enumerate(self._outputs):
            sums.add(innovations[:, column], readings[:, column])

    def result(self, has_truth: np.ndarray) -> AgentStatistics:
        by_state = zip(self._description.states, self._error_by_state.result(), has_truth, strict=True)
        rmse = {state: None if mean is None else mean**0.5 for state, mean, known in by_state if known}
        outputs = [sums.result() for sums in self._outputs]
        return AgentStatistics(
            self._error.result()[0], rmse, outputs, self._outliers.total, self._outliers.episodes
        )


class _OutputSums:
    """What is added up for one output, chunk by chunk."""

    def __init__(self) -> None:
        self._count = 0
        self._total = 0.0
        self._squares = 0.0
        self._products = 0.0
        self._previous = 0.0
        self._outliers = 0
        self._inlier_squares = 0.0
        self._lowest = np.inf
        self._highest = -np.inf

    def add(self, innovations: Array, readings: Array) -> None:
        known = ~np.isnan(innovations)
        values = innovations[known]
        if not values.size:
            return
        inliers = values[np.abs(values) <= OUTLIER_DEVIATIONS]
        self._count += len(values)
        self._total += values.sum()
        self._squares += np.sum(values**2)
        self._products += self._previous * values[0] + np.sum(values[:-1] * values[1:])
        self._previous = values[-1]
        self._outliers += len(values) - len(inliers)
        self._inlier_squares += np.sum(inliers**2)
        self._lowest = min(self._lowest, readings[known].min())
        self._highest = max(self._highest, readings[known].max())

    def result(self) -> OutputStatistics:
        count = max(self._count, 1)
        return OutputStatistics(
            samples=self._count,
            mean_square=min(float(self._squares), _LARGEST) / count,
            mean=float(self._total) / count,
            correlation=float(self._products / self._squares) if self._squares else 0.0,
            outliers=self._outliers,
            inlier_mean_square=float(self._inlier_squares) / max(self._count - self._outliers, 1),
            constant=bool(self._lowest == self._highest),
        )


class _Deadlines:
    """The steps that any agent finished late, and a histogram of the latencies."""

    def __init__(self, period: float) -> None:
        self.missed = 0
        self._period = period
        self._histogram = np.zeros(len(_LATENCY_EDGES) - 1)

    def add(self, latencies: Array) -> None:
        """A row for each step, and in real time a column for each agent."""
        self.missed += int(np.any(latencies > self._period, axis=1).sum())
        known = latencies[~np.isnan(latencies)]
        if known.size:
            self._histogram += np.histogram(known.clip(*_LATENCY_EDGES[[0, -1]]), _LATENCY_EDGES)[0]

    def latency(self) -> dict[str, float] | None:
        if not self._histogram.any():
            return None
        places = np.searchsorted(np.cumsum(self._histogram), np.array([0.5, 0.99]) * self._histogram.sum())
        median, p99 = (float(f"{edge:.3g}") for edge in _LATENCY_EDGES[places + 1])
        return {"median": median, "p99": p99}
