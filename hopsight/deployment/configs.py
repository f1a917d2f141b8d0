"""All that each kind of process is told at its start. The launcher and `deploy` write the same."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from ..errors import Refused, RunFailed
from ..network.faults import SensorFault, Span
from ..network.link_emulator import LinkSpec
from ..network.view import AgentSpec
from ..plant.stepper import PlantSpec
from ..records.layout import RunMetadata
from ..sources.base import SourceSpec
from ..util.patience import Patience, Unavailable
from ..util.serialization import keyed
from ..wire.config import Delivery, OutputSpec, WireConfig


@keyed(
    "realtime",
    "period",
    "steps",
    "stall_seconds",
    "set_up_seconds",
    "wait_seconds",
    "tick_patience",
    added=("unattended",),
)
@dataclass(frozen=True)
class Timing:
    """The run's clock, and its time limits in seconds.

    In real time a node steps by itself once a tick is `tick_patience` late.
    """

    realtime: bool
    period: float
    steps: int | None
    stall_seconds: float
    set_up_seconds: float
    wait_seconds: float
    tick_patience: float
    unattended: bool = False

    @property
    def silence_seconds(self) -> float:
        """How long the plant server may be silent. The collector judges a stall sooner, and better."""
        return 3 * self.stall_seconds

    @property
    def delivery(self) -> Delivery:
        if self.unattended:
            return Delivery.UNATTENDED
        return Delivery.REALTIME if self.realtime else Delivery.LOCKSTEP

    def patience(self, by_hand: bool) -> Patience:
        """For a process's own address and devices. Under a launcher, which has checked, there is none."""
        if self.unattended:
            return Patience(math.inf, (Refused, RunFailed))
        return Patience(self.wait_seconds if by_hand else 0.0, (Unavailable,))


@keyed(
    "wire", "timing", "agent", "links", "steers", "source", "sensor_off", added=("sensor_faults", "output")
)
@dataclass(frozen=True, eq=False)
class NodeConfig:
    """What a node is told.

    `source` is its own sensor, if it has one. With `steers`, its estimate is fed back to the plant.
    """

    wire: WireConfig
    timing: Timing
    agent: AgentSpec
    links: LinkSpec
    steers: bool = False
    source: SourceSpec | None = None
    sensor_off: list[Span] = field(default_factory=list)
    sensor_faults: list[SensorFault] = field(default_factory=list)
    output: OutputSpec | None = None


@keyed("wire", "timing", "plant", "outages", "by_hand")
@dataclass(frozen=True, eq=False)
class PlantConfig:
    """What the plant server is told.

    `by_hand` are the processes that somebody else starts, and that may take minutes.
    """

    wire: WireConfig
    timing: Timing
    plant: PlantSpec
    outages: dict[str, list[Span]]
    by_hand: list[str]


@keyed("wire", "timing", "blueprint", added=("rotate_steps", "keep"))
@dataclass(frozen=True, eq=False)
class CollectorConfig:
    """What the collector is told."""

    wire: WireConfig
    timing: Timing
    metadata: RunMetadata
    rotate_steps: int | None = None
    keep: int | None = None
