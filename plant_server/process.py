"""The plant server: start when everyone is in, keep the clock, publish readings, apply the input."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hopsight.errors import Refused, RunFailed, waited_too_long
from hopsight.faults import covers
from hopsight.interrupts import Interrupts
from hopsight.names import COLLECTOR
from hopsight.plant import Plant
from hopsight.roles import PlantConfig
from hopsight.sources import SOURCES
from hopsight.wire.messages import (
    WINDOW,
    Bye,
    Counts,
    Credit,
    Done,
    End,
    Feedback,
    Hello,
    Ready,
    Stop,
    Waiting,
)
from hopsight.wire.post import IDLE_SECONDS
from hopsight.wire.station import RunOver, Station, obey

from .publisher import Publisher
from .roster import Roster

_HEARTBEAT_SECONDS = 0.5


def serve(config: PlantConfig, listener: int | None = None) -> bool:
    """Says whether the run was interrupted. However it ends, the plant gets its safe input."""
    station = Station(config.wire, config.plant.n, listener, config.timing.realtime)
    server, linger = None, 0.5
    try:
        with Interrupts() as asked:
            server = Server(config, station, asked)
            try:
                server.run()
            except RunFailed as failure:
                server.finish(str(failure))
                raise
            except RunOver:
                linger = 0.0
            else:
                server.finish("")
            return server.interrupted
    except Refused as refusal:
        station.post.send(COLLECTOR, Done(station.life, "failed", 0, str(refusal)))
        raise
    finally:
        if server is not None:
            server.release()
        station.post.close(linger)


class Server:
    def __init__(self, config: PlantConfig, station: Station, asked: Interrupts) -> None:
        self._config, self._timing, self._asked = config, config.timing, asked
        self._station, self._post = station, station.post
        self._plant = Plant(config.plant, config.timing.realtime, station.warn)
        self._roster = Roster(config, station)
        self._publisher = Publisher(self._plant, station, self._roster.present, self._counts)
        self._steering = config.plant.input.agent
        self._stop: Stop | None = None
        self._credit = self._answered = 0
        self._running = self._released = self._dismissed = False
        self._started = self._collector_heard = self._beat = time.monotonic()

    @property
    def interrupted(self) -> bool:
        return bool(self._stop or self._asked.count)

    def run(self) -> None:
        roster, plant, timing = self._roster, self._plant, self._timing
        by_hand = self._config.by_hand
        if not self._wait_for(roster.absent, timing.wait_seconds if by_hand else None):
            return
        roster.begin()
        if not self._wait_for(roster.not_ready):
            return
        plant.source.start()
        self._running, self._started = True, time.monotonic()
        self._post.send(COLLECTOR, Ready(os.getpid()))
        self._station.tell(f"ready for {plant.source.describe()}")
        take_turn = self._realtime_turn if timing.realtime else self._lockstep_turn
        paced = timing.realtime and not SOURCES[plant.spec.source.type].live
        while (
            not plant.finished and not self.interrupted and (due := take_turn(plant.step, paced)) is not None
        ):
            if (record := plant.advance()) is None:
                return
            self._station.step = plant.step
            if self._publisher.add(record, due):
                self._publisher.flush()
                self._catch_up()
            elif paced or self._steering:
                self._publisher.send_ticks()

    def finish(self, failure: str) -> None:
        """Lets the plant go, has the nodes finish the steps that they were given, and waits for the collector."""
        self._publisher.flush()
        self.release()
        if self._dismissed:
            return
        asked = self._stop.steps if self._stop else None
        end = End(self._plant.step if asked is None else min(asked, self._plant.step), self.interrupted)
        self._station.done("failed" if failure else "completed", self._counts(), failure)
        try:
            while time.monotonic() - self._collector_heard < self._timing.stall_seconds:
                for name in self._roster.lives:
                    self._post.send(name, end)
                if self._asked.count or COLLECTOR not in self._roster.lives:
                    return
                deadline = time.monotonic() + _HEARTBEAT_SECONDS
                while time.monotonic() < deadline:
                    self._collect(IDLE_SECONDS)
            for name in self._roster.lives:
                self._post.send(name, end)
        except RunOver:
            return
        except RunFailed:
            if not failure:
                raise

    def release(self) -> None:
        if not self._released:
            self._released = True
            self._plant.close()

    def _lockstep_turn(self, step: int, paced: bool) -> float | None:
        roster, steering = self._roster, self._steering
        if roster.may_change(step):
            self._publisher.send_ticks()
            limit = self._timing.wait_seconds if self._config.by_hand else None
            if not self._wait_for(lambda: roster.update(step), limit):
                return None
        if steering and not covers(self._config.outages.get(steering, ()), step - 1):
            if not self._wait_for(lambda: [steering] * (self._answered < step)):
                return None
        if step >= self._credit + WINDOW and not self._wait_for(
            lambda: [COLLECTOR] * (step >= self._credit + WINDOW)
        ):
            return None
        return 0.0 if self._await_sample() else None

    def _realtime_turn(self, step: int, paced: bool) -> float | None:
        """When this step was due. Paced steps are due at absolute times, so that lateness does not add up."""
        period = self._timing.period
        while paced and (left := self._started + step * period - time.monotonic()) > 0:
            if left > IDLE_SECONDS:
                self._publisher.flush()
                self._send_heartbeat((), False)
            self._collect(min(left, IDLE_SECONDS))
            if self.interrupted:
                return None
        if not self._await_sample():
            return None
        now = time.monotonic()
        if self._steering and self._answered < step:
            # An agent that has stopped answering is not waited for, as that would make all others late.
            deadline = now + period / 2 * (step - self._answered <= self._plant.spec.input.hold + 1)
            while self._answered < step and (
                self._collect(deadline - time.monotonic()) or time.monotonic() < deadline
            ):
                pass
        if self._roster.may_change(step):
            self._publisher.send_ticks()
            self._roster.update(step)
        return step * period if paced else now - self._started

    def _await_sample(self) -> bool:
        source = self._plant.source
        if source.wait(0.0):
            return True
        self._publisher.send_ticks()
        since = time.monotonic()
        while not source.wait(IDLE_SECONDS):
            self._publisher.flush()
            self._catch_up(
                [source.describe()]
                * (time.monotonic() - since > 2 * self._timing.period or not self._plant.step)
            )
            if self.interrupted:
                return False
            if time.monotonic() - since > self._timing.wait_seconds:
                raise waited_too_long([source.describe()], self._timing.wait_seconds)
        return True

    def _wait_for(self, missing: Callable[[], list[str]], limit: float | None = None) -> bool:
        """With no `limit` of its own, the wait lasts while the collector lives, which judges a stall."""
        since = time.monotonic()
        while names := missing():
            if self.interrupted:
                return False
            self._publisher.send_ticks()
            if self._collect(IDLE_SECONDS) and time.monotonic() - self._beat < 2 * _HEARTBEAT_SECONDS:
                continue
            self._publisher.flush()
            now, outside = (
                time.monotonic(),
                limit is not None and any(n in self._config.by_hand for n in names),
            )
            self._send_heartbeat(names * (now - since > 0.25), outside)
            if outside and limit is not None:
                self._collector_heard = (
                    max(self._collector_heard, now) if COLLECTOR in names else self._collector_heard
                )
                if now - since > limit:
                    raise waited_too_long(names, limit)
            elif now - self._collector_heard > self._timing.silence_seconds:
                raise RunFailed(
                    f"The collector has been silent for {self._timing.silence_seconds:g} s. Check that it runs."
                )
        return True

    def _catch_up(self, awaited: Sequence[str] = ()) -> None:
        for _ in range(WINDOW):
            if not self._collect(0.0):
                break
        self._send_heartbeat(awaited, bool(awaited))

    def _send_heartbeat(self, awaited: Sequence[str], outside: bool) -> None:
        if time.monotonic() - self._beat > _HEARTBEAT_SECONDS:
            self._beat = time.monotonic()
            if awaited and list(awaited) != [COLLECTOR] * self._running:
                self._station.told(awaited)
            for name in self._roster.lives:
                self._post.send(
                    name, Waiting(self._station.life, self._plant.step, tuple(awaited[:20]), outside)
                )

    def _collect(self, seconds: float) -> bool:
        received = self._post.receive(seconds)
        if received is None or received[1] is None:
            return False
        sender, message = received
        if sender == COLLECTOR:
            self._collector_heard = time.monotonic()
        if not self._take(sender, message):
            self._post.reject_unexpected(sender, message)
        return True

    def _take(self, sender: str, message: Any) -> bool:
        match message:
            case Feedback(step, estimate) if sender == self._steering:
                # A node that has stepped by itself may be ahead of us.
                if self._answered < step <= self._plant.step:
                    self._answered = step
                    if estimate is not None:
                        self._plant.law.take(step, np.frombuffer(estimate)[:, None])
            case Hello(life):
                if self._roster.greet(sender, life, self._running) and sender == COLLECTOR and self._running:
                    self._post.send(COLLECTOR, Ready(os.getpid()))
            case Ready() if sender != COLLECTOR:
                self._roster.ready.add(sender)
            case Credit(step) if sender == COLLECTOR:
                self._credit = max(step, self._credit)
            case Stop() if sender == COLLECTOR:
                self._stop = message
            case Bye() if sender == COLLECTOR:
                self._dismissed = True
                obey(message)
            case _:
                return False
        return True

    def _counts(self) -> Counts:
        return Counts(rejected=self._post.rejected + self._plant.source.garbled)
