"""The step frames that a node has from its neighbours, and when it stops waiting for them."""

from __future__ import annotations

from hopsight.network.messages import Message
from hopsight.wire.messages import Step
from hopsight.wire.transport import Transport

from .plant_link import PlantLink


class NeighbourFrames:
    """Each neighbour's frames by step, until they are used."""

    def __init__(self, neighbours: list[str], plant: PlantLink, transport: Transport) -> None:
        self.held: dict[str, dict[int, Message | None]] = {name: {} for name in neighbours}
        self.taken = dict.fromkeys(neighbours, -1)  # the step of the newest frame that was used
        self._plant = plant
        self._transport = transport

    def take(self, sender: str, frame: Step) -> None:
        step = frame.step
        held = self.held[sender]
        if self._plant.begin is not None and step < self._plant.begin.step:
            return  # it was queued for our earlier life
        if step <= self.taken[sender] or step in held:
            self._transport.reject(f"a message from {sender}", f"it repeats step {step}")
        elif self._plant.is_far(step):
            self._transport.reject(f"a message from {sender}", f"its step {step} is far in the future")
        else:
            held[step] = frame.message
