"""Every key of a scenario. The descriptions are also what an editor shows, through the JSON Schema."""

from __future__ import annotations

from numbers import Integral
from os import PathLike
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, WithJsonSchema

from ..errors import suggest
from ..observers import DEFAULT, METHODS
from ..sources import SOURCES


def _text(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, Integral | float | PathLike):
        return value
    return getattr(value, "text", str(value))


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("expected a number here, not true or false")
    return value


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str | int | float) else value


def _open_ended(value: Any) -> Any:
    if not isinstance(value, list | tuple) or len(value) not in (1, 2):
        raise ValueError("write a range as [first, last], or as [first] if it has no end")
    return (value[0], None if len(value) == 1 or value[1] == float("inf") else value[1])


def _one_of(table: dict[str, Any]) -> Any:
    def known(value: str) -> str:
        if value not in table:
            raise ValueError(f"'{value}' is unknown. {suggest(value, table)}")
        return value

    return Annotated[str, AfterValidator(known), WithJsonSchema({"enum": list(table)})]


Name = Annotated[str, BeforeValidator(_text), WithJsonSchema({"type": ["string", "number"]})]
Names = Annotated[
    list[Name], BeforeValidator(_listed), WithJsonSchema({"type": ["array", "string", "number"]})
]
Count = Annotated[int, Field(ge=0, lt=2**53), BeforeValidator(_not_a_flag)]
Length = Annotated[int, Field(ge=1, lt=2**53), BeforeValidator(_not_a_flag)]
Positive = Annotated[float, Field(gt=0), BeforeValidator(_not_a_flag)]
Share = Annotated[float, Field(ge=0, le=1), BeforeValidator(_not_a_flag)]
Fraction = Annotated[float, Field(gt=0, lt=1)]
Port = Annotated[int, Field(ge=1, le=65535)]
Range = Annotated[tuple[Count, Count | None], BeforeValidator(_open_ended), WithJsonSchema({"type": "array"})]
Matrix = Annotated[Any, WithJsonSchema({"type": ["array", "string", "number"]})]
Method = _one_of(METHODS)
SourceType = _one_of(SOURCES)


def key(description: str, default: Any = None, **more: Any) -> Any:
    return Field(default, description=description, **more)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, defer_build=True)


class Source(Section):
    type: SourceType = key("Where readings come from", "simulated")  # type: ignore[valid-type]
    file: Name | None = key("replay: the table. fmu: the unit")
    columns: Names | None = key("replay: the names of the columns of a file with no header")
    values: Names | None = key("replay: the columns of a long table that hold the readings")
    decimal: Literal[".", ","] | None = key("replay: the decimal sign, where the file leaves doubt")
    dates: Literal["day-first", "month-first"] | None = key("replay: the order of dates, where in doubt")
    readings: Matrix = key("replay: in place of a file, one row per step, with NaN for a gap")
    truth: Matrix = key("replay: the true state beside `readings`, one row per step")
    listen: str | None = key("udp: HOST:PORT to listen on")
    sender: str | None = key("udp: the only address to accept. By default the first that sends a good sample")
    port: Name | None = key("serial: the device")
    baud: Length | None = key("serial: bits per second")
    counter: bool | None = key("udp, serial: each sample starts with the rig's own step number")
    timeout: Positive | None = key("udp, serial: seconds of silence before gaps begin. By default 3 periods")
    outputs: Names | None = key("fmu: the variables that are the readings, in the order of the agents")
    inputs: Names | None = key("fmu: the variables that take the input")
    states: Names | None = key("fmu: the variables that are the true state")
    object: str | None = key("python: FILE.py:CLASS")
    parameters: dict[str, Any] | None = key("fmu: start values. python: arguments of the class")


class Sine(Section):
    amplitude: Matrix = key("A vector", ...)
    hertz: Matrix = key("A vector", ...)
    phase: Matrix = key("A vector, in radians", 0)


class Limits(Section):
    low: Matrix = key("The least input, in real units")
    high: Matrix = key("The greatest input, in real units")


class Input(Section):
    constant: Matrix = key("A vector")
    sine: Sine | None = key("amplitude × sin(2π × hertz × t + phase)")
    file: Matrix = key("A matrix with one row per step")
    feedback: Matrix = key("F, which adds F x̂(k)")
    agent: Name | None = key("The agent whose estimate is fed back", alias="from")
    limits: Limits | None = key("Bounds on what is applied")
    safe: Matrix = key("What is applied when estimates stop, and at the end. In real units; by default u0")
    hold: Count = key("Steps for which the last estimate is used before the safe input", 3)


class Actual(Section):
    A: Matrix = key("In place of plant.A")
    B: Matrix = key("In place of plant.B")
    Q: Matrix = key("In place of plant.Q")


class Plant(Section):
    time: Literal["discrete", "continuous"] = key("A continuous plant is sampled with a hold", "discrete")
    period: Positive | None = key("Seconds per step. By default 1; required if continuous")
    A: Matrix = key("The dynamics", ...)
    B: Matrix = key("The matrix of the known input")
    C: Matrix = key("Outputs that agents may pick from")
    D: Matrix = key("The input's direct share in the outputs")
    G: Matrix = key("Process noise is G w. By default the identity")
    Q: Matrix = key("The covariance of w, or its intensity if continuous", ...)
    y0: Matrix = key("The real outputs when the model's are zero")
    u0: Matrix = key("The real inputs when the model's are zero")
    actual: Actual | None = key("The simulated plant, where it differs from the model")
    noise: Literal["gaussian", "uniform", "none"] = key("The noise of the simulated plant", "gaussian")
    x0: Matrix = key("The mean of the true initial state", 0)
    P0: Matrix = key("The covariance of the true initial state", 0)
    states: Names | None = key("Names. By default x1, x2…")
    outputs: Names | None = key("Names. By default y1, y2…")
    input: Input | None = key("The input: u0 plus the sum of these parts")
    source: Source = Field(default_factory=Source, description="Where readings come from")
    host: Name | None = key("A key of hosts")


class Agent(Section):
    measures: Names | None = key("Names of states or outputs")
    C: Matrix = key("Its own output matrix")
    R: Matrix = key("The covariance of one reading")
    ignore: Names = key("Agents whose readings it must not use", [])
    source: Source | None = key("A sensor that is attached to this node")
    host: Name | None = key("A key of hosts")
    external: bool = key("Somebody else starts this node", False)


Links = Annotated[list[str], BeforeValidator(_listed), WithJsonSchema({"type": ["array", "string"]})]


class Phase(Section):
    steps: Length = key("How long these links are up", ...)
    links: Links = key("a -> b or a <-> b", [])


class Network(Section):
    links: Links = key("a -> b (b hears a) or a <-> b", [])
    topology: Literal["line", "ring", "directed-ring", "star", "complete"] | None = key(
        "In the order of agents"
    )
    schedule: list[Phase] | None = key("A repeating list", min_length=1)
    encryption: bool = key("CURVE on every link", True)


class Observer(Section):
    method: Method = key("The estimator", DEFAULT)  # type: ignore[valid-type]
    x0: Matrix = key("The first estimate", 0)
    P0: Matrix = key("Its covariance. By default that of the steady Kalman filter on the agent's sources")
    window: Count | None = key(
        "relay-kalman: extra steps that a reading may be late. By default 16", le=100_000
    )
    max_hops: Count | None = key("relay-kalman: use only sources this near")
    within: float | None = key(
        "relay-kalman: the fewest hops that come within this factor of the limit", ge=1
    )
    stop: Literal["complete", "detectable"] | None = key("subspace, fusion: when to stop adding hops")
    tolerance: float | None = key(
        "subspace, fusion: relative size below which a coupling is zero", ge=0, lt=1
    )
    rate: Fraction = key("subspace-poles: every pole lies within this radius", 0.9)
    poles: dict[Name, list[list[Any]]] = key("subspace-poles: for an agent, one list of poles per hop", {})
    gamma: Positive = key("subspace-lq: the weight on the error", 1.0)
    beta: Fraction = key("fixed-information: the error decays at least as fast as its root", 0.7)
    p_min: Positive = key("switching-hinf: the lower bound on each P", 0.1)
    chi_max: Positive = key("switching-hinf: the upper bound on the coupling", 200.0)


class Run(Section):
    steps: Length | None = key("By default until the source ends, or Ctrl-C")
    seed: Count = key("The seed of all randomness", 0)
    clock: Literal["lockstep", "realtime"] | None = key("By default lockstep, and realtime for a live source")
    stall_seconds: Positive = key("How long a run may stand still before it fails", 20.0)
    wait_seconds: Positive = key("How long to wait for a rig, or for a process that others start", 900.0)
    restarts: Count = key("In real time, how often a node that died is started again", 3)


class Fault(Section):
    links: Links | None = key("all, or a list of links")
    loss: Share | None = key("The chance that each message is lost")
    during: Range | None = key("The steps in which the loss applies. By default all")
    down: Range | None = key("The steps in which the links carry nothing")
    delay: Count | None = key("Extra steps on the links", le=100_000)
    agent: Name | None = key("The agent that the fault hits")
    sensor_off: Range | None = key("The steps in which its sensor gives nothing")
    crash: Count | None = key("The step at which its process is killed")
    restart: Count | None = key("The step at which it comes back")


class Host(Section):
    address: str | None = key("Where the others reach it. With none, it listens on loopback")
    via: str | list[Name] | None = key("The command that runs something there, such as ssh pi@rig-1")
    python: str | None = key("The interpreter there that has hopsight")
    ports: tuple[Port, Port] | None = key("[first, last]")


class Collector(Section):
    host: Name | None = key("Where deploy puts the collector. By default the plant's host")


class Requirements(Section):
    max_mse: Positive | None = key("The largest mean squared error of any agent")
    max_over_limit: Positive | None = key("The largest ratio of an agent's error to its limit")
    max_missed_share: Share | None = key("The largest share of steps with a missed deadline")


class File(Section):
    """A hopsight scenario."""

    plant: Plant
    agents: dict[Name, Agent | None] = Field(min_length=1)
    network: Network = Field(default_factory=Network)
    observer: Observer = Field(default_factory=Observer)
    run: Run = Field(default_factory=Run)
    faults: list[Fault] = []
    hosts: dict[Name, Host | None] = {}
    collector: Collector = Field(default_factory=Collector)
    requirements: Requirements = Field(default_factory=Requirements)
