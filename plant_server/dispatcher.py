"""Hands what the plant server receives to its life, and waits for the other processes."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence

from hopsight.network.counts import Counts
from hopsight.plant.stepper import Plant
from hopsight.util.interrupts import Interrupts
from hopsight.wire.endpoint import Endpoint
from hopsight.wire.messages import WINDOW
from hopsight.wire.transport import IDLE_SECONDS

from .life import AttendedPlantLife, PlantLife
from .publisher import Publisher


class Dispatcher:
    """The plant server's receiving and waiting, which reads the clock on behalf of its life."""

    def __init__(self, life: PlantLife, endpoint: Endpoint, plant: Plant, interrupts: Interrupts) -> None:
        self.life = life
        self.publisher = Publisher(plant, endpoint, life.present, self.counts)
        self._plant = plant
        self._interrupts = interrupts
        self._transport = endpoint.transport

    @property
    def interrupted(self) -> bool:
        return bool(self.life.stop or self._interrupts.count)

    def counts(self) -> Counts:
        return Counts(rejected=self._transport.rejected + self._plant.source.garbled)

    def collect(self, seconds: float) -> bool:
        """Takes in one message, and says whether one came in time."""
        received = self._transport.receive(seconds)
        if received is None or received[1] is None:
            return False
        self.life.take(*received, time.monotonic())
        return True

    def catch_up(self, outside: Sequence[str] = ()) -> None:
        """Takes in what has come, without waiting. `outside` is what is awaited outside the cluster."""
        for _ in range(WINDOW):
            if not self.collect(0.0):
                break
        self.life.heartbeat(time.monotonic(), outside)

    def wait_for(self, missing: Callable[[], list[str]], by_hand: bool = False) -> bool:
        """Waits until no process is missing. False if the run is interrupted."""
        life = self.life
        assert isinstance(life, AttendedPlantLife), "an unattended server waits for no process"
        since = time.monotonic()
        while names := missing():
            if self.interrupted:
                return False
            self.publisher.send_ticks()
            if not self.collect(IDLE_SECONDS) or life.is_heartbeat_overdue(time.monotonic()):
                self.publisher.flush()
                life.waiting(names, by_hand, since, time.monotonic())
        return True
