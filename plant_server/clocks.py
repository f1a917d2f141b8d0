"""When the plant takes its step: in lockstep once nobody is too far behind, and in real time when due."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod

from hopsight.errors import waited_too_long
from hopsight.faults import covers
from hopsight.names import COLLECTOR
from hopsight.plant import Plant
from hopsight.roles import PlantConfig
from hopsight.sources import SOURCES
from hopsight.wire.messages import WINDOW
from hopsight.wire.post import IDLE_SECONDS

from .switchboard import Switchboard


class Clock(ABC):
    """It starts when it is made. With `paced`, the time sets the pace, and not the source or the nodes."""

    def __init__(self, config: PlantConfig, plant: Plant, board: Switchboard) -> None:
        self.paced = config.timing.realtime and not SOURCES[plant.spec.source.type].live
        self._config, self._timing, self._plant, self._board = config, config.timing, plant, board
        self._steering = config.plant.input.agent
        self._started = time.monotonic()

    @abstractmethod
    def await_turn(self, step: int) -> float | None:
        """The seconds from the start at which this step was due, or None if the run is interrupted."""

    def _await_sample(self) -> bool:
        source, board, timing = self._plant.source, self._board, self._timing
        if source.wait(0.0):
            return True
        board.publisher.send_ticks()
        since = time.monotonic()
        while not source.wait(IDLE_SECONDS):
            waited = time.monotonic() - since
            board.publisher.flush()
            board.catch_up([source.describe()] if waited > 2 * timing.period or not self._plant.step else ())
            if board.interrupted:
                return False
            if waited > timing.wait_seconds:
                raise waited_too_long([source.describe()], timing.wait_seconds)
        return True


class Lockstep(Clock):
    def await_turn(self, step: int) -> float | None:
        board = self._board
        if board.roster.may_change(step):
            board.publisher.send_ticks()
            if not board.wait_for(lambda: board.roster.update(step), by_hand=True):
                return None
        return 0.0 if board.wait_for(lambda: self._behind(step)) and self._await_sample() else None

    def _behind(self, step: int) -> list[str]:
        board, steering = self._board, self._steering
        if (
            steering
            and board.answered < step
            and not covers(self._config.outages.get(steering, ()), step - 1)
        ):
            return [steering]
        return [COLLECTOR] if step >= board.credit + WINDOW else []


class Realtime(Clock):
    """Paced steps are due at absolute times, so that lateness does not add up."""

    def await_turn(self, step: int) -> float | None:
        board, period = self._board, self._timing.period
        while self.paced and (left := self._started + step * period - time.monotonic()) > 0:
            if left > IDLE_SECONDS:
                board.publisher.flush()
                board.send_heartbeat((), False)
            board.collect(min(left, IDLE_SECONDS))
            if board.interrupted:
                return None
        if not self._await_sample():
            return None
        now = time.monotonic()
        if self._steering:
            self._await_feedback(step, now)
        if board.roster.may_change(step):
            board.publisher.send_ticks()
            board.roster.update(step)
        return step * period if self.paced else now - self._started

    def _await_feedback(self, step: int, now: float) -> None:
        # An agent that has stopped answering is not waited for, as that would make all others late.
        board = self._board
        answering = step - board.answered <= self._plant.spec.input.hold + 1
        deadline = now + self._timing.period / 2 * answering
        while board.answered < step:
            if not board.collect(deadline - time.monotonic()) and time.monotonic() >= deadline:
                return
