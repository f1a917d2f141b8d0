"""All that each kind of process is told at its start. The launcher and `deploy` write the same."""

from __future__ import annotations

from dataclasses import dataclass, field

from .agent.spec import AgentSpec
from .faults import Span
from .links import LinkSpec
from .plant import PlantSpec
from .records.layout import Blueprint
from .sources.base import SourceSpec
from .wire.config import WireConfig


@dataclass(frozen=True)
class Timing:
    """Seconds, but for `steps`. In real time a node steps by itself once a tick is `tick_patience` late."""

    realtime: bool
    period: float
    steps: int | None
    stall_seconds: float
    set_up_seconds: float
    wait_seconds: float
    tick_patience: float

    @property
    def silence_seconds(self) -> float:
        """How long the plant server may be silent. The collector judges a stall sooner, and better."""
        return 3 * self.stall_seconds


@dataclass(frozen=True, eq=False)
class NodeConfig:
    """`source` is its own sensor, if it has one. With `steers`, its estimate is fed back to the plant."""

    wire: WireConfig
    timing: Timing
    agent: AgentSpec
    links: LinkSpec
    steers: bool = False
    source: SourceSpec | None = None
    sensor_off: list[Span] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class PlantConfig:
    """`by_hand` are the processes that somebody else starts, and that may take minutes."""

    wire: WireConfig
    timing: Timing
    plant: PlantSpec
    outages: dict[str, list[Span]]
    by_hand: list[str]


@dataclass(frozen=True, eq=False)
class CollectorConfig:
    wire: WireConfig
    timing: Timing
    blueprint: Blueprint
