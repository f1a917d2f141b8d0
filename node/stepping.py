"""A node's steps: take the tick and the neighbours' frames, relay, and estimate."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from hopsight.agent.core import AgentSample
from hopsight.agent.runner import AgentRunner, Estimate
from hopsight.deployment.configs import NodeConfig
from hopsight.network.counts import Counts
from hopsight.network.faults import NEVER
from hopsight.network.messages import Inbox
from hopsight.sources.local_sensor import LocalSensor
from hopsight.util.reserved_names import COLLECTOR, PLANT
from hopsight.wire.batching import BatchTimer
from hopsight.wire.endpoint import Endpoint
from hopsight.wire.loop import AT_ONCE, IF_ANY, Routine
from hopsight.wire.messages import BATCH, GATHER_SECONDS, Amendment, Feedback
from hopsight.wire.transport import IDLE_SECONDS

from .clocks import Idle, LockstepNodeClock, RealtimeNodeClock
from .exchange import LockstepExchange, RealtimeExchange
from .mailbox import Mailbox
from .overload import OverloadWatch

OnEstimate = Callable[[Estimate], object]
_ESTIMATE_EVERY_SECONDS = 0.05  # a node that stays behind still estimates this often
_PAUSE_SECONDS = 0.2
_LONGEST_DRAIN_SECONDS = 0.3


class StepLoop:
    """Takes one agent through its steps. `moved` is when it last took one. `takers` get each estimate."""

    def __init__(
        self,
        config: NodeConfig,
        endpoint: Endpoint,
        mailbox: Mailbox,
        runner: AgentRunner,
        sensor: LocalSensor | None,
        idle: Idle,
        takers: Sequence[OnEstimate],
    ) -> None:
        self.moved = self._estimated = endpoint.now
        self._config = config
        self._timing = config.timing
        self._endpoint = endpoint
        self._transport = endpoint.transport
        self._plant = mailbox.plant
        self._runner = runner
        self._agent = runner.agent
        self._sensor = sensor
        self._takers = takers
        realtime = config.timing.realtime
        self._clock = (RealtimeNodeClock if realtime else LockstepNodeClock)(
            config, endpoint, mailbox.plant, idle
        )
        exchange = RealtimeExchange if realtime else LockstepExchange
        self._exchange = exchange(endpoint, mailbox, runner, self._clock, idle)
        self._overload: OverloadWatch | None = None
        self._latencies: list[float] = []
        self._supplied: list[bytes] = []  # what an embedding program read, in place of the plant's readings
        # Whether anything waits for each single estimate, or paces the steps.
        self._watched = bool(realtime or config.steers or takers or sensor)
        # With hundreds of nodes on a core, a batch of only a few steps would cost more than the steps.
        seconds = (
            GATHER_SECONDS if self._watched else min(3 * GATHER_SECONDS, config.timing.stall_seconds / 10)
        )
        period = config.timing.period if realtime else None
        self._batches = BatchTimer(runner.agent.name, period, self.moved, seconds)
        outages = config.links.outages.get(self._agent.name, ())
        self._crash = min((first for first, _ in outages if first >= runner.next_step), default=NEVER)

    @property
    def can_take_batches(self) -> bool:
        """With all hops, a batch of steps then costs no more frames than one step."""
        config = self._config
        is_free = not self._watched and config.agent.options.hops_per_step is None
        outputs = self._agent.readings.values.shape[1]
        return is_free and self._runner.can_take_batches and 10 * BATCH * outputs < config.wire.largest

    def run(self) -> Routine[bool]:
        """Steps until the run ends. Says whether it stopped for a scripted crash."""
        runner = self._runner
        endpoint = self._endpoint
        realtime = self._timing.realtime
        several_hops = self._agent.spec.options.hops_per_step != 1
        late_ticks = self._plant.late_ticks
        step = runner.next_step
        while (tick := (yield from self._clock.tick(step))) is not None:
            if step == self._crash:
                return True
            behind = realtime and self._is_late() and (yield from self._is_behind(step))
            if (inbox := (yield from self._exchange.inbox(step))) is None:
                break
            if self._config.links.outages and not realtime:
                for name in runner.links.restarting(step):
                    self._transport.connect(name)
            if behind:
                self._agent.watch.reset_silence(step)
            if self._sensor is not None:
                yield from self._begin_with(self._sensor, tick, inbox)
            else:
                runner.begin(tick, inbox, late_ticks)
            late_ticks.clear()
            last = step + tick.steps - 1
            if several_hops and not (yield from self._exchange.relay(last, behind)):
                break
            for name, message in runner.finish().items():
                self._transport.send_step(name, last, message)
            if self._watched:
                yield from self._estimate(behind)
            elif runner.next_step >= runner.due_at:
                yield from self._finish_deferred()
            self.moved = endpoint.now
            endpoint.step = step = runner.next_step
            if self._batches.is_due(step, self.moved):
                yield AT_ONCE
                self.flush()
                yield AT_ONCE
        # In real time, signing off at once would make the others' last step late.
        until = endpoint.now + min(self._timing.period, IDLE_SECONDS)
        while realtime and endpoint.now < until:
            yield until
        return False

    def counts(self) -> Counts:
        garbled = self._sensor.source.garbled if self._sensor else 0
        rejected = self._transport.rejected + self._agent.rejected + garbled
        return Counts(self._transport.bytes_sent, self._runner.links.lost, self._runner.links.late, rejected)

    def idle(self) -> None:
        """Nothing is coming in. On a crowded machine, a short pause is no reason to end a batch."""
        if self._watched or self._endpoint.now - self.moved > _PAUSE_SECONDS:
            self.flush()

    def flush(self, check: bool = True) -> None:
        """Sends the collector the rows so far."""
        runner = self._runner
        while runner.estimated < min(runner.next_step, self._plant.last_step):
            runner.work_out()
        self._send_rows(check)

    def _send_rows(self, check: bool = True) -> None:
        self._batches.note_sent(self._endpoint.now)
        runner = self._runner
        if not runner.rows:
            return
        if check:
            runner.require_finite()
        first, data = runner.take_rows(self._latencies if self._timing.realtime else None)
        self._latencies = []
        self._endpoint.send_rows(range(first, runner.estimated), data, self.counts())
        if self._supplied:
            self._transport.send(COLLECTOR, Amendment(self._agent.name, first, b"".join(self._supplied)))
            self._supplied = []
        for late in runner.take_amendments():
            if runner.own_source:  # the plant server tells of its own late samples
                self._transport.send(COLLECTOR, Amendment(self._agent.name, late.step, late.y))

    def _is_late(self) -> bool:
        return self._endpoint.now - self._plant.newest_due > self._timing.period

    def _is_behind(self, step: int) -> Routine[bool]:
        """Whether later steps have waited for a period, so that this one's estimate would be out of date.

        Ticks that come in a bunch are the rig's lateness and not ours, so only the newest one counts.
        """
        plant = self._plant
        if step + 1 >= plant.last_step:
            return False
        while plant.newest_tick <= step and (yield IF_ANY):
            pass
        return plant.newest_tick > step and self._is_late()

    def _begin_with(self, sensor: LocalSensor, tick: AgentSample, inbox: Inbox) -> Routine[None]:
        y = sensor.read(tick.step, (yield from self._clock.sense(sensor)), tick.u)
        late = [AgentSample(old.step, old.y, True, old.u) for old in sensor.take_late()]
        if self._config.source is None:
            self._supplied.append(y)
        self._runner.begin(AgentSample(tick.step, y, True, tick.u), inbox, late)

    def _finish_deferred(self) -> Routine[None]:
        """Works out the estimates that have been put off. On a large plant that takes long."""
        runner = self._runner
        yield AT_ONCE
        runner.work_out()
        while runner.next_step >= runner.due_at and runner.estimated < self._plant.last_step:
            yield IF_ANY
            self.moved = self._endpoint.now
            if self._batches.is_overdue(self.moved):
                self._send_rows()
            runner.work_out()

    def _estimate(self, behind: bool) -> Routine[None]:
        """Works out the step's estimate at once, as something waits for it."""
        runner = self._runner
        endpoint = self._endpoint
        yield AT_ONCE  # the neighbours' frames go first
        if behind and self.moved - self._estimated < _ESTIMATE_EVERY_SECONDS:
            runner.skip()
        else:
            runner.catch_up()
            self._estimated = endpoint.now
        if self._config.steers:
            prediction, is_blind = runner.steering()
            data = None if prediction is None else prediction.tobytes()
            self._transport.send(PLANT, Feedback(runner.next_step, data, is_blind))
        yield AT_ONCE
        if self._takers and (estimate := runner.newest()):
            for take in self._takers:
                take(estimate)
        if self._timing.realtime and self._is_overloaded(endpoint.now - self._clock.due):
            yield from self._jump()

    def _is_overloaded(self, lag: float) -> bool:
        """Notes how late the step was done."""
        now = self._endpoint.now
        self._latencies.append(lag)
        if self._runner.next_step - 1 > self._plant.newest_tick:
            return False  # it has waited for a tick that did not come, which is no overload
        if self._overload is None:
            self._overload = OverloadWatch(self._timing.period, now)
        must_jump = self._overload.note(now, min(lag, now - self._plant.newest_due))
        if advice := self._overload.advice():
            self._endpoint.report(advice)
        return must_jump

    def _jump(self) -> Routine[None]:
        """Skips all the steps that are waiting but the newest."""
        plant = self._plant
        until = self._endpoint.now + _LONGEST_DRAIN_SECONDS
        while (yield IF_ANY) and self._endpoint.now < until:
            pass
        runner = self._runner
        steps = range(runner.next_step, int(min(plant.newest_tick, plant.last_step - 1, self._crash)))
        if not steps:
            return
        self.flush()
        runner.jump([plant.pop(step)[0].u for step in steps])
        newest_lag = self._endpoint.now - plant.newest_due
        for first in steps[::BATCH]:
            ages = plant.newest_tick - np.arange(first, min(first + BATCH, steps.stop))
            rows = runner.empty_rows(newest_lag + ages * self._timing.period)
            self._endpoint.send_rows(range(first, first + len(ages)), rows, self.counts())
        if self._sensor is not None:
            self._sensor.source.seek(steps.stop)
