"""A node's steps: take the tick and the neighbours' frames, estimate, and send."""

from __future__ import annotations

import struct
import time
from collections.abc import Callable, Mapping
from typing import Any

from hopsight.agent.runner import AgentRunner, Estimate
from hopsight.deployment.configs import NodeConfig
from hopsight.network.counts import Counts
from hopsight.network.faults import NEVER
from hopsight.sources.local_sensor import LocalSensor
from hopsight.util.reserved_names import COLLECTOR, PLANT
from hopsight.wire.endpoint import Endpoint
from hopsight.wire.messages import BATCH, GATHER_SECONDS, Feedback, Rows

from .clocks import Idle, Lockstep, Realtime
from .exchange import Inbox, LockstepExchange, RealtimeExchange
from .fast_path import FastPath
from .mailbox import Mailbox
from .plant_link import Tick

_FAST_PATH_EVERY = 8  # steps between tries, since entering it has its cost
_pack_number = struct.Struct("<d").pack


class StepLoop:
    """Takes one agent through its steps. `moved` is when it last took one."""

    def __init__(
        self,
        config: NodeConfig,
        endpoint: Endpoint,
        mailbox: Mailbox,
        runner: AgentRunner,
        sensor: LocalSensor | None,
        idle: Idle,
        on_estimate: Callable[[Estimate], object] | None,
    ) -> None:
        self.moved = self._flushed = time.monotonic()
        self._config = config
        self._timing = config.timing
        self._endpoint = endpoint
        self._transport = endpoint.transport
        self._mailbox = mailbox
        self._runner = runner
        self._agent = runner.agent
        self._sensor = sensor
        self._on_estimate = on_estimate
        realtime = config.timing.realtime
        self._clock = (Realtime if realtime else Lockstep)(config, mailbox, idle)
        self._exchange = (RealtimeExchange if realtime else LockstepExchange)(mailbox, self._clock, idle)

    def run(self) -> bool:
        """Steps until the run ends. Says whether it stopped for a scripted crash."""
        runner = self._runner
        links = runner.links
        step = runner.next_step
        outages = self._config.links.outages
        crash = min((first for first, _ in outages.get(self._agent.name, ()) if first >= step), default=NEVER)
        watched = self._timing.realtime or self._config.steers or self._on_estimate or self._sensor
        may_hurry = links.are_plain and not watched
        while (tick := self._clock.tick(step)) is not None:
            if step == crash:
                return True
            if (inbox := self._exchange.inbox(step, links.awaited(step))) is None:
                break
            if outages and not self._timing.realtime:
                for name in links.restarting(step):
                    self._transport.connect(name)
            outbox = self._step(step, tick, inbox)
            if may_hurry and not step % _FAST_PATH_EVERY and self._agent.is_steady(step, inbox, outbox):
                self._hurry(FastPath(self._transport, self._mailbox, runner, inbox, outbox))
            self._endpoint.step = step = runner.next_step
            if not step % BATCH or self.moved - self._flushed > GATHER_SECONDS:
                self.flush()
        return False

    def counts(self) -> Counts:
        garbled = self._sensor.source.garbled if self._sensor else 0
        rejected = self._transport.rejected + self._agent.rejected + garbled
        return Counts(self._transport.bytes_sent, self._runner.links.lost, self._runner.links.late, rejected)

    def flush(self, check: bool = True) -> None:
        """Sends the collector the rows so far."""
        self._flushed = time.monotonic()
        if self._runner.row:
            if check:
                self._runner.require_finite()
            self._transport.send(
                COLLECTOR, Rows(self._endpoint.life, *self._runner.take_rows(), self.counts())
            )

    def close(self) -> None:
        pass

    def _hurry(self, fast_path: FastPath) -> None:
        # With hundreds of nodes on a core, a batch of only a few steps would cost more than the steps.
        while fast_path.take_batch(min(4 * GATHER_SECONDS, self._timing.stall_seconds / 10)):
            self._endpoint.step = self._runner.next_step
            self.flush()
            self.moved = self._flushed
        fast_path.hand_back()

    def _step(self, step: int, tick: Tick, inbox: Inbox) -> Mapping[str, Any]:
        agent, transport, sensor, runner = self._agent, self._transport, self._sensor, self._runner
        late = self._mailbox.plant.late_ticks
        y = tick.y if sensor is None else sensor.read(step, self._clock.sense(sensor))
        reading = agent.reading(step, y, tick.gaps or sensor is not None, tick.u)
        own = [reading] if reading else []
        while late:
            taken, old = late.pop(0)
            own += filter(None, [agent.reading(taken, old.y, old.gaps, old.u)] if sensor is None else [])
        outbox = runner.step(own, tick.u, inbox)
        if self._config.steers:
            transport.send(
                PLANT, Feedback(step + 1, None if agent.estimate is None else agent.estimate.tobytes())
            )
        for name, message in outbox.items():
            transport.send_step(name, step, message)
        self.moved = time.monotonic()
        if self._config.source is not None:
            runner.row.append(y)
        if self._timing.realtime:
            runner.row.append(_pack_number(self.moved - tick.due))
        while agent.notices.pending:
            self._endpoint.say(agent.notices.pending.pop(0))
        if self._on_estimate is not None and (estimate := runner.newest()) is not None:
            self._on_estimate(estimate)
        return outbox
