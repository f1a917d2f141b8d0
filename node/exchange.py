"""How a node waits for its neighbours' frames: in lockstep for all, and in real time until a deadline."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod

from hopsight.agent.routing import PATIENCE
from hopsight.network.messages import Message
from hopsight.wire.transport import IDLE_SECONDS

from .clocks import Clock, Idle
from .mailbox import Mailbox

Inbox = list[tuple[str, Message]]


class Exchange(ABC):
    def __init__(self, mailbox: Mailbox, clock: Clock, idle: Idle) -> None:
        self._mailbox = mailbox
        self._clock = clock
        self._idle = idle

    @abstractmethod
    def inbox(self, step: int, awaited: list[str]) -> Inbox | None:
        """The neighbours' messages for this step, or None if the run ends before it."""


class LockstepExchange(Exchange):
    def inbox(self, step: int, awaited: list[str]) -> Inbox | None:
        mailbox, frames, before, inbox = self._mailbox, self._mailbox.frames.held, step - 1, []
        for name in awaited:
            held = frames[name]
            while before not in held:
                if step >= mailbox.plant.last_step:
                    return None
                if not mailbox.collect():
                    self._idle(
                        [j for j in awaited if mailbox.frames.taken[j] < before and before not in frames[j]],
                        False,
                    )
            mailbox.frames.taken[name] = before
            if (message := held.pop(before)) is not None:
                inbox.append((name, message))
        return inbox


class RealtimeExchange(Exchange):
    def inbox(self, step: int, awaited: list[str]) -> Inbox | None:
        mailbox, frames, first = self._mailbox, self._mailbox.frames.held, self._first_step()
        for name in awaited:
            held = frames[name]
            if step - max(mailbox.frames.taken[name], first) > PATIENCE and not held:
                continue  # it has gone silent, and waiting would only make us late too
            while not held or max(held) < step - 1:
                left = self._clock.deadline - time.monotonic()
                if not mailbox.collect(min(left, IDLE_SECONDS)) and left <= 0:
                    break
        inbox = []
        for name, held in frames.items():
            for sent in sorted(held):
                if sent >= step:
                    break
                mailbox.frames.taken[name] = sent
                if (message := held.pop(sent)) is not None:
                    inbox.append((name, message))
        return inbox

    def _first_step(self) -> int:
        return self._mailbox.plant.begin.step if self._mailbox.plant.begin else 0
