"""One agent's end of its links: it acts out the schedule and the scripted faults, and counts what is lost.

A message is judged by the step in which it is sent. One that is lost, held back or out of schedule
leaves an empty message in its place, so that nobody waits on a timeout.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Annotated

from ..models.blocks import Block
from ..util.randomness import stream
from ..util.serialization import Key, keyed
from .faults import FaultSchedule, LinkFaults, Span, covers
from .graph import Link, Phase
from .messages import Inbox, Message, Relay
from .view import AgentInfo

_BLOCK = 1024  # steps per draw, so that a restarted node can take up the stream anywhere


@keyed
@dataclass(frozen=True)
class Direction:
    """One way of a link. `closed` are the steps of each period in which the schedule does not have it."""

    faults: Annotated[LinkFaults, Key("faults")] = field(default_factory=LinkFaults)
    closed: Annotated[tuple[Span, ...], Key("closed")] = ()


@keyed
@dataclass(frozen=True)
class LinkSpec:
    """An agent's share of the faults. A neighbour that is not listed has no fault and no schedule."""

    seed: Annotated[int, Key("seed")] = 0
    period: Annotated[int, Key("period")] = 1
    outgoing: Annotated[dict[str, Direction], Key("outgoing")] = field(default_factory=dict)
    incoming: Annotated[dict[str, Direction], Key("incoming")] = field(default_factory=dict)
    # Its own and its neighbours'.
    outages: Annotated[dict[str, list[Span]], Key("outages")] = field(default_factory=dict)
    # The steps in which it passes on no reading of others.
    withholds: Annotated[tuple[Span, ...], Key("withholds", since=3)] = ()


def link_spec(info: AgentInfo, faults: FaultSchedule, schedule: tuple[Phase, ...], seed: int) -> LinkSpec:
    def direction(link: Link) -> Direction:
        closed = []
        start = 0
        for phase in schedule:
            if link not in phase.links:
                closed.append((start, start + phase.steps))
            start += phase.steps
        return Direction(faults.links.get(link, LinkFaults()), tuple(closed))

    me = info.name
    # Routing state that goes against a one-way link shares that link's fate.
    outgoing = {j: direction((me, j) if j in info.tells else (j, me)) for j in info.neighbours}
    incoming = {j: direction((j, me)) for j in info.hears}
    return LinkSpec(
        seed,
        sum(phase.steps for phase in schedule) or 1,
        {name: way for name, way in outgoing.items() if way != Direction()},
        {name: way for name, way in incoming.items() if way != Direction()},
        {name: spans for name, spans in faults.outages.items() if name == me or name in info.neighbours},
        tuple(faults.withholding.get(me, ())),
    )


class LinkEmulator:
    """Stands between an agent and the wire. `loss_run` chooses another pattern of losses for Monte Carlo."""

    def __init__(self, info: AgentInfo, spec: LinkSpec, first_step: int, loss_run: int = 0) -> None:
        self.lost = 0
        self.late = 0
        self.are_plain = not (spec.outgoing or spec.incoming or spec.outages or spec.withholds)
        self._info = info
        self._spec = spec
        self._first_step = first_step
        self._neighbours = info.neighbours
        self._run = ("run", loss_run) if loss_run else ()
        self._scheduled = {name: way.closed for name, way in spec.outgoing.items() if way.closed}
        # For each link, by the step in which they are due.
        self._delayed: dict[str, dict[int, Message]] = {name: {} for name in spec.outgoing}
        self._delayed_relays: dict[str, dict[int, deque[Relay]]] = {name: {} for name in spec.outgoing}
        self._draws: dict[str, tuple[int, list[float]]] = {}

    def alive(self, names: Iterable[str], step: int) -> list[str]:
        """Those of them that are in no scripted outage at this step."""
        outages = self._spec.outages
        return [name for name in names if name not in outages or not covers(outages[name], step)]

    def awaited(self, step: int) -> list[str]:
        """The neighbours whose message of the step before will come, even if empty."""
        if step == self._first_step:
            return []
        return self.alive(self._neighbours, step - 1) if self._spec.outages else self._neighbours

    def restarting(self, step: int) -> list[str]:
        return [
            j
            for j, spans in self._spec.outages.items()
            if j in self._neighbours and any(last == step for _, last in spans)
        ]

    def closed(self, step: int) -> Collection[str]:
        """The neighbours to which the schedule has no link in this step."""
        if not self._scheduled:
            return ()
        return [name for name, spans in self._scheduled.items() if covers(spans, step % self._spec.period)]

    def passed_on(self, step: int, block: Block) -> Block:
        """The readings of this block that the agent really sends."""
        if not covers(self._spec.withholds, step):
            return block
        return block.only([entry.source == self._info.name for entry in block.contents.entries])

    def transmit(self, step: int, outbox: Mapping[str, Message]) -> Mapping[str, Message | None]:
        """What goes on the wire at the end of this step, for each neighbour that will be alive to read it."""
        spec = self._spec
        if spec.withholds:
            outbox = {
                name: message._replace(readings=self.passed_on(step, message.readings))
                for name, message in outbox.items()
            }
        if not spec.outgoing and not spec.outages:
            return outbox
        sent: dict[str, Message | None] = {}
        for name in self._neighbours:
            message = outbox.get(name)
            if (way := spec.outgoing.get(name)) is not None:
                if message is not None and not self._is_lost(name, way.faults, step):
                    self._delayed[name][step + way.faults.delay] = message
                message = self._delayed[name].pop(step, None)
                self._delayed_relays[name].pop(step, None)
            outages = spec.outages.get(name)
            if not (outages and any(first <= step + 1 and step < last for first, last in outages)):
                sent[name] = message
        return sent

    def relay(self, step: int, name: str, frame: Relay | None) -> Relay:
        """In lockstep, what goes on a link in one phase. `frame` is None if the agent has none for it."""
        if frame is not None and self.passes_now(step, name, frame):
            return frame
        due = self._delayed_relays.get(name, {}).get(step)
        return due.popleft()._replace(step=step) if due else Relay(step, 1, True)

    def passes_now(self, step: int, name: str, frame: Relay) -> bool:
        """Whether a relay frame is neither lost nor held back. All of a link's step shares one fate."""
        way = self._spec.outgoing.get(name)
        if way is None:
            return True
        if self._is_lost(name, way.faults, step):
            return False
        if way.faults.delay:
            self._delayed_relays[name].setdefault(step + way.faults.delay, deque()).append(frame)
        return not way.faults.delay

    def released(self, step: int) -> list[tuple[str, Relay]]:
        """In real time, the relay frames whose delay ends in this step."""
        return [(name, frame) for name, held in self._delayed_relays.items() for frame in held.pop(step, ())]

    def skip(self, steps: int) -> None:
        """The agent takes no part in so many steps. What was held back for them is never due."""
        self.lost += steps * len(self._info.hears)
        for name in self._spec.outgoing:
            self._delayed[name].clear()
            self._delayed_relays[name].clear()

    def count(self, step: int, inbox: Inbox) -> None:
        """A message counts as lost from when it is due until it comes, if it ever does."""
        hears = self._info.hears
        if step > self._first_step:
            self.lost += len(hears)
            for way in self._spec.incoming.values():
                sent = step - 1 - way.faults.delay
                if sent < 0 or (way.closed and covers(way.closed, sent % self._spec.period)):
                    self.lost -= 1
        for sender, message in inbox:
            if sender in hears:
                self.lost -= self.lost > 0  # one from before this life was never due
                self.late += message.step < step - 1

    def _is_lost(self, name: str, faults: LinkFaults, step: int) -> bool:
        spared = 1.0
        for chance, (first, last) in faults.losses:
            if first <= step < last:
                spared *= 1 - chance
        if spared in (0.0, 1.0):
            return not spared
        block, draws = self._draws.get(name, (-1, []))
        if block != step // _BLOCK:
            block = step // _BLOCK
            random = stream(self._spec.seed, "loss", self._info.name, name, block, *self._run)
            draws = random.random(_BLOCK).tolist()
            self._draws[name] = block, draws
        return draws[step % _BLOCK] >= spared
