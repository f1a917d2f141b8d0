"""One agent's end of its links: it acts out the schedule and the scripted faults, and counts what is lost.

A message is judged by the step in which it is sent. One that is lost, held back or out of schedule
leaves an empty message in its place, so that nobody waits on a timeout.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from ..util.randomness import stream
from ..util.serialization import keyed
from .faults import FaultSchedule, LinkFaults, Span, covers
from .graph import Link, Phase
from .messages import Message
from .view import AgentInfo

_BLOCK = 1024  # steps per draw, so that a restarted node can take up the stream anywhere


@keyed("faults", "closed")
@dataclass(frozen=True)
class Direction:
    """`closed` are the steps of each period in which the schedule has no such link."""

    faults: LinkFaults = field(default_factory=LinkFaults)
    closed: tuple[Span, ...] = ()


@keyed("seed", "period", "outgoing", "incoming", "outages")
@dataclass(frozen=True)
class LinkSpec:
    """An agent's share of the script. A neighbour that is not listed has no fault and no schedule."""

    seed: int = 0
    period: int = 1
    outgoing: dict[str, Direction] = field(default_factory=dict)
    incoming: dict[str, Direction] = field(default_factory=dict)
    outages: dict[str, list[Span]] = field(default_factory=dict)  # its own and its neighbours'


def link_spec(
    info: AgentInfo, fault_schedule: FaultSchedule, schedule: tuple[Phase, ...], seed: int
) -> LinkSpec:
    def direction(link: Link) -> Direction:
        closed, start = [], 0
        for phase in schedule:
            closed += [(start, start + phase.steps)] * (link not in phase.links)
            start += phase.steps
        return Direction(fault_schedule.links.get(link, LinkFaults()), tuple(closed))

    me = info.name
    # Routing state that goes against a one-way link shares that link's fate.
    outgoing = {j: direction((me, j) if j in info.tells else (j, me)) for j in info.neighbours}
    incoming = {j: direction((j, me)) for j in info.hears}
    return LinkSpec(
        seed,
        sum(phase.steps for phase in schedule) or 1,
        {name: way for name, way in outgoing.items() if way != Direction()},
        {name: way for name, way in incoming.items() if way != Direction()},
        {
            name: spans
            for name, spans in fault_schedule.outages.items()
            if name == me or name in info.neighbours
        },
    )


class LinkEmulator:
    def __init__(self, info: AgentInfo, spec: LinkSpec, first_step: int) -> None:
        self.lost = self.late = 0
        self._info, self._spec, self._first_step = info, spec, first_step
        self._neighbours = info.neighbours
        self.are_plain = not (spec.outgoing or spec.incoming or spec.outages)
        self._delayed: dict[str, dict[int, Message]] = {name: {} for name in spec.outgoing}
        self._draws: dict[str, tuple[int, list[float]]] = {}

    def awaited(self, step: int) -> list[str]:
        """The neighbours whose message of the step before will come, even if empty."""
        if step == self._first_step:
            return []
        outages = self._spec.outages
        return (
            [j for j in self._neighbours if not covers(outages.get(j, ()), step - 1)]
            if outages
            else self._neighbours
        )

    def restarting(self, step: int) -> list[str]:
        return [
            j
            for j, spans in self._spec.outages.items()
            if j in self._neighbours and any(last == step for _, last in spans)
        ]

    def closed(self, step: int) -> Collection[str]:
        if self._spec.period == 1 and not self._spec.outgoing:
            return ()
        return [
            name for name, way in self._spec.outgoing.items() if covers(way.closed, step % self._spec.period)
        ]

    def transmit(self, step: int, outbox: Mapping[str, Message]) -> Mapping[str, Message | None]:
        """What goes on the wire in this step, for each neighbour that will be alive to read it."""
        spec = self._spec
        if not spec.outgoing and not spec.outages:
            return outbox
        sent: dict[str, Message | None] = {}
        for name in self._neighbours:
            message, way = outbox.get(name), spec.outgoing.get(name)
            if way is not None:
                if message is not None and not self._is_lost(name, way.faults, step):
                    self._delayed[name][step + way.faults.delay] = message
                message = self._delayed[name].pop(step, None)
            if not any(first <= step + 1 and step < last for first, last in spec.outages.get(name, ())):
                sent[name] = message
        return sent

    def count(self, step: int, inbox: list[tuple[str, Message]]) -> None:
        """A message counts as lost from when it is due until it comes, if it ever does."""
        hears, incoming = self._info.hears, self._spec.incoming
        if step > self._first_step:
            self.lost += len(hears)
            for way in incoming.values():
                sent = step - 1 - way.faults.delay
                self.lost -= sent < 0 or covers(way.closed, sent % self._spec.period)
        for sender, message in inbox:
            if sender in hears:
                self.lost -= 1
                self.late += message.step < step - 1

    def _is_lost(self, name: str, faults: LinkFaults, step: int) -> bool:
        spared = 1.0
        for chance, (first, last) in faults.losses:
            spared *= 1 - chance * (first <= step < last)
        if spared in (0.0, 1.0):
            return not spared
        block, draws = self._draws.get(name, (-1, []))
        if block != step // _BLOCK:
            block = step // _BLOCK
            draws = stream(self._spec.seed, "loss", self._info.name, name, block).random(_BLOCK).tolist()
            self._draws[name] = block, draws
        return draws[step % _BLOCK] >= spared
