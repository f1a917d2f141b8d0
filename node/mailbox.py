"""Sorts what a node receives by its sender, and turns away what is out of place."""

from __future__ import annotations

from collections import deque
from typing import Any

from hopsight.deployment.configs import NodeConfig
from hopsight.network.messages import Relay, Round
from hopsight.wire.endpoint import Endpoint
from hopsight.wire.messages import FAR, Hello, SetUp, Step

from .life import NodeLife
from .neighbour_frames import NeighbourFrames


class Mailbox:
    """All that a node has received in one life, and not yet used."""

    def __init__(self, config: NodeConfig, endpoint: Endpoint, life: NodeLife) -> None:
        neighbours = config.agent.info.neighbours
        self.plant = life.plant
        self.frames = NeighbourFrames(neighbours, self.plant, endpoint.transport)
        self.rounds: dict[str, dict[int, Round]] = {name: {} for name in neighbours}
        self.round = 0
        self.in_step: set[str] = set()  # the neighbours whose frames may go straight to `frames`
        self._life = life
        self._endpoint = endpoint
        self._transport = endpoint.transport
        self._early: deque[tuple[str, Any]] = deque(maxlen=FAR)  # from neighbours that began before us

    def take(self, sender: str, message: Any) -> None:
        if sender in self.rounds and not isinstance(message, Hello):
            self._from_neighbour(sender, message)
        elif message is not None:
            self._life.take(sender, message, self._endpoint.now)
            if isinstance(message, Hello):  # which may be of another epoch
                self.in_step.discard(sender)
            while self._early and self.plant.begin is not None:
                self._from_neighbour(*self._early.popleft())

    def _from_neighbour(self, sender: str, message: Any) -> None:
        if not self._life.is_in_step_with(sender):
            return
        if self.plant.begin is None:
            self._early.append((sender, message))
        elif isinstance(message, (Step, Relay)):
            self.in_step.add(sender)
            self.frames.take(sender, message)
        elif isinstance(message, SetUp) and 0 <= message.round - self.round <= 1:
            if self.rounds[sender].setdefault(message.round, message.said) is not message.said:
                self._transport.reject(f"a message from {sender}", f"it repeats round {message.round}")
        else:
            self._transport.reject_unexpected(sender, message)
