"""The script of a scenario's faults. Agents never see it: the links and the plant act it out."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Annotated

from ..util.serialization import Key, keyed
from .graph import Link

Span = tuple[int, int]  # includes its first step, and excludes its last
NEVER = 2**62


def covers(spans: Iterable[Span], step: int) -> bool:
    for first, last in spans:  # noqa: SIM110 (it runs in every step, and a generator takes twice as long)
        if first <= step < last:
            return True
    return False


@keyed
@dataclass
class LinkFaults:
    """The faults of one link. `losses` are chances with their steps, and a link that is down loses all."""

    losses: Annotated[list[tuple[float, Span]], Key("losses")] = field(default_factory=list)
    delay: Annotated[int, Key("delay")] = 0


@keyed
@dataclass(frozen=True)
class SensorFault:
    """A wrong reading in the steps of `span`. A stuck sensor repeats, and the other kinds add to it."""

    kind: Annotated[str, Key("kind")]  # spike, bias, drift or stuck
    span: Annotated[Span, Key("span")]
    value: Annotated[float, Key("value")] = 0.0

    @property
    def since(self) -> int:
        """The first format that has its kind. An earlier release would take a drift for a bias."""
        return 3 if self.kind == "drift" else 1

    def added(self, step: int) -> float:
        return self.value * (step + 1 - self.span[0]) if self.kind == "drift" else self.value

    @property
    def label(self) -> str:
        return "sensor stuck" if self.kind == "stuck" else f"{self.kind} of {self.value:g}"


@dataclass
class FaultSchedule:
    """All the scripted faults of a scenario."""

    links: dict[Link, LinkFaults] = field(default_factory=dict)
    sensor_off: dict[str, list[Span]] = field(default_factory=dict)
    outages: dict[str, list[Span]] = field(default_factory=dict)  # from each crash to its restart
    sensor_faults: dict[str, list[SensorFault]] = field(default_factory=dict)
    withholding: dict[str, list[Span]] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.links or self.sensor_off or self.outages or self.sensor_faults or self.withholding)

    def marks(self, idle: bool = True) -> list[tuple[str, int, int]]:
        """Each fault as a label and its steps, for a time axis. Links with the same fault share one.

        A loss of 0 is `idle`.
        """
        grouped: dict[tuple[str, Span], list[Link]] = {}
        for link, faults in self.links.items():
            kinds = [(_loss_label(chance), span) for chance, span in faults.losses if chance or idle]
            if faults.delay:
                kinds.append((f"delay {faults.delay}", (0, NEVER)))
            for kind in kinds:
                grouped.setdefault(kind, []).append(link)
        marks = [(f"{_named(links)}: {kind}", *span) for (kind, span), links in grouped.items()]
        for name, spans in self.sensor_off.items():
            marks += [(sensor_off_label(name), *span) for span in spans]
        for name, wrong in self.sensor_faults.items():
            marks += [(f"{name}: {fault.label}", *fault.span) for fault in wrong]
        for name, spans in self.withholding.items():
            marks += [(f"{name}: withholds", *span) for span in spans]
        for name, spans in self.outages.items():
            marks += [(crash_label(name), *span) for span in spans]
        return marks


# Run folders hold a fault only as its label, so these two are part of their format.
def sensor_off_label(agent: str) -> str:
    return f"{agent}: sensor off"


def crash_label(agent: str) -> str:
    return f"{agent}: crashed"


def _loss_label(chance: float) -> str:
    return "down" if chance == 1 else f"{100 * chance:.10g}% loss"


def _named(links: list[Link]) -> str:
    (sender, receiver), *rest = links
    if rest not in ([], [(receiver, sender)]):
        return f"{len(set(map(frozenset, links)))} links"
    return f"{sender} {'<->' if rest else '->'} {receiver}"
