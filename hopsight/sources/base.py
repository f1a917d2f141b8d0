"""What every source of readings provides.

The driver calls `start` once the cluster is ready. Then, for each step, it calls `wait` until that
says yes, and `step`. It calls `close` however the run ends. Arrays have one column per run, and
only the simulated source ever has more than one.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np

from ..errors import RunFailed, waited_too_long
from ..health.notice import Report
from ..models.screen import Screen
from ..util.arrays import Array
from ..util.scenario_keys import ScenarioKey
from ..util.serialization import Key, keyed
from .push_plan import PushPlan

MAX_LATENESS = 1024  # in steps. A sample that comes later is dropped
MISSING = ScenarioKey("missing", list[float | str], "Values that stand for no reading")


@keyed
@dataclass(frozen=True, eq=False)
class SourceSpec:
    """All that is needed to open a source, on any machine.

    `options` are the scenario's keys. `attachment` is the content of the file that they name.
    """

    type: Annotated[str, Key("type")]
    options: Annotated[dict[str, Any], Key("options")] = field(default_factory=dict)
    arrays: Annotated[dict[str, Array], Key("arrays")] = field(default_factory=dict)
    attachment: Annotated[bytes | None, Key("attachment")] = None
    plan: Annotated[PushPlan | None, Key("plan", since=3)] = None  # of a source that is pushed


@dataclass(frozen=True)
class Channel:
    """What a source has to deliver. `report` reaches the log and the user's terminal.

    Readings are expected only in each `every`-th step. A source that `follows` is a node's own: it does
    not set the pace, and in real time it is told when the steps are due.
    """

    outputs: int
    inputs: int
    states: int
    period: float
    realtime: bool
    report: Report
    runs: int = 1
    every: int = 1
    follows: bool = False
    key: str = "plant.source"  # where the scenario has it
    hide: Callable[[str], str] = str  # takes its secrets out of a text
    measured: int = 0  # of a node's own `outputs`, the last so many are inputs, which come in every step
    readings_every: int = 1  # how often its readings come, beside those
    screen: Screen | None = None  # of a node's own sensor. The source itself need not apply it


class Sample(NamedTuple):
    """One step. NaN is a gap. `applied` is the input that the plant really had, if not the one asked for."""

    readings: Array
    truth: Array | None = None
    applied: Array | None = None


class LateSample(NamedTuple):
    """Readings that came after their step was taken without them. The last step taken has the `age` 1.

    They are NaN for the other outputs, which may have come in time, or may come in another late sample.
    """

    age: int
    readings: Array


class Source(ABC):
    """Where readings come from: a device, a recording or a model.

    The constructor opens the device, and raises Refused if it cannot. Later it raises RunFailed.
    A source states its scenario keys and its nature in the class attributes below.
    """

    keys: ClassVar[tuple[ScenarioKey, ...]] = (MISSING,)  # their values come in `spec.options`
    live: ClassVar[bool] = False  # it sets the pace, whereas the others are asked
    pushed: ClassVar[bool] = False  # its values come with their own times, so it gets `spec.plan`
    lost_on_restart: ClassVar[str | None] = None  # why it cannot run unattended
    needs_feedthrough: ClassVar[bool] = False  # gets the sensors' D in `spec.arrays`

    def __init__(self, spec: SourceSpec, channel: Channel) -> None:
        self.spec = spec
        self.channel = channel
        self.missing = np.array(spec.options.get("missing", []), float)
        self.garbled = 0  # samples that came, and could not be used
        self.overdue = 0.0  # the seconds for which the next step has waited for a sample, in vain

    @classmethod  # noqa: B027
    def validate(cls, spec: SourceSpec, outputs: int, inputs: int, states: int) -> None:
        """Raises Refused for a mistake that shows without opening anything."""

    @classmethod
    def type_for(cls, spec: SourceSpec) -> str:
        """The type that serves this spec, which may be one of `VARIANTS`."""
        return spec.type

    @classmethod
    def gives_truth(cls, spec: SourceSpec) -> bool:
        """Whether its samples may hold the true state."""
        return False

    def describe(self) -> str:
        return f"the {self.spec.type} source"

    def start(self) -> None:  # noqa: B027
        """Drops whatever came before the cluster was ready."""

    def seek(self, step: int) -> None:  # noqa: B027
        """This is the next step. It is said before `start`, and whenever the steps go on without it."""

    @property
    def next_number(self) -> int | None:
        """The rig's own number for the next step, if it has a counter and has been heard."""
        return None

    def follow(self, step: int, due: float) -> None:  # noqa: B027
        """Tells a source that follows when a step was due, in the seconds of `time.monotonic`."""

    def wait(self, seconds: float) -> bool:
        """Waits at most that long, and says whether the next step can be taken."""
        return True

    def waited_in_vain(self, seconds: float) -> RunFailed:
        """The error for a driver that has waited this long for a sample."""
        return waited_too_long([self.describe()], seconds)

    @abstractmethod
    def step(self, u: Array) -> Sample | None:
        """Gives y(k) and applies u(k). None if the source has ended."""

    def take_recorded(self, count: int) -> Sample | None:
        """Up to so many steps at once, with a row for each, if they do not depend on the input."""
        return None

    def take_late(self) -> list[LateSample]:
        """The samples of earlier steps that have come since the last call."""
        return []

    def close(self, safe: Array) -> None:  # noqa: B027
        """Applies the safe input, and lets the device go."""
