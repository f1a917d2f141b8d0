"""All that each kind of process is told at its start. The launcher and `deploy` write the same."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Annotated

from ..errors import Refused, RunFailed
from ..network.faults import SensorFault, Span
from ..network.link_emulator import LinkSpec
from ..network.view import AgentSpec
from ..outputs.base import OutputSpec
from ..plant.stepper import PlantSpec
from ..records.layout import RunMetadata
from ..sources.base import SourceSpec
from ..util.patience import Patience, Unavailable
from ..util.serialization import Key, keyed
from ..wire.config import DeliveryPolicy, WireConfig


@keyed
@dataclass(frozen=True)
class Timing:
    """The run's clock, and its time limits in seconds.

    In real time a node steps by itself once a tick is `tick_patience` late.
    """

    realtime: Annotated[bool, Key("realtime")]
    period: Annotated[float, Key("period")]
    steps: Annotated[int | None, Key("steps")]
    stall_seconds: Annotated[float, Key("stall_seconds")]
    set_up_seconds: Annotated[float, Key("set_up_seconds")]
    wait_seconds: Annotated[float, Key("wait_seconds")]
    tick_patience: Annotated[float, Key("tick_patience")]
    unattended: Annotated[bool, Key("unattended", since=2)] = False

    @property
    def silence_seconds(self) -> float:
        """How long the plant server may be silent. The collector judges a stall sooner, and better."""
        return 3 * self.stall_seconds

    @property
    def delivery(self) -> DeliveryPolicy:
        if self.unattended:
            return DeliveryPolicy.UNATTENDED
        return DeliveryPolicy.REALTIME if self.realtime else DeliveryPolicy.LOCKSTEP

    def patience(self, by_hand: bool) -> Patience:
        """For a process's own address and devices. Under a launcher, which has checked, there is none."""
        if self.unattended:
            return Patience(math.inf, (Refused, RunFailed))
        return Patience(self.wait_seconds if by_hand else 0.0, (Unavailable,))


@keyed
@dataclass(frozen=True, eq=False)
class NodeConfig:
    """What a node is told.

    `source` is its own sensor, if it has one. With `steers`, its estimate is fed back to the plant.
    """

    wire: Annotated[WireConfig, Key("wire")]
    timing: Annotated[Timing, Key("timing")]
    agent: Annotated[AgentSpec, Key("agent")]
    links: Annotated[LinkSpec, Key("links")]
    steers: Annotated[bool, Key("steers")] = False
    source: Annotated[SourceSpec | None, Key("source")] = None
    sensor_off: Annotated[list[Span], Key("sensor_off")] = field(default_factory=list)
    sensor_faults: Annotated[list[SensorFault], Key("sensor_faults", since=2)] = field(default_factory=list)
    output: Annotated[OutputSpec | None, Key("output", since=2)] = None


@keyed
@dataclass(frozen=True, eq=False)
class PlantConfig:
    """What the plant server is told.

    `by_hand` are the processes that somebody else starts, and that may take minutes.
    """

    wire: Annotated[WireConfig, Key("wire")]
    timing: Annotated[Timing, Key("timing")]
    plant: Annotated[PlantSpec, Key("plant")]
    outages: Annotated[dict[str, list[Span]], Key("outages")]
    by_hand: Annotated[list[str], Key("by_hand")]


@keyed
@dataclass(frozen=True, eq=False)
class CollectorConfig:
    """What the collector is told."""

    wire: Annotated[WireConfig, Key("wire")]
    timing: Annotated[Timing, Key("timing")]
    metadata: Annotated[RunMetadata, Key("blueprint")]
    rotate_steps: Annotated[int | None, Key("rotate_steps", since=2)] = None
    keep: Annotated[int | None, Key("keep", since=2)] = None
