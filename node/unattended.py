"""The life of a node in an unattended run, where any process may die and return.

Twice a second every process sends its peers a Hello with its position: the epoch, which names one
numbering of the steps, and the step that is due. All else follows from the newest Hellos, so none has to
arrive. A node joins at the plant server's position, or else at a neighbour's. It stays within one epoch
and close to the step that is due. When it cannot, this life is over, and the same process begins another.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from hopsight.deployment.configs import NodeConfig
from hopsight.health.kinds import processes
from hopsight.util.reserved_names import COLLECTOR, PLANT
from hopsight.util.state_machine import StateMachine
from hopsight.wire.due_times import DueTimes, HoldUpWatch, is_sound
from hopsight.wire.endpoint import Endpoint, new_life
from hopsight.wire.messages import HEARTBEAT_SECONDS, Begin, Hello, Position

from .life import NodeLife

_LISTEN_SECONDS = 1.2 * HEARTBEAT_SECONDS  # long enough to hear every peer that is there
_MOST_BEHIND_SECONDS = 10.0  # further behind, rejoining is quicker than catching up
_MOST_AHEAD_SECONDS = 2.0


class UnattendedNodeState(Enum):
    LISTENING = auto()  # for a position to join at
    FOLLOWING = auto()  # the plant server's ticks
    ALONE = auto()  # it keeps time with its neighbours, and assumes that the input is held
    OVER = auto()


TRANSITIONS = {
    UnattendedNodeState.LISTENING: {
        "plant heard": UnattendedNodeState.FOLLOWING,
        "plant lost": UnattendedNodeState.ALONE,
    },
    UnattendedNodeState.FOLLOWING: {
        "plant heard": UnattendedNodeState.FOLLOWING,
        "plant lost": UnattendedNodeState.ALONE,
        "out of step": UnattendedNodeState.OVER,
    },
    UnattendedNodeState.ALONE: {
        "plant heard": UnattendedNodeState.FOLLOWING,
        "out of step": UnattendedNodeState.OVER,
    },
    UnattendedNodeState.OVER: {},
}


class Sighting(NamedTuple):
    """A position, and its timeline on this machine's clock."""

    position: Position
    timeline: DueTimes


class UnattendedNodeLife(NodeLife):
    """The life of a node that outlasts any other process. `inherited` is where its last life left off."""

    def __init__(
        self, config: NodeConfig, endpoint: Endpoint, now: float, inherited: Sighting | None = None
    ) -> None:
        super().__init__(config, endpoint, now)
        endpoint.life = new_life()
        self.machine = StateMachine(TRANSITIONS, now)
        self._inherited = inherited
        self._peers = [PLANT, *config.agent.info.neighbours]
        self._sightings: dict[str, Sighting] = {}  # the newest of each peer that has a position
        self._epochs: dict[str, str | None] = {}
        self._followed = ""  # the life of the plant server
        self._next_heartbeat = -math.inf
        self._hold_ups = HoldUpWatch(now)
        self._step = -1
        self._stepped = now  # when `_step` last changed

    def take(self, sender: str, message: Any, now: float) -> None:
        if isinstance(message, Hello):
            self._take_hello(sender, message, now)
        elif sender != PLANT:
            self._transport.reject_unexpected(sender, message)
        elif self.machine.state is UnattendedNodeState.FOLLOWING:
            self.plant.take(message, now)

    def turn(self, now: float) -> None:
        state = self.machine.state
        stale = self._hold_ups.is_stale(now)
        if state is UnattendedNodeState.LISTENING:
            if now - self.machine.since > _LISTEN_SECONDS and not stale:
                self._join(now)
        elif state is not UnattendedNodeState.OVER:
            self._check_step(now)
        if now >= self._next_heartbeat:
            self._greet(self._peers, now)
            self._next_heartbeat = now + HEARTBEAT_SECONDS

    def idle(self, awaited: Sequence[str], outside: bool, moved: float, now: float) -> None:
        state = self.machine.state
        if state is UnattendedNodeState.LISTENING and now - self.machine.since > 2 * _LISTEN_SECONDS:
            address = self._config.wire.peers[PLANT].address
            self._endpoint.wait_log.note([f"the steps of the plant server at {address}"], now)
        elif state is UnattendedNodeState.FOLLOWING and PLANT in awaited:
            self._go_alone(now)

    def is_in_step_with(self, neighbour: str) -> bool:
        joined = self.machine.state is not UnattendedNodeState.LISTENING
        return joined and self._epochs.get(neighbour) == self._endpoint.epoch

    def end(self, reason: str, now: float) -> None:
        """Ends this life before its next step."""
        if self.machine.fire("out of step", now):
            self.plant.last_step = 0
            self._endpoint.report(processes.joining_anew(reason))

    def whereabouts(self, now: float) -> Sighting | None:
        timeline = self.plant.timeline
        if timeline is None:
            return self._inherited
        step = self._endpoint.step
        held = self.plant.held_input[:, 0] + self._config.agent.model.u0
        followed = self._followed if self.machine.state is UnattendedNodeState.FOLLOWING else ""
        position = Position(self._endpoint.epoch, step, now - timeline.due(step), held.tobytes(), followed)
        return Sighting(position, timeline)

    def _take_hello(self, sender: str, hello: Hello, now: float) -> None:
        position = hello.position
        if position is not None and not is_sound(position, self._config.agent.model.m):
            self._transport.reject(f"a message from {sender}", "its position is out of range")
            return
        is_new = self._endpoint.meet(sender, hello.life)
        if sender == COLLECTOR:
            if is_new:
                self._endpoint.greet_collector()
            return
        self._epochs[sender] = position.epoch if position else None
        self._sightings.pop(sender, None)
        if position is not None and not self._hold_ups.is_stale(now):
            sighting = Sighting(position, DueTimes.of(position, self._timing.period, now))
            self._sightings[sender] = sighting
            if self.machine.state in (UnattendedNodeState.FOLLOWING, UnattendedNodeState.ALONE):
                (self._hear_plant if sender == PLANT else self._hear_neighbour)(sighting, now)
        if is_new:
            self._greet([sender], now)

    def _hear_plant(self, sighting: Sighting, now: float) -> None:
        position = sighting.position
        following = self.machine.state is UnattendedNodeState.FOLLOWING
        if position.epoch != self._endpoint.epoch:
            self.end(f"the plant server numbers its steps anew, and is at step {position.step:,}", now)
        elif not position.plant:  # it is leaving, and names the input that it has left the rig with
            self._hold_input(position)
            self._go_alone(now)
        elif not following or position.plant != self._followed:
            self._endpoint.report(processes.plant_back())
            self._follow(sighting, now)

    def _hear_neighbour(self, sighting: Sighting, now: float) -> None:
        """With no plant server, a neighbour that has one knows best. Otherwise the foremost clock leads."""
        position = sighting.position
        if self.machine.state is not UnattendedNodeState.ALONE or self.plant.timeline is None:
            return
        if position.epoch != self._endpoint.epoch:
            if position.plant:
                self.end("the neighbours follow a plant server that numbers its steps anew", now)
        elif position.plant:
            self.plant.timeline = sighting.timeline
            self._hold_input(position)
        elif sighting.timeline.leads(self.plant.timeline):
            self.plant.timeline = sighting.timeline

    def _join(self, now: float) -> None:
        from_plant = self._sightings.get(PLANT)
        others = sorted(self._sightings.values(), key=lambda sighting: not sighting.position.plant)
        sighting = from_plant or next(iter(others), self._inherited)
        if sighting is None:
            return
        endpoint = self._endpoint
        endpoint.epoch = sighting.position.epoch
        endpoint.step = sighting.timeline.next_step(now)
        self.plant.begin = Begin(endpoint.life, sighting.position.plant, endpoint.step, rejoin=True)
        self.plant.timeline = sighting.timeline
        self._hold_input(sighting.position)
        if from_plant is not None and from_plant.position.plant:
            self._follow(sighting, now)
        else:
            self._go_alone(now)

    def _follow(self, sighting: Sighting, now: float) -> None:
        self.machine.fire("plant heard", now)
        self._followed = sighting.position.plant
        self.plant.expect(sighting.timeline)
        self._greet(self._peers, now)

    def _go_alone(self, now: float) -> None:
        if self.machine.fire("plant lost", now):
            self.plant.patience = 0.0
            held = self.plant.held_input[:, 0] + self._config.agent.model.u0
            if max(self._endpoint.step, self.plant.newest_tick + 1) < self.plant.last_step:
                self._endpoint.report(processes.no_ticks(held.tolist()))
            self._greet(self._peers, now)

    def _hold_input(self, position: Position) -> None:
        self.plant.held_input = (np.frombuffer(position.input) - self._config.agent.model.u0)[:, None]

    def _check_step(self, now: float) -> None:
        assert self.plant.timeline is not None
        if self._step != self._endpoint.step:
            self._step = self._endpoint.step
            self._stepped = now
        timing = self._timing
        behind = now - self.plant.timeline.due(self._step)
        if behind > _MOST_BEHIND_SECONDS + timing.tick_patience + 2 * timing.period:
            self.end(f"it is {behind:.0f} s behind", now)
        elif behind < -timing.period and now - self._stepped > _MOST_AHEAD_SECONDS + timing.period:
            self.end("it has run ahead of the plant", now)

    def _greet(self, peers: Sequence[str], now: float) -> None:
        joined = self.machine.state in (UnattendedNodeState.FOLLOWING, UnattendedNodeState.ALONE)
        whereabouts = self.whereabouts(now) if joined else None
        hello = Hello(self._endpoint.life, whereabouts.position if whereabouts else None)
        for peer in peers:
            self._transport.send(peer, hello)
