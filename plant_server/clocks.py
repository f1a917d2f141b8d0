"""When the plant takes its step: in lockstep once nobody is too far behind, and in real time when due."""

from __future__ import annotations

from abc import ABC, abstractmethod

from hopsight.deployment.configs import PlantConfig
from hopsight.network.faults import covers
from hopsight.plant.stepper import Plant
from hopsight.sources import source_class
from hopsight.util.reserved_names import COLLECTOR
from hopsight.wire.loop import Routine, await_device
from hopsight.wire.messages import BATCH, WINDOW
from hopsight.wire.transport import IDLE_SECONDS

from .dispatcher import Dispatcher
from .life import AttendedPlantLife


def is_paced(config: PlantConfig) -> bool:
    """Whether the time sets the pace, and not the source or the nodes."""
    return config.timing.realtime and not source_class(config.plant.source.type).live


class PlantClock(ABC):
    """Makes the plant wait until it may take a step. The plant's next step is due at `started`."""

    def __init__(self, config: PlantConfig, plant: Plant, dispatcher: Dispatcher, started: float) -> None:
        self.started = started
        self._config = config
        self._period = config.timing.period
        self._plant = plant
        self._dispatcher = dispatcher
        self._endpoint = dispatcher.endpoint
        self._life = dispatcher.life
        self._steering = config.plant.input.agent

    @abstractmethod
    def await_turn(self, step: int) -> Routine[float | None]:
        """The seconds from the start at which this step was due, or None if the run is interrupted."""

    @abstractmethod
    def is_urgent(self) -> bool:
        """Whether the tick of the step just taken goes out at once, and not in a batch."""

    def _await_sample(self) -> Routine[bool]:
        source = self._plant.source
        dispatcher = self._dispatcher
        if source.wait(0.0):
            return True
        dispatcher.publisher.send_ticks()
        since = self._endpoint.now
        while not (yield from await_device(source, self._endpoint.now + IDLE_SECONDS)):
            silence = self._endpoint.now - since
            worth_telling = silence > 2 * self._period or not self._plant.step
            dispatcher.publisher.flush()
            yield from dispatcher.catch_up([source.describe()] if worth_telling else ())
            if dispatcher.interrupted:
                return False
            self._life.check_source(silence)
        return True


class LockstepPlantClock(PlantClock):
    """A clock that stays within a window of what is stored, and waits for every feedback."""

    _life: AttendedPlantLife

    def await_turn(self, step: int) -> Routine[float | None]:
        dispatcher = self._dispatcher
        if self._life.may_change(step):
            dispatcher.publisher.send_ticks()
            if not (yield from dispatcher.wait_for(lambda: self._life.update_present(step), by_hand=True)):
                return None
        if (yield from dispatcher.wait_for(lambda: self._behind(step))) and (yield from self._await_sample()):
            return 0.0
        return None

    def is_urgent(self) -> bool:
        return self._steering is not None

    def _behind(self, step: int) -> list[str]:
        steering = self._steering
        unanswered = steering and self._life.answered < step
        if steering and unanswered and not covers(self._config.outages.get(steering, ()), step - 1):
            return [steering]
        if self._dispatcher.publisher.together:
            step += -(step + 1) % BATCH  # a batch is not begun unless all of it fits
        return [COLLECTOR] if step >= self._life.credit + WINDOW else []


class RealtimePlantClock(PlantClock):
    """A clock that goes by the rig's samples, or else by absolute times, so that lateness does not add up."""

    def __init__(self, config: PlantConfig, plant: Plant, dispatcher: Dispatcher, started: float) -> None:
        super().__init__(config, plant, dispatcher, started)
        self._paced = is_paced(config)
        self._first_step = plant.step

    def await_turn(self, step: int) -> Routine[float | None]:
        if (self._paced and not (yield from self._await_time(step))) or not (yield from self._await_sample()):
            return None
        now = self._endpoint.now
        if self._steering:
            yield from self._await_feedback(step, now)
        if self._life.may_change(step):
            self._dispatcher.publisher.send_ticks()
            self._life.update_present(step)
        if self._paced:
            return self._due(step)
        return now - self.started

    def is_urgent(self) -> bool:
        # A server that is behind would only fall further behind, if it sent each tick by itself.
        behind = self._paced and self.started + self._due(self._plant.step) <= self._endpoint.now
        return self._steering is not None or (self._paced and not behind)

    def _due(self, step: int) -> float:
        return (step - self._first_step) * self._period

    def _await_time(self, step: int) -> Routine[bool]:
        dispatcher = self._dispatcher
        while (left := self.started + self._due(step) - self._endpoint.now) > 0:
            dispatcher.publisher.send_ticks()
            if left > IDLE_SECONDS:
                dispatcher.publisher.flush()
                self._life.heartbeat(self._endpoint.now)
            yield self.started + self._due(step)
            if dispatcher.interrupted:
                return False
        return True

    def _await_feedback(self, step: int, now: float) -> Routine[None]:
        # An agent that has stopped answering is not waited for, as that would make all others late.
        answering = step - self._life.answered <= self._plant.spec.input.hold + 1
        deadline = now + self._period / 2 if answering else now
        while self._life.answered < step:
            if not (yield deadline) and self._endpoint.now >= deadline:
                return
