"""The plant server, with no I/O: start, take the steps, and let the plant go."""

from __future__ import annotations

from abc import ABC, abstractmethod

from hopsight.deployment.configs import PlantConfig
from hopsight.errors import Refused, RunFailed
from hopsight.health.kinds import processes
from hopsight.plant.stepper import Plant
from hopsight.sources import source_class
from hopsight.util.arrays import Array
from hopsight.util.interrupts import Interrupts
from hopsight.util.reserved_names import COLLECTOR
from hopsight.wire.endpoint import Endpoint, RunOver
from hopsight.wire.loop import ANY_FRAME, AT_ONCE, Routine, Wait
from hopsight.wire.messages import End
from hopsight.wire.transport import Received

from .clocks import LockstepPlantClock, PlantClock, RealtimePlantClock, is_paced
from .dispatcher import Dispatcher
from .life import AttendedPlantLife, PlantLife, PlantState
from .unattended import UnattendedPlantLife

_HEAD_START_SECONDS = 0.02  # for the last messages of set-up, so that the first step is not born late


class Server(ABC):
    """What both kinds of plant server do: take a step when the clock says so, and publish it."""

    def __init__(
        self, config: PlantConfig, endpoint: Endpoint, plant: Plant, interrupts: Interrupts, life: PlantLife
    ) -> None:
        self.dispatcher = Dispatcher(life, endpoint, plant, interrupts)
        self.transport = endpoint.transport
        self._routine: Routine[None] | None = None
        self._config = config
        self._endpoint = endpoint
        self._plant = plant
        self._interrupts = interrupts
        self._released = False

    def turn(self, now: float, received: Received | None) -> Wait | None:
        """Raises RunOver when the collector ends the run, and RunFailed or Refused after a failure."""
        self._endpoint.now = now
        try:
            if self._routine is None:
                self._routine = self._run_and_finish()
                return next(self._routine)
            sender, message = ("", None) if received is None else self.transport.unpack(*received)
            try:
                if message is not None:
                    self.dispatcher.life.take(sender, message, now)
            except (RunFailed, RunOver) as ending:
                return self._routine.throw(ending)
            return self._routine.send(message is not None)
        except StopIteration:
            return None

    def release(self) -> None:
        if not self._released:
            self._released = True
            self._plant.close()

    @abstractmethod
    def _run(self) -> Routine[None]: ...

    @abstractmethod
    def _finish(self, failure: str) -> Routine[None]:
        """Lets the plant go, and tells the others."""

    def _run_and_finish(self) -> Routine[None]:
        try:
            yield from self._run()
        except (Refused, RunFailed) as failure:
            yield from self._finish(str(failure))
            raise
        yield from self._finish("")

    def _take_steps(self, clock: PlantClock) -> Routine[None]:
        dispatcher = self.dispatcher
        plant = self._plant
        while not plant.finished and not dispatcher.interrupted:
            if (due := (yield from clock.await_turn(plant.step))) is None or (
                record := plant.advance()
            ) is None:
                return
            self._endpoint.step = plant.step
            must_flush = dispatcher.publisher.add(record, due)
            if must_flush or clock.is_urgent():
                dispatcher.publisher.send_ticks()
            yield AT_ONCE
            if must_flush:
                dispatcher.publisher.flush()
                yield from dispatcher.catch_up()
            yield from self._after_step(record, clock.started + due)

    def _after_step(self, record: Array, due: float) -> Routine[None]:
        yield from ()


class AttendedServer(Server):
    """A server that starts when everyone is in, and whose end is the run's."""

    def __init__(self, config: PlantConfig, endpoint: Endpoint, plant: Plant, interrupts: Interrupts) -> None:
        self._life = AttendedPlantLife(config, endpoint, plant, endpoint.now)
        super().__init__(config, endpoint, plant, interrupts, self._life)

    def _run(self) -> Routine[None]:
        if (yield from self._start()):
            kind = RealtimePlantClock if self._config.timing.realtime else LockstepPlantClock
            started = self._endpoint.now + (_HEAD_START_SECONDS if is_paced(self._config) else 0.0)
            yield from self._take_steps(kind(self._config, self._plant, self.dispatcher, started))

    def _finish(self, failure: str) -> Routine[None]:
        """It also has the nodes finish the steps that they have, and waits for the collector."""
        dispatcher = self.dispatcher
        dispatcher.publisher.flush()
        yield AT_ONCE
        self.release()
        if self._life.machine.state is PlantState.OVER:
            return
        steps = self._plant.step
        if self._life.stop and self._life.stop.steps is not None:
            steps = min(steps, self._life.stop.steps)
        self._endpoint.done("failed" if failure else "completed", dispatcher.counts(), failure)
        try:
            yield from self._announce(End(steps, dispatcher.interrupted))
        except RunOver:
            return
        except RunFailed:
            if not failure:
                raise

    def _start(self) -> Routine[bool]:
        life = self._life
        if not (yield from self.dispatcher.wait_for(life.membership.absent, by_hand=True)):
            return False
        life.machine.fire("all greeted", self._endpoint.now)
        life.membership.begin()
        if not (yield from self.dispatcher.wait_for(life.membership.not_ready)):
            return False
        is_live = source_class(self._config.plant.source.type).live
        self.dispatcher.publisher.together = not is_live and all(life.membership.ready.values())
        self._plant.source.start()
        life.machine.fire("all ready", self._endpoint.now)
        self._endpoint.send_ready(COLLECTOR)
        self._endpoint.report(processes.ready(self._plant.source.describe()))
        yield AT_ONCE
        return True

    def _announce(self, end: End) -> Routine[None]:
        """The collector's Bye raises."""
        while True:
            self._life.announce(end, self._endpoint.now)
            if self._life.machine.state is PlantState.OVER or self._interrupts.count:
                return
            yield ANY_FRAME


class UnattendedServer(Server):
    """A server that takes up the run wherever it is, and whose end is only its own."""

    def __init__(self, config: PlantConfig, endpoint: Endpoint, plant: Plant, interrupts: Interrupts) -> None:
        self._life = UnattendedPlantLife(config, endpoint, plant, endpoint.now)
        self._paced = is_paced(config)
        super().__init__(config, endpoint, plant, interrupts, self._life)

    def _run(self) -> Routine[None]:
        source = self._plant.source
        source.start()
        if (yield from self._listen()):
            self._life.begin(source.next_number, self._paced, self._endpoint.now)
            yield from self._take_steps(
                RealtimePlantClock(self._config, self._plant, self.dispatcher, self._life.timeline.time)
            )

    def _finish(self, failure: str) -> Routine[None]:
        self.dispatcher.publisher.flush()
        yield AT_ONCE
        self.release()
        self._life.leave(self._endpoint.now)
        if self._plant.finished and not failure:
            self._endpoint.done("completed", self.dispatcher.counts())
            return
        if not failure and not self.dispatcher.interrupted:
            failure = f"{self._plant.source.describe()} has ended."
        self._endpoint.done("failed", self.dispatcher.counts(), failure or "It was stopped by hand.")

    def _listen(self) -> Routine[bool]:
        """Gives the rig the safe input until the first step can be taken. False if it is interrupted."""
        dispatcher = self.dispatcher
        source = self._plant.source
        period = self._config.timing.period
        last_sample = self._endpoint.now - period
        ready = False
        skipped = False
        while not dispatcher.interrupted:
            # The waits are short, since the times at which Hellos and samples come decide the first step.
            yield self._endpoint.now + period / 10
            if not ready and self._life.has_listened(self._endpoint.now):
                ready = True
                self._endpoint.report(processes.ready(source.describe()))
            silence = self._endpoint.now - last_sample
            yield from dispatcher.catch_up([source.describe()] if silence > 2 * period + 1 else ())
            if (self._paced and silence < period) or not source.wait(0.0):
                continue
            last_sample = self._endpoint.now
            # The first samples may be old ones, which the rig's host kept while it looked for ours.
            timely = skipped or not self._life.has_position
            if ready and timely and self._life.has_listened(last_sample) and not source.overdue:
                return True
            if self._life.is_too_late(source.next_number, last_sample):
                return True
            self._plant.skip()
            skipped = True
            while not self._paced and source.wait(0.0) and self._endpoint.now - last_sample < period:
                self._plant.skip()  # old samples tell nothing of the time
                yield AT_ONCE
        return False

    def _after_step(self, record: Array, due: float) -> Routine[None]:
        backed_up = not self._paced and self._plant.source.wait(0.0)
        self._life.note_step(record[self._plant.input_rows, 0], None if backed_up else due)
        yield from self.dispatcher.catch_up()
