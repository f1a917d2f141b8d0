"""What the plant server hears from the other processes, and how it waits for them."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hopsight.deployment.configs import PlantConfig
from hopsight.errors import RunFailed, waited_too_long
from hopsight.network.counts import Counts
from hopsight.plant.stepper import Plant
from hopsight.util.interrupts import Interrupts
from hopsight.util.reserved_names import COLLECTOR
from hopsight.wire.endpoint import Endpoint, end_on_bye
from hopsight.wire.messages import WINDOW, Bye, Credit, Feedback, Hello, Ready, Stop, Waiting
from hopsight.wire.transport import IDLE_SECONDS

from .membership import Membership
from .publisher import Publisher

HEARTBEAT_SECONDS = 0.5


class Dispatcher:
    """`credit` is the first step that is not stored, and `answered` that of the newest feedback."""

    def __init__(self, config: PlantConfig, endpoint: Endpoint, plant: Plant, asked: Interrupts) -> None:
        self.membership = Membership(config, endpoint)
        self.publisher = Publisher(plant, endpoint, self.membership.present, self.counts)
        self.stop: Stop | None = None
        self.credit = self.answered = 0
        self.running = self.dismissed = False
        self.collector_heard = self._beat = time.monotonic()
        self._config, self._plant, self._asked = config, plant, asked
        self._endpoint, self._transport = endpoint, endpoint.transport

    @property
    def interrupted(self) -> bool:
        return bool(self.stop or self._asked.count)

    def counts(self) -> Counts:
        return Counts(rejected=self._transport.rejected + self._plant.source.garbled)

    def wait_for(self, missing: Callable[[], list[str]], by_hand: bool = False) -> bool:
        """False if the run is interrupted.

        With `by_hand`, processes that others start get run.wait_seconds. Any other wait lasts while
        the collector lives, which judges a stall.
        """
        since, timing = time.monotonic(), self._config.timing
        while names := missing():
            if self.interrupted:
                return False
            self.publisher.send_ticks()
            if self.collect(IDLE_SECONDS) and time.monotonic() - self._beat < 2 * HEARTBEAT_SECONDS:
                continue
            self.publisher.flush()
            now = time.monotonic()
            outside = by_hand and any(name in self._config.by_hand for name in names)
            self.send_heartbeat(names if now - since > 0.25 else (), outside)
            if outside and COLLECTOR in names:
                self.collector_heard = now
            if outside and now - since > timing.wait_seconds:
                raise waited_too_long(names, timing.wait_seconds)
            if not outside and now - self.collector_heard > timing.silence_seconds:
                silence = f"The collector has been silent for {timing.silence_seconds:g} s"
                raise RunFailed(f"{silence}. Check that it runs.")
        return True

    def catch_up(self, awaited: Sequence[str] = ()) -> None:
        """Takes in what has come, without waiting. `awaited` is something outside the cluster."""
        for _ in range(WINDOW):
            if not self.collect(0.0):
                break
        self.send_heartbeat(awaited, bool(awaited))

    def send_heartbeat(self, awaited: Sequence[str], outside: bool) -> None:
        if time.monotonic() - self._beat <= HEARTBEAT_SECONDS:
            return
        self._beat = time.monotonic()
        if awaited and not (self.running and list(awaited) == [COLLECTOR]):
            self._endpoint.told(awaited)
        waiting = Waiting(self._endpoint.life, self._plant.step, tuple(awaited[:20]), outside)
        for name in self.membership.lives:
            self._transport.send(name, waiting)

    def collect(self, seconds: float) -> bool:
        """Takes in one message, and says whether one came in time."""
        received = self._transport.receive(seconds)
        if received is None or received[1] is None:
            return False
        sender, message = received
        if sender == COLLECTOR:
            self.collector_heard = time.monotonic()
        if not self._take(sender, message):
            self._transport.reject_unexpected(sender, message)
        return True

    def _take(self, sender: str, message: Any) -> bool:
        match message:
            case Feedback(step, estimate) if sender == self._config.plant.input.agent:
                # A node that has stepped by itself may be ahead of us.
                if self.answered < step <= self._plant.step:
                    self.answered = step
                    if estimate is not None:
                        self._plant.law.take(step, np.frombuffer(estimate)[:, None])
            case Hello(life):
                if self.membership.greet(sender, life, self.running) and sender == COLLECTOR and self.running:
                    self._transport.send(COLLECTOR, Ready(os.getpid()))
            case Ready() if sender != COLLECTOR:
                self.membership.ready.add(sender)
            case Credit(step) if sender == COLLECTOR:
                self.credit = max(step, self.credit)
            case Stop() if sender == COLLECTOR:
                self.stop = message
            case Bye() if sender == COLLECTOR:
                self.dismissed = True
                end_on_bye(message)
            case _:
                return False
        return True
