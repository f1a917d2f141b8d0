"""The plant server's waits for the other processes."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from hopsight.network.counts import Counts
from hopsight.plant.stepper import Plant
from hopsight.util.interrupts import Interrupts
from hopsight.wire.endpoint import Endpoint
from hopsight.wire.loop import ANY_FRAME, IF_ANY, Routine
from hopsight.wire.messages import WINDOW

from .life import AttendedPlantLife, PlantLife
from .publisher import Publisher


class Dispatcher:
    """Waits for the plant server's life, and keeps its publisher and its heartbeat going meanwhile."""

    def __init__(self, life: PlantLife, endpoint: Endpoint, plant: Plant, interrupts: Interrupts) -> None:
        self.life = life
        self.publisher = Publisher(plant, endpoint, life.present, self.counts)
        self._plant = plant
        self._interrupts = interrupts
        self.endpoint = endpoint

    @property
    def interrupted(self) -> bool:
        return bool(self.life.stop or self._interrupts.count)

    def counts(self) -> Counts:
        return Counts(rejected=self.endpoint.transport.rejected + self._plant.source.garbled)

    def catch_up(self, outside: Sequence[str] = ()) -> Routine[None]:
        """Takes in what has come, without waiting. `outside` is what is awaited outside the cluster."""
        for _ in range(WINDOW):
            if not (yield IF_ANY):
                break
        self.life.heartbeat(self.endpoint.now, outside)

    def wait_for(self, missing: Callable[[], list[str]], by_hand: bool = False) -> Routine[bool]:
        """Waits until no process is missing. False if the run is interrupted."""
        life = self.life
        assert isinstance(life, AttendedPlantLife), "an unattended server waits for no process"
        since = self.endpoint.now
        while names := missing():
            if self.interrupted:
                return False
            self.publisher.send_ticks()
            if not (yield ANY_FRAME) or life.is_heartbeat_overdue(self.endpoint.now):
                self.publisher.flush()
                life.waiting(names, by_hand, since, self.endpoint.now)
        return True
