"""When a node takes its step: in lockstep once everything is in, and in real time by its deadline."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from hopsight.deployment.configs import NodeConfig
from hopsight.sources.local_sensor import LocalSensor
from hopsight.util.reserved_names import PLANT
from hopsight.wire.transport import IDLE_SECONDS

from .mailbox import Mailbox
from .plant_link import Tick

Idle = Callable[[Sequence[str], bool], None]  # whom it waits for, and whether that is outside the cluster


class Clock(ABC):
    def __init__(self, config: NodeConfig, mailbox: Mailbox, idle: Idle) -> None:
        self._config, self._mailbox, self._idle = config, mailbox, idle
        self._plant = mailbox.plant
        self.deadline = np.inf  # until when the present step waits for neighbours and for its sensor

    @abstractmethod
    def tick(self, step: int) -> Tick | None:
        """The reading and the input of this step, or None if the run ends before it."""

    @abstractmethod
    def sense(self, sensor: LocalSensor) -> bool:
        """Whether the node's own sensor has a sample for this step."""


class Lockstep(Clock):
    def tick(self, step: int) -> Tick | None:
        mailbox = self._mailbox
        while step < self._plant.last_step:
            if step in self._plant.ticks:
                return self._plant.ticks.pop(step)
            if not mailbox.collect():
                self._idle([PLANT], False)
        return None

    def sense(self, sensor: LocalSensor) -> bool:
        while not sensor.wait(IDLE_SECONDS):
            while self._mailbox.collect(0):
                pass
            self._idle([sensor.source.describe()], True)
        return True


class Realtime(Clock):
    """A node waits for half a period, from when the step was due or else from when it got to it."""

    def __init__(self, config: NodeConfig, mailbox: Mailbox, idle: Idle) -> None:
        super().__init__(config, mailbox, idle)
        self._period = config.timing.period
        self._gap = np.full(config.agent.info.sensor.p, np.nan).tobytes()
        self._u = np.zeros((config.agent.model.m, 1))
        self._used = -1  # the newest tick that has been taken

    def tick(self, step: int) -> Tick | None:
        mailbox, ticks = self._mailbox, self._plant.ticks
        while self._plant.newest_tick < step < self._plant.last_step:
            # Before the first tick there is no clock to go by.
            left = (
                self._due(step) + self._config.timing.tick_patience - time.monotonic()
                if self._plant.newest_due
                else 1
            )
            if not mailbox.collect(min(left, IDLE_SECONDS)):
                self._idle([PLANT] * (left <= 0 or not self._plant.newest_due), False)
                if left <= 0:
                    break
        if step >= self._plant.last_step:
            return None
        if self._used < step - 1:
            self._plant.late_ticks += [(late, ticks.pop(late)) for late in sorted(ticks) if late < step]
        self._used = min(step, self._plant.newest_tick)
        tick = ticks.pop(step, None) or Tick(self._gap, True, self._u, self._due(step))
        self._u, self.deadline = tick.u, time.monotonic() + self._period / 2
        return tick

    def sense(self, sensor: LocalSensor) -> bool:
        # One sample more than there are steps to take absorbs jitter. Any further one would be stale.
        sensor.source.keep_newest(len(self._plant.ticks) + 2)
        return sensor.wait(max(self.deadline - time.monotonic(), 0.0))

    def _due(self, step: int) -> float:
        return self._plant.newest_due + (step - self._plant.newest_tick) * self._period
