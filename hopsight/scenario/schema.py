"""The keys of a scenario. The descriptions are also what an editor shows, through the JSON Schema.

Methods declare their own for observer_schema.py, and sources, outputs and sensors for declared_schema.py.
"""

from __future__ import annotations

from numbers import Real
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, WithJsonSchema

from .declared_schema import NonlinearSensors, OutputSection, SourceSection, TruthValue
from .fields import (
    Bounds,
    Count,
    Length,
    Links,
    Matrix,
    Name,
    Names,
    Number,
    Port,
    Positive,
    Range,
    Section,
    Share,
    key,
)
from .observer_schema import Observer

Function = Annotated[Any, WithJsonSchema({"type": "string"})]  # from Python, also the function itself


class SineSection(Section):
    """A wave in the input."""

    amplitude: Matrix = key("A vector", ...)
    hertz: Matrix = key("A vector", ...)
    phase: Matrix = key("A vector, in radians", 0)


class LimitsSection(Section):
    """The bounds of the input."""

    low: Matrix = key("The least input, in real units")
    high: Matrix = key("The greatest input, in real units")


class InputSection(Section):
    """The known input of the plant."""

    constant: Matrix = key("A vector")
    sine: SineSection | None = key("amplitude × sin(2π × hertz × t + phase)")
    file: Matrix = key("A matrix with one row per step")
    feedback: Matrix = key("F, which adds F x̂(k)")
    agent: Name | None = key("The agent whose estimate is fed back", alias="from")
    limits: LimitsSection | None = key("Bounds on what is applied")
    safe: Matrix = key("What is applied when estimates stop, and at the end. In real units; by default u0")
    hold: Count = key("Steps for which the last estimate is used before the safe input", 3)
    blind: Length | None = key("The safe input is applied once needed readings are missing for so many steps")


class ActualSection(Section):
    """The simulated plant's differences from the model."""

    A: Matrix = key("In place of plant.A")
    B: Matrix = key("In place of plant.B")
    Q: Matrix = key("In place of plant.Q")
    f: Function = key("In place of plant.f")
    parameters: dict[Name, Any] | None = key("In place of these entries of plant.parameters")


class PlantSection(Section):
    """The plant, and where its readings come from."""

    time: Literal["discrete", "continuous"] = key("A continuous plant is sampled with a hold", "discrete")
    period: Positive | None = key("Seconds per step. By default 1; required if continuous")
    A: Matrix = key("The dynamics, unless f gives them")
    B: Matrix = key("The matrix of the known input")
    f: Function = key("In place of A and B, FILE.py:NAME: f(x, u, p) gives x(k+1), or dx/dt if continuous")
    h: Function = key("In place of C and D, FILE.py:NAME: h(x, u, p) gives outputs that agents may pick from")
    parameters: dict[Name, Any] | None = key("The dict p of f and of every h: numbers and arrays")
    C: Matrix = key("Outputs that agents may pick from")
    D: Matrix = key("The input's direct share in the outputs")
    G: Matrix = key("Process noise is G w. By default the identity")
    Q: Matrix = key("The covariance of w, or its intensity if continuous", ...)
    y0: Matrix = key("The real outputs when the model's are zero")
    u0: Matrix = key("The real inputs when the model's are zero")
    actual: ActualSection | None = key("The simulated plant, where it differs from the model")
    noise: Literal["gaussian", "uniform", "none"] = key("The noise of the simulated plant", "gaussian")
    x0: Matrix = key("The mean of the true initial state", 0)
    P0: Matrix = key("The covariance of the true initial state", 0)
    states: Names | None = key("Names. By default x1, x2…")
    outputs: Names | None = key("Names. By default y1, y2…")
    inputs: Names | None = key("Names. By default input_1, input_2…")
    angles: Names | None = key("The states that are angles in radians")
    input: InputSection | None = key("The input: u0 plus the sum of these parts")
    source: SourceSection = Field(default_factory=SourceSection, description="Where readings come from")
    truth: TruthValue = key("A table of the true state, with its own times: FILE, or {file, columns, rename}")
    host: Name | None = key("A key of hosts")


class AgentSection(NonlinearSensors):
    """One agent, with its sensor if it has one."""

    measures: Names | None = key("Names of states or outputs")
    C: Matrix = key("Its own output matrix")
    h: Function = key("In place of measures or C, FILE.py:NAME: h(x, u, p) gives its readings")
    parameters: dict[Name, Any] | None = key("Added to plant.parameters for its h")
    outputs: Names | None = key("The names of what its h or C gives. By default NAME, or NAME.1, NAME.2…")
    angles: Names | None = key("Those of its outputs that are angles in radians")
    inputs: Names | None = key("The inputs that it measures. They come from its source, after its readings")
    R: Matrix = key("The covariance of one reading")
    saturates: Bounds | None = key("[low, high], with null for none. A reading at or beyond a bound is a gap")
    every: Length | None = key("Its sensor reads in steps 0, n, 2n… By default in every step", le=1_000_000)
    output: OutputSection | None = key("The node sends each estimate here as it is made")
    ignore: Names = key("Agents whose readings it must not use", [])
    source: SourceSection | None = key("A sensor that is attached to this node")
    host: Name | None = key("A key of hosts")
    external: bool = key("Somebody else starts this node", False)

    @property
    def has_sensor(self) -> bool:
        given = self.C is not None or self.h is not None
        return given or bool(self.measures or self.nonlinear_sensors or self.inputs)


class PhaseSection(Section):
    """A part of a schedule of links."""

    steps: Length = key("How long these links are up", ...)
    links: Links = key("a -> b or a <-> b", [])


def _hops(value: Any) -> Any:
    if isinstance(value, str) and not value.isdecimal() and value != "all":
        raise ValueError(f"give a whole number of links, or all, and not '{value}'")
    return value


class NetworkSection(Section):
    """Who hears whom."""

    links: Links = key("a -> b (b hears a) or a <-> b", [])
    topology: Literal["line", "ring", "directed-ring", "star", "complete"] | None = key(
        "In the order of agents"
    )
    schedule: list[PhaseSection] | None = key("A repeating list", min_length=1)
    hops_per_step: Annotated[Length | Literal["all"] | None, BeforeValidator(_hops)] = key(
        "How many links a reading may cross in one period, or all. By default 1"
    )
    encryption: bool = key("CURVE on every link", True)


class RunSection(Section):
    """The length and the clock of a run."""

    steps: Length | None = key("By default until the source ends, or Ctrl-C")
    seed: Count = key("The seed of all randomness", 0)
    clock: Literal["lockstep", "realtime"] | None = key("By default lockstep, and realtime for a live source")
    stall_seconds: Positive = key("How long a run may stand still before it fails", 20.0)
    wait_seconds: Positive = key("How long to wait for a rig, or for a process that others start", 900.0)
    restarts: Count = key("In real time, how often a node that died is started again", 3)
    unattended: bool | None = key("For deploy in real time: no process ends another, or gives up on one")


class FaultSection(Section):
    """A scripted fault, on links or on an agent."""

    links: Links | None = key("all, or a list of links")
    loss: Share | None = key("The chance that each message is lost")
    during: Range | None = key("The steps in which the loss, the bias or the drift applies. By default all")
    down: Range | None = key("The steps in which the links carry nothing")
    delay: Count | None = key("Extra steps on the links", le=100_000)
    agent: Name | None = key("The agent that the fault hits")
    sensor_off: Range | None = key("The steps in which its sensor gives nothing")
    spike: Number | None = key("This is added to its readings in one step")
    at: Count | None = key("The step of the spike")
    bias: Number | None = key("This is added to its readings")
    drift: Number | None = key("Its readings are off by this much more in each step")
    stuck: Range | None = key("The steps in which it repeats its reading of the first")
    withholds: Range | None = key("The steps in which it passes on no reading of others")
    crash: Count | None = key("The step at which its process is killed")
    restart: Count | None = key("The step at which it comes back")


class HostSection(Section):
    """A machine of the cluster."""

    address: str | None = key("Where the others reach it. With none, it listens on loopback")
    via: str | list[Name] | None = key("The command that runs something there, such as ssh pi@rig-1")
    python: str | None = key("The interpreter there that has hopsight")
    ports: tuple[Port, Port] | None = key("[first, last]")


class CollectorSection(Section):
    """The process that stores a run."""

    host: Name | None = key("Where deploy puts the collector. By default the plant's host")
    rotate_steps: Length | None = key("Begin a new run folder inside --out after so many steps")
    keep: Length | None = key("How many of the newest run folders are kept. By default all")
    watch: bool | str | None = key(
        "deploy adds a unit for the live page: true, or the HOST:PORT to listen on"
    )


def _rmse_bounds(value: Any) -> Any:
    if isinstance(value, list | tuple) or value == {}:
        raise ValueError("give one number for all states, or {STATE: number} for some")
    for state, bound in value.items() if isinstance(value, dict) else ():
        if isinstance(bound, bool) or not isinstance(bound, Real) or not float(bound) > 0:
            raise ValueError(f"the bound of {state} is {bound!r}. Give a number above 0")
    return value


class RequirementsSection(Section):
    """What a run has to achieve to pass."""

    max_mse: Positive | None = key("The largest mean squared error of any agent")
    max_over_limit: Positive | None = key("The largest ratio of an agent's error to its limit")
    max_missed_share: Share | None = key("The largest share of steps with a missed deadline")
    max_innovations: Positive | None = key("The largest mean square of any output's normalised innovation")
    max_gap_share: Share | None = key("The largest share of any sensor's planned readings that are missing")
    max_safe_share: Share | None = key("The largest share of steps with the safe input")
    max_alarms: Count | None = key("The most alarms of all sensors, counted as episodes")
    max_rmse: Annotated[Positive | dict[Name, Positive] | None, BeforeValidator(_rmse_bounds)] = key(
        "The largest root mean squared error of any agent: one number for all states, or {STATE: number}"
    )


class ScenarioFile(Section):
    """A hopsight scenario."""

    plant: PlantSection
    agents: dict[Name, AgentSection | None] = Field(min_length=1)
    network: NetworkSection = Field(default_factory=NetworkSection)
    observer: Observer = Field(default_factory=Observer)
    run: RunSection = Field(default_factory=RunSection)
    faults: list[FaultSection] = Field([])
    hosts: dict[Name, HostSection | None] = Field({})
    collector: CollectorSection = Field(default_factory=CollectorSection)
    requirements: RequirementsSection = Field(default_factory=RequirementsSection)
