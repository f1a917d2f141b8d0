"""When a node takes its step: in lockstep once everything is in, and in real time by its deadline."""

from __future__ import annotations

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from hopsight.deployment.configs import NodeConfig
from hopsight.sources.local_sensor import LocalSensor
from hopsight.util.reserved_names import PLANT
from hopsight.wire.transport import IDLE_SECONDS

from .mailbox import Mailbox
from .plant_link import Tick

Idle = Callable[[Sequence[str], bool], None]  # whom it waits for, and whether that is outside the cluster
_LONGEST_WAIT_SECONDS = 0.02


class NodeClock(ABC):
    """Makes a node wait until it may take a step."""

    def __init__(self, config: NodeConfig, mailbox: Mailbox, idle: Idle) -> None:
        self.deadline = math.inf  # until when the present step waits for its sensor and for relayed readings
        self.neighbour_deadline = math.inf  # and for the neighbours' messages of the step before
        self._period = config.timing.period
        self._mailbox = mailbox
        self._plant = mailbox.plant
        self._idle = idle

    @abstractmethod
    def tick(self, step: int) -> Tick | None:
        """The reading and the input of this step, or None if the run or this life ends before it."""

    @abstractmethod
    def sense(self, sensor: LocalSensor) -> bool:
        """Whether the node's own sensor has a sample for this step."""


class LockstepNodeClock(NodeClock):
    """A clock that waits for as long as it takes."""

    def tick(self, step: int) -> Tick | None:
        plant = self._plant
        while step < plant.last_step:
            if step in plant.ticks:
                return plant.ticks.pop(step)
            if not self._mailbox.collect():
                self._idle([PLANT], False)
        return None

    def sense(self, sensor: LocalSensor) -> bool:
        while not sensor.wait(IDLE_SECONDS):
            while self._mailbox.collect(0):
                pass
            self._idle([sensor.source.describe()], True)
        return True


class RealtimeNodeClock(NodeClock):
    """A clock that goes on without a tick that is too late.

    A step then waits for half a period, from when it was due or else from when the node got to it. A node
    that is late itself waits longer for its neighbours. They are most likely late for the same reason, and
    readings out of their usual order would make every step dearer.
    """

    def tick(self, step: int) -> Tick | None:
        plant = self._plant
        while plant.newest_tick < step < plant.last_step:
            left = plant.seconds_to_wait(step, time.monotonic())
            if self._mailbox.collect(min(left, IDLE_SECONDS)):
                continue
            self._idle([PLANT] if left <= 0 or left == math.inf else [], False)
            if left <= 0:
                break
        if step >= plant.last_step:
            return None
        now = time.monotonic()
        tick = plant.pop(step)
        self.deadline = now + self._period / 2
        self.neighbour_deadline = max(self.deadline, now + min(2 * (now - tick.due), _LONGEST_WAIT_SECONDS))
        return tick

    def sense(self, sensor: LocalSensor) -> bool:
        if (timeline := self._plant.timeline) is not None:
            sensor.follow(timeline.step, timeline.time)
        # The neighbours' readings are relayed meanwhile, so the wait comes in slices.
        longest = min(max(self._period / 50, 0.001), IDLE_SECONDS)
        while not sensor.wait(min(max(self.deadline - time.monotonic(), 0.0), longest)):
            if time.monotonic() >= self.deadline:
                return False
            while self._mailbox.collect(0) and time.monotonic() < self.deadline:
                pass
        return True
