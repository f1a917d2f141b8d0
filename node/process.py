"""One life of a node: greet the plant server, set up or rejoin, step, and sign off."""

from __future__ import annotations

import contextlib
import os
import signal
import struct
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from hopsight.agent.core import Agent
from hopsight.agent.messages import EMPTY_ROUND
from hopsight.errors import Refused, RunFailed, waited_too_long
from hopsight.faults import NEVER
from hopsight.member import Estimate, Member, scripted_crash
from hopsight.names import COLLECTOR, PLANT
from hopsight.own_sensor import OwnSensor, channel_of
from hopsight.roles import NodeConfig
from hopsight.sources import source_class
from hopsight.sources.base import Channel, Source
from hopsight.wire import messages
from hopsight.wire.messages import (
    BATCH,
    GATHER_SECONDS,
    Begin,
    Counts,
    Feedback,
    Hello,
    Ready,
    Rows,
    SetUp,
    Waiting,
)
from hopsight.wire.station import RunOver, Station

from .clocks import Inbox, Lockstep, Realtime
from .cruise import Cruise
from .mailbox import Mailbox, Tick

_REPORT_WAIT_SECONDS = 0.3
_HELLO_SECONDS = 2.0
_CRUISE_EVERY = 8  # steps between tries, since setting out has its cost
_pack_number = struct.Struct("<d").pack


def serve(
    config: NodeConfig,
    listener: int | None = None,
    own_source: Callable[[Channel], Source] | None = None,
    on_estimate: Callable[[Estimate], object] | None = None,
) -> None:
    """Returns when the run has ended, and raises RunFailed or Refused if this node cannot go on."""
    station = Station(config.wire, config.agent.model.n, listener, config.timing.realtime)
    node, linger = Node(config, station, on_estimate), 0.0
    try:
        node.live(own_source)
    except RunOver:
        pass
    except BaseException as error:
        known, linger = isinstance(error, RunFailed | Refused), 0.5
        stopped = "It was stopped by hand." if isinstance(error, KeyboardInterrupt) else repr(error)
        node.flush(check=False)
        station.done("failed", node.counts(), str(error) if known else stopped)
        raise
    finally:
        node.close(linger)


class Node:
    def __init__(
        self, config: NodeConfig, station: Station, on_estimate: Callable[[Estimate], object] | None
    ) -> None:
        self._config, self._timing, self._on_estimate = config, config.timing, on_estimate
        self._station, self._post = station, station.post
        self._mailbox = Mailbox(config, station)
        self._clock = (Realtime if config.timing.realtime else Lockstep)(config, self._mailbox, self._idle)
        self._agent = Agent(config.agent)
        self._member: Member | None = None
        self._sensor: OwnSensor | None = None
        self._flushed = self._moved = self._reported = time.monotonic()

    def live(self, own_source: Callable[[Channel], Source] | None) -> None:
        config, channel = self._config, channel_of(self._config.agent, self._station.warn)
        if own_source is not None:
            self._sensor = OwnSensor(own_source(channel), config.sensor_off)
        elif config.source is not None:
            self._sensor = OwnSensor(
                source_class(config.source.type)(config.source, channel), config.sensor_off
            )
        begin = self._greet()
        if begin is not None and self._join(begin):
            self._run(Member(self._agent, config.links, begin.step))
            self.flush()
        self._station.done("completed", self.counts(), sources=self._sources() if self._member else None)
        # Staying until all are done keeps our last messages from being lost.
        deadline = time.monotonic() + self._timing.stall_seconds
        while time.monotonic() < deadline:
            self._mailbox.collect()

    def counts(self) -> Counts:
        rejected = (
            self._post.rejected + self._agent.rejected + (self._sensor.source.garbled if self._sensor else 0)
        )
        lost, late = (self._member.links.lost, self._member.links.late) if self._member else (0, 0)
        return Counts(self._post.bytes_sent, lost, late, rejected)

    def flush(self, check: bool = True) -> None:
        self._flushed = time.monotonic()
        if self._member is not None and self._member.row:
            if check:
                self._member.require_finite()
            self._post.send(COLLECTOR, Rows(self._station.life, *self._member.take_rows(), self.counts()))

    def close(self, linger: float) -> None:
        self._post.close(linger)
        if self._sensor is not None:
            self._sensor.close()

    def _greet(self) -> Begin | None:
        """None if the run ends before this node is let in."""
        mailbox, greeted, since = self._mailbox, -_HELLO_SECONDS, time.monotonic()
        plant = f"the plant server at {self._config.wire.peers[PLANT].address}"
        while mailbox.begin is None and not mailbox.ended:
            now = time.monotonic()
            if now - greeted > _HELLO_SECONDS:
                self._post.send(PLANT, Hello(self._station.life))
                greeted = now
            if not mailbox.collect() and now - since > _REPORT_WAIT_SECONDS:
                self._station.told(mailbox.plant_awaits or [plant])
                if now - mailbox.plant_heard > self._timing.wait_seconds:
                    raise waited_too_long([plant], self._timing.wait_seconds)
        return mailbox.begin

    def _join(self, begin: Begin) -> bool:
        self._station.step, self._moved = begin.step, time.monotonic()
        if begin.rejoin:
            self._agent.rejoin(begin.step)
            for name in self._agent.neighbours * self._timing.realtime:
                self._post.send(name, Hello(self._station.life))
        elif not self._hold_rounds():
            return False
        if self._sensor is not None:
            self._sensor.start(begin.step)
        for peer in (COLLECTOR, PLANT):
            self._post.send(peer, Ready(os.getpid(), self._sources()))
        return True

    def _hold_rounds(self) -> bool:
        mailbox, talk = self._mailbox, self._agent.set_up()
        with contextlib.suppress(StopIteration):
            said = next(talk)
            while True:
                for name in mailbox.rounds:
                    self._post.send(name, SetUp(mailbox.round, said.get(name, EMPTY_ROUND)))
                while missing := [
                    name for name, rounds in mailbox.rounds.items() if mailbox.round not in rounds
                ]:
                    if mailbox.ended:
                        return False
                    if not mailbox.collect():
                        self._idle(missing, False)
                heard = {name: rounds.pop(mailbox.round) for name, rounds in mailbox.rounds.items()}
                mailbox.round, self._moved = mailbox.round + 1, time.monotonic()
                said = talk.send(heard)
        return True

    def _run(self, member: Member) -> None:
        self._member, clock, links, step = member, self._clock, member.links, member.next_step
        outages = self._config.links.outages
        crash = min((first for first, _ in outages.get(self._agent.name, ()) if first >= step), default=NEVER)
        watched = self._timing.realtime or self._config.steers or self._on_estimate or self._sensor
        may_cruise = links.are_plain and not watched
        while (tick := clock.tick(step)) is not None:
            if step == crash:
                self._crash()
            if (inbox := clock.inbox(step, links.awaited(step))) is None:
                return
            if outages and not self._timing.realtime:
                for name in links.restarting(step):
                    self._post.connect(name)
            outbox = self._step(member, step, tick, inbox)
            if may_cruise and not step % _CRUISE_EVERY and self._agent.is_steady(step, inbox, outbox):
                self._cruise(member, Cruise(self._post, self._mailbox, member, inbox, outbox))
            self._station.step = step = member.next_step
            if not step % BATCH or self._moved - self._flushed > GATHER_SECONDS:
                self.flush()

    def _cruise(self, member: Member, cruise: Cruise) -> None:
        # With hundreds of nodes on a core, a batch of only a few steps would cost more than the steps.
        while cruise.take_batch(min(4 * GATHER_SECONDS, self._timing.stall_seconds / 10)):
            self._station.step = member.next_step
            self.flush()
            self._moved = self._flushed
        cruise.hand_back()

    def _step(self, member: Member, step: int, tick: Tick, inbox: Inbox) -> Mapping[str, Any]:
        agent, post, sensor, late = self._agent, self._post, self._sensor, self._clock.late_ticks
        y = tick.y if sensor is None else sensor.read(step, self._clock.sense(sensor))
        reading = agent.reading(step, y, tick.gaps or sensor is not None, tick.u)
        own = [reading] if reading else []
        while late:
            taken, old = late.pop(0)
            own += filter(None, [agent.reading(taken, old.y, old.gaps, old.u)] if sensor is None else [])
        outbox = member.step(own, tick.u, inbox)
        if self._config.steers:
            post.send(PLANT, Feedback(step + 1, None if agent.estimate is None else agent.estimate.tobytes()))
        for name, message in outbox.items():
            post.send_step(name, step, message)
        self._moved = time.monotonic()
        if self._config.source is not None:
            member.row.append(y)
        if self._timing.realtime:
            member.row.append(_pack_number(self._moved - tick.due))
        while agent.notices.pending:
            self._station.say(agent.notices.pending.pop(0))
        if self._on_estimate is not None and (estimate := member.newest()) is not None:
            self._on_estimate(estimate)
        return outbox

    def _idle(self, names: Sequence[str], outside: bool) -> None:
        """Nothing is coming in: pass the rows on, say who is awaited, and give up in the end."""
        self.flush()
        now, timing, station = time.monotonic(), self._timing, self._station
        if names and now - max(self._moved, self._reported) > _REPORT_WAIT_SECONDS:
            self._reported = now
            self._post.send(COLLECTOR, Waiting(station.life, station.step, tuple(names), outside))
            station.told(self._mailbox.plant_awaits or names if names == [PLANT] else names)
        if outside and now - self._moved > timing.wait_seconds:
            raise waited_too_long(names, timing.wait_seconds)
        if now - self._mailbox.plant_heard > timing.silence_seconds:
            raise RunFailed(
                f"The plant server has been silent for {timing.silence_seconds:g} s. Check that it runs."
            )

    def _sources(self) -> dict[str, messages.Source]:
        return {name: messages.Source(**route) for name, route in self._agent.source_table().items()}

    def _crash(self) -> None:
        self.flush()
        self._station.say(scripted_crash(self._station.step))
        self._station.done("crashed", self.counts())
        self.close(linger=2.0)
        os.kill(os.getpid(), signal.SIGKILL)
