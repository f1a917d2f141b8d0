"""The plant server's process: start, take the steps, and let the plant go."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from functools import partial

from hopsight.deployment.configs import PlantConfig
from hopsight.errors import Refused, RunFailed
from hopsight.health.kinds import processes
from hopsight.network.counts import Counts
from hopsight.plant.stepper import Plant
from hopsight.util.arrays import Array
from hopsight.util.interrupts import Interrupts
from hopsight.util.patience import Patience
from hopsight.util.reserved_names import COLLECTOR
from hopsight.wire.endpoint import Endpoint, RunOver, log
from hopsight.wire.messages import End
from hopsight.wire.transport import IDLE_SECONDS

from .clocks import LockstepPlantClock, PlantClock, RealtimePlantClock, is_paced
from .dispatcher import Dispatcher
from .life import AttendedPlantLife, PlantLife, PlantState
from .unattended import UnattendedPlantLife

_HEAD_START_SECONDS = 0.02  # for the last messages of set-up, so that the first step is not born late


def serve(config: PlantConfig, listener: int | None = None) -> bool:
    """Says whether the run was interrupted. However it ends, the plant gets its safe input."""
    timing = config.timing
    patience = timing.patience(by_hand=listener is None)
    open_endpoint = partial(Endpoint, config.wire, config.plant.n, listener, timing.delivery)
    endpoint = patience.keep_trying(open_endpoint, log.warning)
    linger = 0.5
    try:
        with Interrupts() as interrupts:
            plant = _open_plant(config, endpoint, patience, interrupts)
            kind = UnattendedServer if timing.unattended else AttendedServer
            server = kind(config, endpoint, plant, interrupts)
            try:
                server.run()
            except (Refused, RunFailed) as failure:
                server.finish(str(failure))
                raise
            except RunOver:
                linger = 0.0
            else:
                server.finish("")
            finally:
                server.release()
            return server.dispatcher.interrupted
    finally:
        endpoint.transport.close(linger)


def _open_plant(config: PlantConfig, endpoint: Endpoint, patience: Patience, interrupts: Interrupts) -> Plant:
    def attempt() -> Plant:
        if interrupts.count:
            raise KeyboardInterrupt
        return Plant(config.plant, config.timing.realtime, endpoint.report)

    try:
        return patience.keep_trying(attempt, endpoint.say_unavailable)
    except (Refused, RunFailed) as problem:
        endpoint.done("failed", Counts(), str(problem))
        raise


class Server(ABC):
    """What both kinds of plant server do: take a step when the clock says so, and publish it."""

    def __init__(
        self, config: PlantConfig, endpoint: Endpoint, plant: Plant, interrupts: Interrupts, life: PlantLife
    ) -> None:
        self.dispatcher = Dispatcher(life, endpoint, plant, interrupts)
        self._config = config
        self._endpoint = endpoint
        self._plant = plant
        self._interrupts = interrupts
        self._released = False

    @abstractmethod
    def run(self) -> None: ...

    @abstractmethod
    def finish(self, failure: str) -> None:
        """Lets the plant go, and tells the others."""

    def release(self) -> None:
        if not self._released:
            self._released = True
            self._plant.close()

    def _take_steps(self, clock: PlantClock) -> None:
        dispatcher = self.dispatcher
        plant = self._plant
        while not plant.finished and not dispatcher.interrupted:
            if (due := clock.await_turn(plant.step)) is None or (record := plant.advance()) is None:
                return
            self._endpoint.step = plant.step
            if dispatcher.publisher.add(record, due):
                dispatcher.publisher.flush()
                dispatcher.catch_up()
            elif clock.is_urgent():
                dispatcher.publisher.send_ticks()
            self._after_step(record, clock.started + due)

    def _after_step(self, record: Array, due: float) -> None:  # noqa: B027
        pass


class AttendedServer(Server):
    """A server that starts when everyone is in, and whose end is the run's."""

    def __init__(self, config: PlantConfig, endpoint: Endpoint, plant: Plant, interrupts: Interrupts) -> None:
        self._life = AttendedPlantLife(config, endpoint, plant, time.monotonic())
        super().__init__(config, endpoint, plant, interrupts, self._life)

    def run(self) -> None:
        if self._start():
            kind = RealtimePlantClock if self._config.timing.realtime else LockstepPlantClock
            started = time.monotonic() + (_HEAD_START_SECONDS if is_paced(self._config) else 0.0)
            self._take_steps(kind(self._config, self._plant, self.dispatcher, started))

    def finish(self, failure: str) -> None:
        """It also has the nodes finish the steps that they have, and waits for the collector."""
        dispatcher = self.dispatcher
        dispatcher.publisher.flush()
        self.release()
        if self._life.machine.state is PlantState.OVER:
            return
        steps = self._plant.step
        if self._life.stop and self._life.stop.steps is not None:
            steps = min(steps, self._life.stop.steps)
        self._endpoint.done("failed" if failure else "completed", dispatcher.counts(), failure)
        try:
            self._announce(End(steps, dispatcher.interrupted))
        except RunOver:
            return
        except RunFailed:
            if not failure:
                raise

    def _start(self) -> bool:
        life = self._life
        if not self.dispatcher.wait_for(life.membership.absent, by_hand=True):
            return False
        life.machine.fire("all greeted", time.monotonic())
        life.membership.begin()
        if not self.dispatcher.wait_for(life.membership.not_ready):
            return False
        self._plant.source.start()
        life.machine.fire("all ready", time.monotonic())
        self._endpoint.send_ready(COLLECTOR)
        self._endpoint.report(processes.ready(self._plant.source.describe()))
        return True

    def _announce(self, end: End) -> None:
        """The collector's Bye raises."""
        while True:
            self._life.announce(end, time.monotonic())
            if self._life.machine.state is PlantState.OVER or self._interrupts.count:
                return
            self.dispatcher.collect(IDLE_SECONDS)


class UnattendedServer(Server):
    """A server that takes up the run wherever it is, and whose end is only its own."""

    def __init__(self, config: PlantConfig, endpoint: Endpoint, plant: Plant, interrupts: Interrupts) -> None:
        self._life = UnattendedPlantLife(config, endpoint, plant, time.monotonic())
        self._paced = is_paced(config)
        super().__init__(config, endpoint, plant, interrupts, self._life)

    def run(self) -> None:
        source = self._plant.source
        source.start()
        if self._listen():
            self._life.begin(source.next_number, self._paced, time.monotonic())
            self._take_steps(
                RealtimePlantClock(self._config, self._plant, self.dispatcher, self._life.timeline.time)
            )

    def finish(self, failure: str) -> None:
        self.dispatcher.publisher.flush()
        self.release()
        self._life.leave(time.monotonic())
        if self._plant.finished and not failure:
            self._endpoint.done("completed", self.dispatcher.counts())
            return
        if not failure and not self.dispatcher.interrupted:
            failure = f"{self._plant.source.describe()} has ended."
        self._endpoint.done("failed", self.dispatcher.counts(), failure or "It was stopped by hand.")

    def _listen(self) -> bool:
        """Gives the rig the safe input until the first step can be taken. False if it is interrupted."""
        dispatcher = self.dispatcher
        source = self._plant.source
        period = self._config.timing.period
        last_sample = time.monotonic() - period
        ready = False
        skipped = False
        while not dispatcher.interrupted:
            # The waits are short, since the times at which Hellos and samples come decide the first step.
            dispatcher.collect(min(period / 10, IDLE_SECONDS))
            if not ready and self._life.has_listened(time.monotonic()):
                ready = True
                self._endpoint.report(processes.ready(source.describe()))
            silence = time.monotonic() - last_sample
            dispatcher.catch_up([source.describe()] if silence > 2 * period + 1 else ())
            if (self._paced and silence < period) or not source.wait(0.0):
                continue
            last_sample = time.monotonic()
            # The first samples may be old ones, which the rig's host kept while it looked for ours.
            timely = skipped or not self._life.has_position
            if ready and timely and self._life.has_listened(last_sample) and not source.overdue:
                return True
            if self._life.is_too_late(source.next_number, last_sample):
                return True
            self._plant.skip()
            skipped = True
            while not self._paced and source.wait(0.0) and time.monotonic() - last_sample < period:
                self._plant.skip()  # old samples tell nothing of the time
        return False

    def _after_step(self, record: Array, due: float) -> None:
        backed_up = not self._paced and self._plant.source.wait(0.0)
        self._life.note_step(record[self._plant.input_rows, 0], None if backed_up else due)
        self.dispatcher.catch_up()
