"""Sorts what a node receives by its sender, and turns away what is out of place."""

from __future__ import annotations

from collections import deque
from typing import Any

from hopsight.deployment.configs import NodeConfig
from hopsight.network.messages import Round
from hopsight.util.reserved_names import COLLECTOR, PLANT
from hopsight.wire.endpoint import Endpoint, end_on_bye
from hopsight.wire.messages import FAR, Bye, Hello, SetUp, Step
from hopsight.wire.transport import IDLE_SECONDS

from .neighbour_frames import NeighbourFrames
from .plant_link import PlantLink


class Mailbox:
    """All that a node has received and not yet used."""

    def __init__(self, config: NodeConfig, endpoint: Endpoint) -> None:
        neighbours = config.agent.info.neighbours
        self.plant = PlantLink(config, endpoint)
        self.frames = NeighbourFrames(neighbours, self.plant, endpoint.transport)
        self.rounds: dict[str, dict[int, Round]] = {name: {} for name in neighbours}
        self.round = 0
        self._transport = endpoint.transport
        self._realtime = config.timing.realtime
        self._early: deque[tuple[str, Any]] = deque(maxlen=FAR)  # from neighbours that began before us

    def collect(self, seconds: float = IDLE_SECONDS) -> bool:
        """Takes in one message, and says whether one came in time."""
        received = self._transport.receive(seconds)
        if received is None:
            return False
        sender, message = received
        self.take(sender, message)
        return message is not None

    def take(self, sender: str, message: Any) -> None:
        if sender in self.rounds:
            self._from_neighbour(sender, message)
        elif sender == PLANT:
            self.plant.take(message)
            while self._early and self.plant.begin is not None:
                self._from_neighbour(*self._early.popleft())
        elif sender == COLLECTOR and isinstance(message, Bye):
            end_on_bye(message)
        else:
            self._transport.reject_unexpected(sender, message)

    def _from_neighbour(self, sender: str, message: Any) -> None:
        if self.plant.begin is None:
            self._early.append((sender, message))
        elif isinstance(message, Step):
            self.frames.take(sender, message)
        elif isinstance(message, SetUp) and 0 <= message.round - self.round <= 1:
            if self.rounds[sender].setdefault(message.round, message.said) is not message.said:
                self._transport.reject(f"a message from {sender}", f"it repeats round {message.round}")
        elif isinstance(message, Hello) and self._realtime:
            self._transport.connect(sender)
        else:
            self._transport.reject_unexpected(sender, message)
