"""When a node takes its step: in lockstep once everything is in, and in real time by its deadline."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from hopsight.agent.core import AgentSample
from hopsight.deployment.configs import NodeConfig
from hopsight.sources.local_sensor import LocalSensor
from hopsight.util.reserved_names import PLANT
from hopsight.wire.endpoint import Endpoint
from hopsight.wire.loop import ANY_FRAME, IF_ANY, Routine, await_device
from hopsight.wire.transport import IDLE_SECONDS

from .plant_link import PlantLink

Idle = Callable[[Sequence[str], bool], None]  # whom it waits for, and whether that is outside the cluster
_LONGEST_WAIT_SECONDS = 0.02


class NodeClock(ABC):
    """Makes a node wait until it may take a step."""

    def __init__(self, config: NodeConfig, endpoint: Endpoint, plant: PlantLink, idle: Idle) -> None:
        self.due = 0.0  # in real time, when the present step was
        self.deadline = math.inf  # until when the present step waits for its sensor and for relayed readings
        self.neighbour_deadline = math.inf  # and for the neighbours' messages of the step before
        self._period = config.timing.period
        self._endpoint = endpoint
        self._plant = plant
        self._idle = idle

    @abstractmethod
    def tick(self, step: int) -> Routine[AgentSample | None]:
        """The reading and the input of this step, or None if the run or this life ends before it."""

    @abstractmethod
    def sense(self, sensor: LocalSensor) -> Routine[bool]:
        """Whether the node's own sensor has a sample for this step."""


class LockstepNodeClock(NodeClock):
    """A clock that waits for as long as it takes."""

    def tick(self, step: int) -> Routine[AgentSample | None]:
        plant = self._plant
        while step < plant.last_step:
            if step in plant.ticks:
                return plant.ticks.pop(step)
            if not (yield ANY_FRAME):
                self._idle([PLANT], False)
        return None

    def sense(self, sensor: LocalSensor) -> Routine[bool]:
        while not (yield from await_device(sensor, self._endpoint.now + IDLE_SECONDS)):
            while (yield IF_ANY):
                pass
            self._idle([sensor.source.describe()], True)
        return True


class RealtimeNodeClock(NodeClock):
    """A clock that goes on without a tick that is too late.

    A step then waits for half a period, from when it was due or else from when the node got to it. A node
    that is late itself waits longer for its neighbours. They are most likely late for the same reason, and
    readings out of their usual order would make every step dearer.
    """

    def tick(self, step: int) -> Routine[AgentSample | None]:
        plant = self._plant
        while plant.newest_tick < step < plant.last_step:
            now = self._endpoint.now
            left = plant.seconds_to_wait(step, now)
            if (yield now + left):
                continue
            self._idle([PLANT] if left <= 0 or left == math.inf else [], False)
            if left <= 0:
                break
        if step >= plant.last_step:
            return None
        now = self._endpoint.now
        tick, self.due = plant.pop(step)
        self.deadline = now + self._period / 2
        self.neighbour_deadline = max(self.deadline, now + min(2 * (now - self.due), _LONGEST_WAIT_SECONDS))
        return tick

    def sense(self, sensor: LocalSensor) -> Routine[bool]:
        if (timeline := self._plant.timeline) is not None:
            sensor.follow(timeline.step, timeline.time)
        # The neighbours' readings are relayed meanwhile, so the wait comes in slices.
        longest = min(max(self._period / 50, 0.001), IDLE_SECONDS)
        endpoint = self._endpoint
        while not (yield from await_device(sensor, min(self.deadline, endpoint.now + longest))):
            if endpoint.now >= self.deadline:
                return False
            while (yield IF_ANY) and endpoint.now < self.deadline:
                pass
        return True
