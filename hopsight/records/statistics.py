"""What a run's data says of it: errors, innovations and deadlines."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..models.range_bearing import wrapped
from ..util.arrays import Array
from ..util.reserved_names import PLANT
from .data_files import DataFiles
from .layout import AgentFacts

_LATENCY_EDGES = np.geomspace(1e-6, 1e4, 1001)  # 2.3% apart


@dataclass(frozen=True)
class Statistics:
    """`mse` and `innovations` are means over the second half. Each innovation has its `samples`."""

    mse: dict[str, float | None]
    innovations: dict[str, list[float | None]]
    samples: dict[str, list[int]]
    missed: int
    latency: dict[str, float] | None


class _Mean:
    """Of each column, leaving out NaN."""

    def __init__(self, columns: int) -> None:
        self._total, self.count = np.zeros(columns), np.zeros(columns, int)

    def add(self, rows: Array) -> None:
        self._total += np.nansum(rows, axis=0)
        self.count += np.sum(~np.isnan(rows), axis=0)

    def result(self) -> list[float | None]:
        totals = np.nan_to_num(self._total).tolist()  # JSON has no infinity
        return [
            total / count if count else None for total, count in zip(totals, self.count.tolist(), strict=True)
        ]


def measure(stored: DataFiles, steps: int) -> Statistics:
    description = stored.description
    errors = {name: _Mean(1) for name in description.agents}
    innovations = {name: _Mean(len(agent.C)) for name, agent in description.agents.items()}
    with np.errstate(all="ignore"):
        for first, last in stored.stretches(steps // 2, steps):
            plant = stored.rows(PLANT, first, last)
            for name, agent in description.agents.items():
                rows = stored.rows(name, first, last)
                errors[name].add(np.sum((plant["truth"] - rows["estimate"]) ** 2, axis=1, keepdims=True))
                y = (rows if agent.own_source else plant)[f"y_{name}"]
                innovations[name].add(
                    normalised_innovations(agent, y, plant["inputs"] - description.u0, rows) ** 2
                )
    missed, latency = _deadlines(stored, steps) if description.realtime else (0, None)
    return Statistics(
        {name: mean.result()[0] for name, mean in errors.items()},
        {name: mean.result() for name, mean in innovations.items()},
        {name: mean.count.tolist() for name, mean in innovations.items()},
        missed,
        latency,
    )


def normalised_innovations(agent: AgentFacts, y: Array, u: Array, rows: dict[str, Array]) -> Array:
    """Each reading less its prediction, over the standard deviation that the model gives that difference."""
    predicted = rows["output_prediction"] if rows["output_prediction"].size else rows["estimate"] @ agent.C.T
    variance = rows["output_std"] ** 2 if rows["output_std"].size else agent.prediction_variance
    innovations = wrapped((y - agent.y0 - predicted - u @ agent.D.T).T, agent.anchored).T
    return innovations / np.sqrt(variance + agent.noise_variance)


def _deadlines(stored: DataFiles, steps: int) -> tuple[int, dict[str, float] | None]:
    missed, histogram = 0, np.zeros(len(_LATENCY_EDGES) - 1)
    for first, last in stored.stretches(0, steps):
        late = np.zeros(last - first, bool)
        for name in stored.description.agents:
            latency = stored.rows(name, first, last)["latency"][:, 0]
            late |= latency > stored.description.period
            histogram += np.histogram(latency.clip(_LATENCY_EDGES[0], _LATENCY_EDGES[-1]), _LATENCY_EDGES)[0]
        missed += int(late.sum())
    if not histogram.any():
        return missed, None
    places = np.searchsorted(np.cumsum(histogram), np.array([0.5, 0.99]) * histogram.sum())
    median, worst = (float(f"{edge:.3g}") for edge in _LATENCY_EDGES[places + 1])
    return missed, {"median": median, "p99": worst}
