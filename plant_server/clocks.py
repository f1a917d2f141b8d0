"""When the plant takes its step: in lockstep once nobody is too far behind, and in real time when due."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod

from hopsight.deployment.configs import PlantConfig
from hopsight.errors import waited_too_long
from hopsight.network.faults import covers
from hopsight.plant.stepper import Plant
from hopsight.sources import SOURCES
from hopsight.util.reserved_names import COLLECTOR
from hopsight.wire.messages import WINDOW
from hopsight.wire.transport import IDLE_SECONDS

from .dispatcher import Dispatcher


class Clock(ABC):
    """It starts when it is made. With `paced`, the time sets the pace, and not the source or the nodes."""

    def __init__(self, config: PlantConfig, plant: Plant, dispatcher: Dispatcher) -> None:
        self.paced = config.timing.realtime and not SOURCES[plant.spec.source.type].live
        self._config, self._timing, self._plant, self._dispatcher = config, config.timing, plant, dispatcher
        self._steering = config.plant.input.agent
        self._started = time.monotonic()

    @abstractmethod
    def await_turn(self, step: int) -> float | None:
        """The seconds from the start at which this step was due, or None if the run is interrupted."""

    def _await_sample(self) -> bool:
        source, dispatcher, timing = self._plant.source, self._dispatcher, self._timing
        if source.wait(0.0):
            return True
        dispatcher.publisher.send_ticks()
        since = time.monotonic()
        while not source.wait(IDLE_SECONDS):
            waited = time.monotonic() - since
            dispatcher.publisher.flush()
            dispatcher.catch_up(
                [source.describe()] if waited > 2 * timing.period or not self._plant.step else ()
            )
            if dispatcher.interrupted:
                return False
            if waited > timing.wait_seconds:
                raise waited_too_long([source.describe()], timing.wait_seconds)
        return True


class Lockstep(Clock):
    def await_turn(self, step: int) -> float | None:
        dispatcher = self._dispatcher
        if dispatcher.membership.may_change(step):
            dispatcher.publisher.send_ticks()
            if not dispatcher.wait_for(lambda: dispatcher.membership.update(step), by_hand=True):
                return None
        return 0.0 if dispatcher.wait_for(lambda: self._behind(step)) and self._await_sample() else None

    def _behind(self, step: int) -> list[str]:
        dispatcher, steering = self._dispatcher, self._steering
        if (
            steering
            and dispatcher.answered < step
            and not covers(self._config.outages.get(steering, ()), step - 1)
        ):
            return [steering]
        return [COLLECTOR] if step >= dispatcher.credit + WINDOW else []


class Realtime(Clock):
    """Paced steps are due at absolute times, so that lateness does not add up."""

    def await_turn(self, step: int) -> float | None:
        dispatcher, period = self._dispatcher, self._timing.period
        while self.paced and (left := self._started + step * period - time.monotonic()) > 0:
            if left > IDLE_SECONDS:
                dispatcher.publisher.flush()
                dispatcher.send_heartbeat((), False)
            dispatcher.collect(min(left, IDLE_SECONDS))
            if dispatcher.interrupted:
                return None
        if not self._await_sample():
            return None
        now = time.monotonic()
        if self._steering:
            self._await_feedback(step, now)
        if dispatcher.membership.may_change(step):
            dispatcher.publisher.send_ticks()
            dispatcher.membership.update(step)
        return step * period if self.paced else now - self._started

    def _await_feedback(self, step: int, now: float) -> None:
        # An agent that has stopped answering is not waited for, as that would make all others late.
        dispatcher = self._dispatcher
        answering = step - dispatcher.answered <= self._plant.spec.input.hold + 1
        deadline = now + self._timing.period / 2 * answering
        while dispatcher.answered < step:
            if not dispatcher.collect(deadline - time.monotonic()) and time.monotonic() >= deadline:
                return
