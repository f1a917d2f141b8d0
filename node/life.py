"""The states of a node's life in a run that has an owner, and their time limits.

A life is told the time and never waits. node/unattended.py has the life of an unattended node.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import Enum, auto
from typing import Any

from hopsight.deployment.configs import NodeConfig
from hopsight.errors import RunFailed, waited_too_long
from hopsight.util.reserved_names import COLLECTOR, PLANT
from hopsight.util.state_machine import StateMachine
from hopsight.wire.endpoint import Endpoint, end_on_bye, knows_blocks
from hopsight.wire.messages import Bye, Hello, Waiting

from .plant_link import PlantLink

_REPORT_WAIT_SECONDS = 0.3
_HELLO_SECONDS = 2.0


class NodeLife(ABC):
    """A node's dealings with the other processes, apart from the agents' own messages."""

    def __init__(self, config: NodeConfig, endpoint: Endpoint, now: float) -> None:
        self.plant = PlantLink(config, endpoint, now)
        self._config = config
        self._timing = config.timing
        self._endpoint = endpoint
        self._transport = endpoint.transport

    @abstractmethod
    def take(self, sender: str, message: Any, now: float) -> None:
        """Any message of the plant server or the collector, or a neighbour's Hello."""

    @abstractmethod
    def idle(self, awaited: Sequence[str], outside: bool, moved: float, now: float) -> None:
        """Nothing is coming in. `outside` marks a wait for a sensor, and `moved` the last progress."""

    def turn(self, now: float) -> None:  # noqa: B027
        """Called before every wait."""

    def is_in_step_with(self, neighbour: str) -> bool:
        """Whether that neighbour numbers its steps as we do."""
        return True


class NodeState(Enum):
    GREETING = auto()  # until the plant server lets it in, or has been silent for run.wait_seconds
    WORKING = auto()  # set-up and steps, while the plant server is heard
    DONE = auto()  # until the collector says Bye, so that our last messages are not lost
    OVER = auto()


TRANSITIONS = {
    NodeState.GREETING: {"begin": NodeState.WORKING, "done": NodeState.DONE},
    NodeState.WORKING: {"done": NodeState.DONE},
    NodeState.DONE: {"time is up": NodeState.OVER},
    NodeState.OVER: {},
}


class AttendedNodeLife(NodeLife):
    """The life of a node that gives up on a silent plant server, and that the collector ends."""

    def __init__(self, config: NodeConfig, endpoint: Endpoint, now: float) -> None:
        super().__init__(config, endpoint, now)
        self.machine = StateMachine(TRANSITIONS, now)
        self._greeted = -math.inf
        self._reported = now

    def take(self, sender: str, message: Any, now: float) -> None:
        if sender == PLANT:
            self.plant.take(message, now)
            if self.plant.begin is not None:
                self.machine.fire("begin", now)
        elif sender == COLLECTOR and isinstance(message, Bye):
            end_on_bye(message)
        elif sender != COLLECTOR and self._timing.realtime and isinstance(message, Hello):
            self._transport.connect(sender)
            self._endpoint.learn_frames(sender, knows_blocks(message.life))
        else:
            self._transport.reject_unexpected(sender, message)

    def turn(self, now: float) -> None:
        state = self.machine.state
        if state is NodeState.GREETING and now - self._greeted > _HELLO_SECONDS:
            self._greeted = now
            self._transport.send(PLANT, Hello(self._endpoint.life))
        elif state is NodeState.DONE and now - self.machine.since > self._timing.stall_seconds:
            self.machine.fire("time is up", now)

    def idle(self, awaited: Sequence[str], outside: bool, moved: float, now: float) -> None:
        if self.machine.state is NodeState.GREETING:
            self._await_begin(now)
            return
        timing = self._timing
        endpoint = self._endpoint
        if awaited and now - max(moved, self._reported) > _REPORT_WAIT_SECONDS:
            self._reported = now
            self._transport.send(COLLECTOR, Waiting(endpoint.life, endpoint.step, tuple(awaited), outside))
            behind_plant = self.plant.awaits if list(awaited) == [PLANT] else ()
            endpoint.wait_log.note(behind_plant or awaited, now)
        if outside and now - moved > timing.wait_seconds:
            raise waited_too_long(awaited, timing.wait_seconds)
        if now - self.plant.heard > timing.silence_seconds:
            raise RunFailed(
                f"The plant server has been silent for {timing.silence_seconds:g} s. Check that it runs."
            )

    def _await_begin(self, now: float) -> None:
        plant = f"the plant server at {self._config.wire.peers[PLANT].address}"
        if now - self.machine.since > _REPORT_WAIT_SECONDS:
            self._endpoint.wait_log.note(self.plant.awaits or [plant], now)
        if now - self.plant.heard > self._timing.wait_seconds:
            raise waited_too_long([plant], self._timing.wait_seconds)
