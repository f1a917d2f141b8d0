"""The frames that a node has from its neighbours."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable

from hopsight.network.messages import Message, Relay
from hopsight.wire.messages import FAR, Step
from hopsight.wire.transport import Transport

from .plant_link import PlantLink


class NeighbourFrames:
    """Each neighbour's frames, until they are used. Relay frames go straight to `on_relay`, if it is set."""

    def __init__(self, neighbours: list[str], plant: PlantLink, transport: Transport) -> None:
        self.held: dict[str, dict[int, Message | None]] = {name: {} for name in neighbours}
        self.taken = dict.fromkeys(neighbours, -1)  # the step of the newest frame that was used
        self.relays: dict[str, deque[Relay]] = {name: deque(maxlen=FAR) for name in neighbours}
        self.on_relay: Callable[[str, Relay], None] | None = None
        self._plant = plant
        self._transport = transport

    def take(self, sender: str, frame: Step | Relay) -> None:
        step = frame.step
        held = self.held[sender]
        plant = self._plant
        if plant.begin is not None and step < plant.begin.step:
            return  # it was queued for our earlier life
        if step > plant.newest_tick + FAR and plant.is_far(step):
            self._transport.reject(f"a message from {sender}", f"its step {step} is far in the future")
        elif isinstance(frame, Relay):
            if self.on_relay is None:
                self.relays[sender].append(frame)
            else:
                self.on_relay(sender, frame)
        elif step <= self.taken[sender] or step in held:
            self._transport.reject(f"a message from {sender}", f"it repeats step {step}")
        else:
            held[step] = frame.message
