"""Relaying within a step, for `network.hops_per_step` above 1.

In lockstep a step has phases in which neighbours send each other `Relay` frames, in an order that does not
depend on timing. With H hops per step there are H − 1 phases, in each of which every link carries a frame.
With all hops, the phases are sweeps in to the middle and out again, so a tree needs only two. A link's
`last` frame goes out once the sender has dealt with every source that the receiver asks for.

In real time there are no phases. A reading is passed on when it comes.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator
from itertools import compress, count
from typing import NamedTuple

import numpy as np

from ..models.blocks import Block
from ..network.link_emulator import LinkEmulator
from ..network.messages import Relay
from ..util.tuples import make
from .core import Agent

Outgoing = list[tuple[str, Relay]]


class RelayPhase(NamedTuple):
    """Send these frames, and then wait for the next frame of each of these neighbours."""

    outgoing: Outgoing
    awaited: list[str]


Phases = Generator[RelayPhase, list[Relay], None]


class LockstepRelay:
    """One agent's part in the phases of each step."""

    def __init__(self, agent: Agent, links: LinkEmulator) -> None:
        self._agent = agent
        self._links = links
        self._hops = agent.spec.options.hops_per_step
        self._outer = list(agent.spec.outer or ())
        self._inner = [name for name in agent.neighbours if name not in self._outer]

    def phases(self, step: int) -> Phases:
        """Call it between the agent's `begin` and `advance`, and send it the awaited frames of each phase."""
        agent = self._agent
        wants = agent.table.wants
        incoming = set(self._links.alive(agent.spec.info.hears, step))
        outgoing = set(self._links.alive(agent.spec.info.tells, step))
        # The sources of which a reading may still come in this step.
        pending = {source for name in incoming for source in wants[name]}
        closed = self._links.closed(step)
        owed = {
            name: set(pending if agent.forwarder.gets_all(name) else agent.table.forward[name])
            for name in agent.spec.info.tells
            if name not in closed
        }
        for number, receivers, senders in self._order():
            if not (incoming or outgoing or owed):
                return
            frames = []
            for name in receivers:
                frame = self._frame(step, number, name, owed, pending) if name in owed else None
                frame = self._links.relay(step, name, frame)
                if name in outgoing and frame is not None:
                    frames.append((name, frame))
                    if frame.last:
                        outgoing.discard(name)
            awaited = [name for name in senders if name in incoming]
            if not (frames or awaited):
                continue
            arrived = yield make(RelayPhase, (frames, awaited))
            for name, frame in zip(awaited, arrived, strict=True):
                if frame.readings.numbers:
                    agent.accept(step, name, frame.readings)
                if frame.last:
                    incoming.discard(name)
                    pending.difference_update(wants[name])
                else:
                    pending -= _sources_at(step, frame.readings)
                    if frame.absent:
                        pending.difference_update(set(frame.absent).intersection(wants[name]))

    def _order(self) -> Iterator[tuple[int, list[str], list[str]]]:
        """Each phase's number, whom it sends to, and whom it then hears."""
        if self._hops is not None:
            for number in count(1):
                yield number, self._agent.neighbours, self._agent.neighbours
        yield 0, [], self._outer
        for number in count(1):
            side = self._inner if number % 2 else self._outer
            yield number, side, side

    def _frame(
        self, step: int, number: int, name: str, owed: dict[str, set[str]], pending: set[str]
    ) -> Relay:
        agent = self._agent
        readings = self._links.passed_on(step, agent.forwarder.take(name))
        # No path is longer than the agents are many, so this also ends a wait in a loop of outdated routes.
        agents = len(agent.view.infos)
        final = number + 2 > agents if self._hops is None else number + 1 >= min(self._hops, agents)
        done = owed[name] - pending
        owed[name] -= done
        if final or not (owed[name] or agent.spec.scheduled):
            del owed[name]
            return make(Relay, (step, number, True, readings, ()))
        done -= _sources_at(step, readings)
        return make(Relay, (step, number, False, readings, tuple(sorted(done)) if done else ()))


def _sources_at(step: int, block: Block) -> frozenset[str]:
    return block.contents.current if block.step == step else frozenset()


def _gaps_in(block: Block, source: str, step: int) -> float:
    """How many outputs of that reading are missing. Infinite if it is not there, or has none."""
    for (name, age, size), start in zip(block.contents.entries, block.contents.starts, strict=True):
        if (name, block.step - age) == (source, step):
            gaps = int(np.isnan(np.frombuffer(block.numbers)[start : start + size]).sum())
            return gaps if gaps < size else math.inf
    return math.inf


class _Early(NamedTuple):
    block: Block
    sender: str
    forwarded: bool


class RealtimeRelay:
    """Passes readings on whenever they come, and keeps them until the agent gets to their step."""

    def __init__(self, agent: Agent, links: LinkEmulator) -> None:
        self._agent = agent
        self._links = links
        self._hops = agent.spec.options.hops_per_step
        self._early: list[_Early] = []
        self._known: set[tuple[str, int]] = set()  # the source and the step of each reading in those

    def start(self, step: int) -> Outgoing:
        """The frames with what the step began with, and those that a scripted delay has held until now."""
        forwarder = self._agent.forwarder
        closed = self._links.closed(step)
        receivers = [name for name in self._agent.spec.info.tells if name not in closed]
        return self._links.released(step) + self._frames(step, 1, {j: forwarder.take(j) for j in receivers})

    def take(self, step: int, sender: str, frame: Relay) -> Outgoing:
        """The frames that pass a neighbour's frame on. `step` is the next one that the agent will end."""
        agent = self._agent
        onward = self._hops is None or frame.phase + 1 < self._hops
        oldest = step - agent.readings.depth
        block = frame.readings
        if sender not in agent.table.wants:
            agent.accept(step, sender, block)  # which counts it
            return []
        if block.numbers:
            agent.watch.relays.note_readings(sender, step, block.contents)
        sources = agent.readings.sources
        keys = [(source, block.step - age) for source, age, _ in block.contents.entries]
        is_new = [
            key[1] >= oldest
            and key[0] in sources
            and key[0] != agent.name
            and (not self.has(*key) or self._fills_gaps(block, *key))
            for key in keys
        ]
        if not any(is_new):
            return []
        block = block.only(is_new)
        self._known.update(compress(keys, is_new))
        self._early.append(_Early(block, sender, onward))
        if not onward:
            return []
        closed = self._links.closed(step)
        receivers = [name for name in agent.spec.info.tells if name != sender and name not in closed]
        return self._frames(step, frame.phase + 1, {name: self._wanted(name, block) for name in receivers})

    def has(self, source: str, step: int) -> bool:
        return (source, step) in self._known or self._agent.readings.holds(source, step)

    def expected(self, step: int) -> list[tuple[str, int]]:
        """The source and step of each reading that should reach the agent in this step."""
        agent = self._agent
        routes = agent.view.sources
        due = [(name, step - routes[name].age) for name in agent.needs if name in routes]
        return [
            (name, taken)
            for name, taken in due
            if name != agent.name
            and name not in agent.notices.quiet
            and taken >= 0
            and not taken % agent.view.infos[name].every
        ]

    def hand_over(self, step: int) -> None:
        """Gives the agent all that has come for this step or an earlier one."""
        waiting = self._early
        self._early = []
        for block, sender, forwarded in waiting:
            self._agent.accept(step, sender, block, forwarded)  # which leaves out those of later steps
            if block.step > step and any(
                later := [block.step - e.age > step for e in block.contents.entries]
            ):
                self._early.append(_Early(block.only(later), sender, forwarded))
        self._known = {key for key in self._known if key[1] > step}

    def _fills_gaps(self, block: Block, source: str, step: int) -> bool:
        """Whether a reading that has come before has more of its outputs now."""
        readings = self._agent.readings
        if len(readings.columns[source]) == 1:
            return False
        held = readings.get(source, step)
        earlier = [_gaps_in(early.block, source, step) for early in self._early]
        return _gaps_in(block, source, step) < min([math.inf if held is None else len(held.gaps), *earlier])

    def _wanted(self, name: str, block: Block) -> Block:
        agent = self._agent
        if agent.forwarder.gets_all(name):
            return block
        return block.only([entry.source in agent.table.forward[name] for entry in block.contents.entries])

    def _frames(self, step: int, phase: int, blocks: dict[str, Block]) -> Outgoing:
        frames = []
        for name, wanted in blocks.items():
            block = self._links.passed_on(step, wanted)
            if block.numbers:
                frame = Relay(max(step, block.step), phase, False, block)
                if self._links.passes_now(step, name, frame):
                    frames.append((name, frame))
        return frames
