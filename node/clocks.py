"""When a node takes its step: in lockstep once everything is in, and in real time by its deadline."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from hopsight.agent.messages import Message
from hopsight.agent.routing import PATIENCE
from hopsight.names import PLANT
from hopsight.own_sensor import OwnSensor
from hopsight.roles import NodeConfig
from hopsight.wire.post import IDLE_SECONDS

from .mailbox import Mailbox, Tick

Inbox = list[tuple[str, Message]]
Idle = Callable[[Sequence[str], bool], None]  # whom it waits for, and whether that is outside the cluster


class Clock(ABC):
    def __init__(self, config: NodeConfig, mailbox: Mailbox, idle: Idle) -> None:
        self._config, self._mailbox, self._idle = config, mailbox, idle
        self.late_ticks: list[tuple[int, Tick]] = []

    @abstractmethod
    def tick(self, step: int) -> Tick | None:
        """The reading and the input of this step, or None if the run ends before it."""

    @abstractmethod
    def inbox(self, step: int, awaited: list[str]) -> Inbox | None:
        """The neighbours' messages for this step, or None if the run ends before it."""

    @abstractmethod
    def sense(self, sensor: OwnSensor) -> bool:
        """Whether the node's own sensor has a sample for this step."""


class Lockstep(Clock):
    def tick(self, step: int) -> Tick | None:
        mailbox = self._mailbox
        while step < mailbox.last_step:
            if step in mailbox.ticks:
                return mailbox.ticks.pop(step)
            if not mailbox.collect():
                self._idle([PLANT], False)
        return None

    def inbox(self, step: int, awaited: list[str]) -> Inbox | None:
        mailbox, frames, before, inbox = self._mailbox, self._mailbox.frames, step - 1, []
        for name in awaited:
            held = frames[name]
            while before not in held:
                if step >= mailbox.last_step:
                    return None
                if not mailbox.collect():
                    self._idle(
                        [j for j in awaited if mailbox.taken[j] < before and before not in frames[j]], False
                    )
            mailbox.taken[name] = before
            if (message := held.pop(before)) is not None:
                inbox.append((name, message))
        return inbox

    def sense(self, sensor: OwnSensor) -> bool:
        while not sensor.wait(IDLE_SECONDS):
            while self._mailbox.collect(0):
                pass
            self._idle([sensor.source.describe()], True)
        return True


class Realtime(Clock):
    """A node waits for half a period, from when the step was due or else from when it got to it."""

    def __init__(self, config: NodeConfig, mailbox: Mailbox, idle: Idle) -> None:
        super().__init__(config, mailbox, idle)
        self._period, self._deadline = config.timing.period, 0.0
        self._gap = np.full(config.agent.card.sensor.p, np.nan).tobytes()
        self._u = np.zeros((config.agent.model.m, 1))
        self._used = -1  # the newest tick that has been taken

    def tick(self, step: int) -> Tick | None:
        mailbox, ticks = self._mailbox, self._mailbox.ticks
        while mailbox.newest_tick < step < mailbox.last_step:
            # Before the first tick there is no clock to go by.
            left = (
                self._due(step) + self._config.timing.tick_patience - time.monotonic()
                if mailbox.newest_due
                else 1
            )
            if not mailbox.collect(min(left, IDLE_SECONDS)):
                self._idle([PLANT] * (left <= 0 or not mailbox.newest_due), False)
                if left <= 0:
                    break
        if step >= mailbox.last_step:
            return None
        if self._used < step - 1:
            self.late_ticks += [(late, ticks.pop(late)) for late in sorted(ticks) if late < step]
        self._used = min(step, mailbox.newest_tick)
        tick = ticks.pop(step, None) or Tick(self._gap, True, self._u, self._due(step))
        self._u, self._deadline = tick.u, time.monotonic() + self._period / 2
        return tick

    def inbox(self, step: int, awaited: list[str]) -> Inbox | None:
        mailbox, frames, first = self._mailbox, self._mailbox.frames, self._first_step()
        for name in awaited:
            held = frames[name]
            if step - max(mailbox.taken[name], first) > PATIENCE and not held:
                continue  # it has gone silent, and waiting would only make us late too
            while not held or max(held) < step - 1:
                left = self._deadline - time.monotonic()
                if not mailbox.collect(min(left, IDLE_SECONDS)) and left <= 0:
                    break
        inbox = []
        for name, held in frames.items():
            for sent in sorted(held):
                if sent >= step:
                    break
                mailbox.taken[name] = sent
                if (message := held.pop(sent)) is not None:
                    inbox.append((name, message))
        return inbox

    def sense(self, sensor: OwnSensor) -> bool:
        # One sample more than there are steps to take absorbs jitter. Any further one would be stale.
        sensor.source.keep_newest(len(self._mailbox.ticks) + 2)
        return sensor.wait(max(self._deadline - time.monotonic(), 0.0))

    def _due(self, step: int) -> float:
        return self._mailbox.newest_due + (step - self._mailbox.newest_tick) * self._period

    def _first_step(self) -> int:
        return self._mailbox.begin.step if self._mailbox.begin else 0
