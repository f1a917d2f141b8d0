"""The states of a plant server in a run that has an owner, and their time limits.

A life is told the time and never waits. plant_server/unattended.py has the life of an unattended server.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import Enum, auto
from typing import Any

import numpy as np

from hopsight.deployment.configs import PlantConfig
from hopsight.errors import RunFailed, waited_too_long
from hopsight.plant.stepper import Plant
from hopsight.util.reserved_names import COLLECTOR
from hopsight.util.state_machine import StateMachine
from hopsight.wire.endpoint import Endpoint, end_on_bye
from hopsight.wire.messages import HEARTBEAT_SECONDS, Bye, Credit, End, Feedback, Hello, Ready, Stop, Waiting

from .membership import Membership

_MOST_NAMES = 20  # in one Waiting
_REPORT_WAIT_SECONDS = 0.25


class PlantLife(ABC):
    """A plant server's dealings with the other processes.

    `present` are the agents that get ticks, and `answered` is the step of the newest feedback.
    """

    def __init__(self, config: PlantConfig, endpoint: Endpoint, plant: Plant) -> None:
        self.present: set[str] = set()
        self.answered = 0
        self.stop: Stop | None = None
        self._config = config
        self._timing = config.timing
        self._endpoint = endpoint
        self._transport = endpoint.transport
        self._plant = plant

    @abstractmethod
    def take(self, sender: str, message: Any, now: float) -> None: ...

    @abstractmethod
    def heartbeat(self, now: float, outside: Sequence[str] = ()) -> None:
        """Call it often. `outside` is what the server waits for outside the cluster, if anything."""

    def check_source(self, silence: float) -> None:  # noqa: B027
        """Raises RunFailed if the source has been silent for too long."""

    def may_change(self, step: int) -> bool:
        """Whether `present` may be another from this step on."""
        return False

    def update_present(self, step: int) -> list[str]:
        """Call it with no ticks unsent. Returns the agents that restart at this step and are not back."""
        return []

    def _take_feedback(self, feedback: Feedback) -> None:
        # A node that has stepped by itself may be ahead of us.
        if self.answered < feedback.step <= self._plant.step:
            self.answered = feedback.step
            if feedback.estimate is not None:
                self._plant.law.take(feedback.step, np.frombuffer(feedback.estimate)[:, None], feedback.blind)


class PlantState(Enum):
    GATHERING = auto()  # until every process has said Hello
    SETTING_UP = auto()  # until every node is ready
    RUNNING = auto()
    ENDING = auto()  # it repeats End, until the collector says Bye or falls silent
    OVER = auto()


_ANY_TIME = {"end": PlantState.ENDING, "bye": PlantState.OVER}
TRANSITIONS = {
    PlantState.GATHERING: {"all greeted": PlantState.SETTING_UP, **_ANY_TIME},
    PlantState.SETTING_UP: {"all ready": PlantState.RUNNING, **_ANY_TIME},
    PlantState.RUNNING: _ANY_TIME,
    PlantState.ENDING: {"bye": PlantState.OVER, "silence": PlantState.OVER},
    PlantState.OVER: {},
}


class AttendedPlantLife(PlantLife):
    """The life of a server that needs every process at its start. `credit` is the first step not stored."""

    def __init__(self, config: PlantConfig, endpoint: Endpoint, plant: Plant, now: float) -> None:
        super().__init__(config, endpoint, plant)
        self.machine = StateMachine(TRANSITIONS, now)
        self.membership = Membership(config, endpoint, self.present)
        self.credit = 0
        self._collector_heard = now
        self._last_heartbeat = now

    def take(self, sender: str, message: Any, now: float) -> None:
        if sender == COLLECTOR:
            self._collector_heard = now
        match message:
            case Feedback() if sender == self._config.plant.input.agent:
                self._take_feedback(message)
            case Hello(life):
                running = self.machine.state in (PlantState.RUNNING, PlantState.ENDING)
                if self.membership.greet(sender, life, running) and sender == COLLECTOR and running:
                    self._endpoint.send_ready(COLLECTOR)
            case Ready() if sender != COLLECTOR:
                self.membership.ready[sender] = message.batches
            case Credit(step) if sender == COLLECTOR:
                self.credit = max(step, self.credit)
            case Stop() if sender == COLLECTOR:
                self.stop = message
            case Bye() if sender == COLLECTOR:
                self.machine.fire("bye", now)
                end_on_bye(message)
            case _:
                self._transport.reject_unexpected(sender, message)

    def heartbeat(self, now: float, outside: Sequence[str] = ()) -> None:
        self._report(outside, bool(outside), now)

    def waiting(self, names: Sequence[str], by_hand: bool, since: float, now: float) -> None:
        """Tells everyone who is awaited, and raises RunFailed when that has lasted too long.

        With `by_hand`, processes that others start get run.wait_seconds. Any other wait lasts while the
        collector lives, which judges a stall.
        """
        timing = self._timing
        outside = by_hand and any(name in self._config.by_hand for name in names)
        self._report(names if now - since > _REPORT_WAIT_SECONDS else (), outside, now)
        if outside and COLLECTOR in names:
            self._collector_heard = now
        if outside and now - since > timing.wait_seconds:
            raise waited_too_long(names, timing.wait_seconds)
        if not outside and now - self._collector_heard > timing.silence_seconds:
            raise RunFailed(
                f"The collector has been silent for {timing.silence_seconds:g} s. Check that it runs."
            )

    def is_heartbeat_overdue(self, now: float) -> bool:
        return now - self._last_heartbeat >= 2 * HEARTBEAT_SECONDS

    def check_source(self, silence: float) -> None:
        if silence > self._timing.wait_seconds:
            raise self._plant.source.waited_in_vain(self._timing.wait_seconds)

    def may_change(self, step: int) -> bool:
        return self.membership.may_change(step)

    def update_present(self, step: int) -> list[str]:
        return self.membership.update(step)

    def announce(self, end: End, now: float) -> None:
        """Call it often, for as long as the state is ENDING."""
        first = self.machine.fire("end", now)
        if first or now - self._last_heartbeat > HEARTBEAT_SECONDS:
            self._last_heartbeat = now
            for name in self.membership.lives:
                self._transport.send(name, end)
        silent = now - self._collector_heard > self._timing.stall_seconds
        if silent or COLLECTOR not in self.membership.lives:
            self.machine.fire("silence", now)

    def _report(self, awaited: Sequence[str], outside: bool, now: float) -> None:
        if now - self._last_heartbeat <= HEARTBEAT_SECONDS:
            return
        self._last_heartbeat = now
        only_for_credit = self.machine.state is PlantState.RUNNING and list(awaited) == [COLLECTOR]
        if awaited and not only_for_credit:
            self._endpoint.wait_log.note(awaited, now)
        waiting = Waiting(self._endpoint.life, self._plant.step, tuple(awaited[:_MOST_NAMES]), outside)
        for name in self.membership.lives:
            self._transport.send(name, waiting)
