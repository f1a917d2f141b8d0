"""What a run folder holds. docs/run-folder.md describes it for users.

Each data file is rows of little-endian float64, one row per step from the first, and nothing else. So it
can only ever be cut short, and whatever is there can be read.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated, Any, NamedTuple

from ..models.angles import state_errors
from ..models.nonlinear.output import NonlinearOutput
from ..models.sensor import OutputFunction
from ..models.sensor_form import SensorForm, output_function
from ..network.faults import Span
from ..network.graph import Link
from ..util.arrays import Array
from ..util.reserved_names import PLANT
from ..util.serialization import Key, format_needed, keyed
from .row_layout import RowLayout, agent_row, plant_row

SUMMARY = "summary.json"
DESCRIPTION = "run.json"
SCENARIO = "scenario.yaml"
MATRICES = "matrices.npz"
CODE = "code"  # the folder with the files of the scenario's functions
EVENTS = "events.jsonl"
SMOOTHED = "smoothed.npy"  # left by `smooth`, for the report
REPORT = "report.html"
LOCK = ".lock"  # held by the process that writes the folder
RESERVE = ".reserve"  # given up when the disk is full, so that the summary can say so

ESTIMATE_NAMES = {"predicted": "one-step prediction x̂(k|k−1)", "filtered": "filtered estimate x̂(k|k)"}


def data_file(process: str) -> str:
    return f"data/{process}.f64"


def log_file(process: str) -> str:
    return f"logs/{process}.log"


class ScriptedFault(NamedTuple):
    """A fault of the scenario, from step `first` until step `last`, which it leaves out."""

    label: str
    first: int
    last: int


@keyed
@dataclass(frozen=True, eq=False)
class AgentFacts:
    """One agent's sensor, and what `check` said of the agent.

    It reads y0 + C x + D (u − u0) + v, but for its `nonlinear` outputs. The variances are those of v, and
    of C (x − x̂) for the steady prediction x̂.
    """

    host: Annotated[str, Key("host")]
    outputs: Annotated[tuple[str, ...], Key("outputs")]
    C: Annotated[Array, Key("C")]
    D: Annotated[Array, Key("D")]
    y0: Annotated[Array, Key("y0")]
    noise_variance: Annotated[Array, Key("noise")]
    prediction_variance: Annotated[Array, Key("spread")]
    own_source: Annotated[bool, Key("own_source")]
    limit_mse: Annotated[float, Key("limit_mse")]
    predicted_mse: Annotated[float | None, Key("predicted_mse")]
    sources: Annotated[dict[str, dict[str, Any]], Key("sources")]
    outages: Annotated[list[Span], Key("outages")]
    every: Annotated[int, Key("every", since=2)] = 1
    nonlinear: Annotated[tuple[NonlinearOutput, ...], Key("anchored", since=2)] = ()
    form: Annotated[SensorForm | None, Key("form", since=3)] = None
    inputs: Annotated[tuple[int, ...], Key("inputs", since=3)] = ()  # those that it measures, by index in u

    @cached_property
    def function(self) -> OutputFunction:
        """A reader of a run takes only its `difference`, and so never runs a user's function."""
        return output_function(self.C, self.nonlinear, self.form)

    @property
    def width(self) -> int:
        """Its readings and its measured inputs."""
        return len(self.C) + len(self.inputs)


@keyed
@dataclass(frozen=True, eq=False)
class Description:
    """run.json: all that it takes to read the data, with no need for the scenario or the files it names."""

    name: Annotated[str, Key("name")]
    method: Annotated[str, Key("method")]
    states: Annotated[tuple[str, ...], Key("states")]
    period: Annotated[float, Key("period")]
    u0: Annotated[Array, Key("u0")]
    steps: Annotated[int | None, Key("steps")]
    realtime: Annotated[bool, Key("realtime")]
    live: Annotated[bool, Key("live")]
    model_is_exact: Annotated[bool, Key("model_is_exact")]
    has_deviations: Annotated[bool, Key("has_deviations")]
    agents: Annotated[dict[str, AgentFacts], Key("agents")]
    plant_host: Annotated[str, Key("plant_host")]
    links: Annotated[list[Link], Key("links")]
    faults: Annotated[list[tuple[str, int, int]], Key("faults")]
    requirements: Annotated[dict[str, float], Key("requirements")]
    warnings: Annotated[list[str], Key("warnings")]
    estimate: Annotated[str, Key("estimate", since=2)] = "predicted"
    # The two states that a map shows, if a sensor locates a position.
    plane: Annotated[tuple[int, int] | None, Key("plane", since=2)] = None
    gate: Annotated[float | None, Key("gate", since=2)] = None
    first_step: Annotated[int, Key("first_step", since=2)] = 0  # the step of row 0
    angles: Annotated[tuple[int, ...], Key("angles", since=3)] = ()  # among the states

    # Those that an earlier release would misjudge. `max_rmse` may have a bound for each state.
    newer_requirements: Annotated[dict[str, Any], Key("newer_requirements", since=3)] = field(
        default_factory=dict
    )

    @property
    def all_requirements(self) -> dict[str, Any]:
        return self.requirements | self.newer_requirements

    def errors(self, estimates: Array, truth: Array) -> Array:
        """With a row per step. Those of angles are taken round the circle."""
        return state_errors(estimates, truth, self.angles)

    @property
    def filtered(self) -> bool:
        """Whether the rows hold x̂(k|k), and not x̂(k|k−1)."""
        return self.estimate == "filtered"

    @property
    def estimate_name(self) -> str:
        """What the rows hold, for a title."""
        return ESTIMATE_NAMES[self.estimate]

    @property
    def is_paced(self) -> bool:
        """Whether a clock or a rig sets the pace. Otherwise the plant runs ahead of the agents."""
        return self.realtime or self.live

    @property
    def has_period(self) -> bool:
        """Whether a time in seconds says more than the step does."""
        return self.period != 1 or self.realtime

    @cached_property
    def faults_in_order(self) -> list[ScriptedFault]:
        return sorted((ScriptedFault(*fault) for fault in self.faults), key=lambda fault: fault.first)

    @cached_property
    def format(self) -> int:
        """The oldest format that holds this run, so that as many releases as possible can open it."""
        return format_needed(self)

    @cached_property
    def columns(self) -> dict[str, dict[str, slice]]:
        """For each process, the parts of its rows. A part that it does not have is empty."""
        return {process: row.columns for process, row in self._rows.items()}

    @cached_property
    def widths(self) -> dict[str, int]:
        return {process: row.width for process, row in self._rows.items()}

    def holder(self, agent: str) -> str:
        """The process whose rows hold the agent's readings."""
        return agent if self.agents[agent].own_source else PLANT

    @cached_property
    def _rows(self) -> dict[str, RowLayout]:
        n = len(self.states)
        fed = {name: 0 if agent.own_source else agent.width for name, agent in self.agents.items()}
        measured = {name: len(agent.inputs) for name, agent in self.agents.items() if fed[name]}
        rows = {PLANT: plant_row(fed, len(self.u0), n, measured)}
        for name, agent in self.agents.items():
            rows[name] = agent_row(
                name,
                n,
                len(agent.C),
                has_deviations=self.has_deviations,
                filtered=self.filtered,
                is_linear=agent.function.is_linear,
                has_map=self.plane is not None,
                own_source=agent.own_source,
                timed=self.realtime,
                inputs=len(agent.inputs),
            )
        return rows


@keyed
@dataclass(frozen=True, eq=False)
class RunMetadata:
    """What a run folder starts with. `scenario` is the resolved YAML, which refers to `matrices`."""

    description: Annotated[Description, Key("description")]
    scenario: Annotated[str, Key("scenario")]
    matrices: Annotated[dict[str, Array], Key("matrices")]
    # The keys that the description's warnings blame. It is None if there are no warnings.
    suspects: Annotated[list[str] | None, Key("suspects", since=3)] = None
    code: Annotated[dict[str, bytes], Key("code", since=3)] = field(
        default_factory=dict
    )  # by path in the folder
    # The periods by which the plant takes each step after it is due.
    lag: Annotated[float, Key("lag", since=3)] = 0.0
