"""What a run folder holds. docs/run-folder.md describes it for users.

Each data file is rows of little-endian float64, one row per step from 0, and nothing else. So it can
only ever be cut short, and whatever is there can be read.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any

from ..network.faults import Span
from ..network.graph import Link
from ..util.arrays import Array
from ..util.reserved_names import PLANT
from ..util.serialization import keyed

FORMAT = 1
SUMMARY = "summary.json"
DESCRIPTION = "run.json"
SCENARIO = "scenario.yaml"
MATRICES = "matrices.npz"
EVENTS = "events.jsonl"
LOCK = ".lock"  # held by the process that writes the folder


def data_file(process: str) -> str:
    return f"data/{process}.f64"


def log_file(process: str) -> str:
    return f"logs/{process}.log"


@keyed(
    "host",
    "outputs",
    "C",
    "D",
    "y0",
    "noise",
    "spread",
    "own_source",
    "limit_mse",
    "predicted_mse",
    "sources",
    "outages",
)
@dataclass(frozen=True, eq=False)
class AgentFacts:
    """It reads y0 + C x + D (u − u0) + v. `noise` and `spread` are the variances of v and C (x − x̂)."""

    host: str
    outputs: tuple[str, ...]
    C: Array
    D: Array
    y0: Array
    noise: Array
    spread: Array
    own_source: bool
    limit_mse: float
    predicted_mse: float
    sources: dict[str, dict[str, Any]]
    outages: list[Span]


@keyed(
    "name",
    "method",
    "states",
    "period",
    "u0",
    "steps",
    "realtime",
    "live",
    "model_is_exact",
    "has_deviations",
    "agents",
    "plant_host",
    "links",
    "faults",
    "requirements",
    "warnings",
)
@dataclass(frozen=True, eq=False)
class Description:
    """All that it takes to read the data, with no need for the scenario or the files that it names."""

    name: str
    method: str
    states: tuple[str, ...]
    period: float
    u0: Array
    steps: int | None
    realtime: bool
    live: bool
    model_is_exact: bool
    has_deviations: bool
    agents: dict[str, AgentFacts]
    plant_host: str
    links: list[Link]
    faults: list[tuple[str, int, int]]
    requirements: dict[str, float]
    warnings: list[str]

    @cached_property
    def columns(self) -> dict[str, dict[str, slice]]:
        """For each process, the parts of its rows. A part that it does not have is empty."""
        n = len(self.states)
        fed = {f"y_{name}": len(agent.C) * (not agent.own_source) for name, agent in self.agents.items()}
        sizes = {PLANT: fed | {"inputs": len(self.u0), "truth": n}}
        for name, agent in self.agents.items():
            sizes[name] = {
                "estimate": n,
                "std": n * self.has_deviations,
                "output_std": len(agent.C) * self.has_deviations,
                f"y_{name}": len(agent.C) * agent.own_source,
                "latency": int(self.realtime),
            }
        return {process: _slices(parts) for process, parts in sizes.items()}

    @cached_property
    def widths(self) -> dict[str, int]:
        return {process: list(parts.values())[-1].stop for process, parts in self.columns.items()}


@keyed("description", "scenario", "matrices")
@dataclass(frozen=True, eq=False)
class RunMetadata:
    """What a run folder starts with. `scenario` is the resolved YAML, which refers to `matrices`."""

    description: Description
    scenario: str
    matrices: dict[str, Array]


def _slices(sizes: dict[str, int]) -> dict[str, slice]:
    ends = accumulate(sizes.values())
    return {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)}
