"""The script of a scenario's faults. Agents never see it: the links and the plant act it out."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

from .graph import Link

Span = tuple[int, int]  # includes its first step, and excludes its last
NEVER = 2**62


def covers(spans: Iterable[Span], step: int) -> bool:
    return any(first <= step < last for first, last in spans)


@dataclass
class LinkFaults:
    """`losses` are chances, each with the steps in which it applies. A link that is down loses all."""

    losses: list[tuple[float, Span]] = field(default_factory=list)
    delay: int = 0


@dataclass
class Script:
    links: dict[Link, LinkFaults] = field(default_factory=dict)
    sensor_off: dict[str, list[Span]] = field(default_factory=dict)
    outages: dict[str, list[Span]] = field(default_factory=dict)  # from each crash to its restart

    def __bool__(self) -> bool:
        return bool(self.links or self.sensor_off or self.outages)

    def marks(self) -> list[tuple[str, int, int]]:
        """Each fault as a label and its steps, for a time axis. Links with the same fault share one."""
        grouped: dict[tuple[str, Span], list[Link]] = {}
        for link, faults in self.links.items():
            kinds = [
                ("down" if chance == 1 else f"{chance:.0%} loss", span) for chance, span in faults.losses
            ]
            for kind in kinds + [(f"delay {faults.delay}", (0, NEVER))] * bool(faults.delay):
                grouped.setdefault(kind, []).append(link)
        marks = [(f"{_named(links)}: {kind}", *span) for (kind, span), links in grouped.items()]
        marks += [(f"{name}: sensor off", *span) for name, spans in self.sensor_off.items() for span in spans]
        return marks + [(f"{name}: crashed", *span) for name, spans in self.outages.items() for span in spans]


def _named(links: list[Link]) -> str:
    (sender, receiver), *rest = links
    if rest not in ([], [(receiver, sender)]):
        return f"{len(set(map(frozenset, links)))} links"
    return f"{sender} {'<->' if rest else '->'} {receiver}"
