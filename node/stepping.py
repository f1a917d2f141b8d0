"""A node's steps: take the tick and the neighbours' frames, relay, and estimate."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable

import numpy as np

from hopsight.agent.runner import AgentRunner, AgentSample, Effort, Estimate, Outbox, usual_effort
from hopsight.agent.steady import is_steady
from hopsight.deployment.configs import NodeConfig
from hopsight.network.counts import Counts
from hopsight.network.faults import NEVER
from hopsight.network.messages import Inbox
from hopsight.sources.local_sensor import LocalSensor
from hopsight.util.reserved_names import COLLECTOR, PLANT
from hopsight.wire.batching import BatchTimer
from hopsight.wire.endpoint import Endpoint
from hopsight.wire.estimate_output import EstimateOutput
from hopsight.wire.messages import BATCH, GATHER_SECONDS, Amendment, Feedback
from hopsight.wire.transport import IDLE_SECONDS

from .clocks import Idle, LockstepNodeClock, RealtimeNodeClock
from .exchange import LockstepExchange, RealtimeExchange
from .fast_path import FastPath
from .mailbox import Mailbox
from .overload import OverloadWatch
from .plant_link import Tick

_log = logging.getLogger("hopsight")
_FAST_PATH_EVERY = 8  # steps between tries, since entering it has its cost
_ESTIMATE_EVERY_SECONDS = 0.05  # a node that stays behind still estimates this often
_LONGEST_DRAIN_SECONDS = 0.3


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
        self.moved = self._estimated = time.monotonic()
        self._config = config
        self._timing = config.timing
        self._endpoint = endpoint
        self._transport = endpoint.transport
        self._mailbox = mailbox
        self._plant = mailbox.plant
        self._runner = runner
        self._agent = runner.agent
        self._sensor = sensor
        self._on_estimate = on_estimate
        realtime = config.timing.realtime
        self._clock = (RealtimeNodeClock if realtime else LockstepNodeClock)(config, mailbox, idle)
        exchange = RealtimeExchange if realtime else LockstepExchange
        self._exchange = exchange(self._transport, mailbox, runner, self._clock, idle)
        self._batches = BatchTimer(runner.agent.name, config.timing.period if realtime else None, self.moved)
        self._overload: OverloadWatch | None = None
        self._fast_steps = 0
        self._latencies: list[float] = []
        self._supplied: list[bytes] = []  # what an embedding program read, in place of the plant's readings
        self._output = config.output and EstimateOutput(config.output, config.agent.model, endpoint.report)
        # Whether anything waits for each single estimate, or paces the steps.
        self._watched = bool(realtime or config.steers or on_estimate or sensor or self._output)
        self._effort = usual_effort(config.agent.model.n, self._watched)
        outages = config.links.outages.get(self._agent.name, ())
        self._crash = min((first for first, _ in outages if first >= runner.next_step), default=NEVER)

    def run(self) -> bool:
        """Steps until the run ends. Says whether it stopped for a scripted crash."""
        runner = self._runner
        links = runner.links
        realtime = self._timing.realtime
        several_hops = self._agent.spec.options.hops_per_step != 1
        may_go_fast = links.are_plain and not (self._watched or several_hops)
        step = runner.next_step
        while (tick := self._clock.tick(step)) is not None:
            if step == self._crash:
                return True
            behind = realtime and self._is_behind(step)
            if (inbox := self._exchange.inbox(step)) is None:
                break
            if self._config.links.outages and not realtime:
                for name in links.restarting(step):
                    self._transport.connect(name)
            if behind:
                self._agent.watch.reset_silence(step)
            self._begin(step, tick, inbox)
            if several_hops and not self._exchange.relay(step, behind):
                break
            outbox = self._finish(tick, behind)
            if may_go_fast and not step % _FAST_PATH_EVERY:
                self._take_fast_path(inbox, outbox)
            self._endpoint.step = step = runner.next_step
            if self._batches.is_due(step, self.moved):
                self.flush()
        if realtime:
            time.sleep(
                min(self._timing.period, IDLE_SECONDS)
            )  # signing off would make others' last step late
        else:
            _log.info(f"{self._fast_steps:,} steps took the fast path")
        return False

    def counts(self) -> Counts:
        garbled = self._sensor.source.garbled if self._sensor else 0
        rejected = self._transport.rejected + self._agent.rejected + garbled
        return Counts(self._transport.bytes_sent, self._runner.links.lost, self._runner.links.late, rejected)

    def flush(self, check: bool = True) -> None:
        """Sends the collector the rows so far."""
        self._batches.note_sent(time.monotonic())
        runner = self._runner
        runner.finish_deferred()
        if not runner.rows:
            return
        if check:
            runner.require_finite()
        first, data = runner.take_rows(self._latencies if self._timing.realtime else None)
        self._latencies = []
        self._endpoint.send_rows(first, data, self.counts())
        if self._supplied:
            self._transport.send(COLLECTOR, Amendment(self._agent.name, first, b"".join(self._supplied)))
            self._supplied = []
        for late in runner.take_amendments():
            if runner.own_source:  # the plant server tells of its own late samples
                self._transport.send(COLLECTOR, Amendment(self._agent.name, late.step, late.y))

    def close(self) -> None:
        if self._output:
            self._output.close()

    def _is_behind(self, step: int) -> bool:
        """Whether later steps have waited for a period, so that this one's estimate would be out of date.

        Ticks that come in a bunch are the rig's lateness and not ours, so only the newest one counts.
        """
        plant = self._plant
        if time.monotonic() - plant.newest_due <= self._timing.period or step + 1 >= plant.last_step:
            return False
        while plant.newest_tick <= step and self._mailbox.collect(0):
            pass
        return plant.newest_tick > step and time.monotonic() - plant.newest_due > self._timing.period

    def _begin(self, step: int, tick: Tick, inbox: Inbox) -> None:
        sensor = self._sensor
        late_ticks = self._plant.late_ticks
        if sensor is None:
            sample = AgentSample(step, tick.y, tick.gaps, tick.u)
            late = [AgentSample(taken, old.y, old.gaps, old.u) for taken, old in late_ticks]
        else:
            sample = AgentSample(step, sensor.read(step, self._clock.sense(sensor), tick.u), True, tick.u)
            late = [AgentSample(old.step, old.y, True, old.u) for old in sensor.take_late()]
            if self._config.source is None:
                self._supplied.append(sample.y)
        late_ticks.clear()
        self._runner.begin(sample, inbox, late)

    def _finish(self, tick: Tick, behind: bool) -> Outbox:
        runner = self._runner
        skip = behind and self.moved - self._estimated < _ESTIMATE_EVERY_SECONDS
        outbox = runner.finish(self._send, Effort.SKIP if skip else self._effort)
        if self._config.steers:
            prediction = runner.prediction
            data = None if prediction is None else prediction.tobytes()
            self._transport.send(PLANT, Feedback(runner.next_step, data))
        estimate = runner.newest() if self._output or self._on_estimate else None
        if self._output and estimate:
            self._output.send(estimate.agent, estimate.step, estimate.x, estimate.std)
        self.moved = time.monotonic()
        if not skip:
            self._estimated = self.moved
        if self._timing.realtime:
            self._keep_time(self.moved - tick.due)
        if self._on_estimate and estimate:
            self._on_estimate(estimate)
        return outbox

    def _send(self, step: int, outbox: Outbox) -> None:
        for name, message in outbox.items():
            self._transport.send_step(name, step, message)

    def _keep_time(self, lag: float) -> None:
        self._latencies.append(lag)
        if self._runner.next_step - 1 > self._plant.newest_tick:
            return  # it has waited for a tick that did not come, which is no overload
        if self._overload is None:
            self._overload = OverloadWatch(self._timing.period, self.moved)
        if self._overload.note(self.moved, min(lag, self.moved - self._plant.newest_due)):
            self._jump()
        if advice := self._overload.advice():
            self._endpoint.report(advice)

    def _jump(self) -> None:
        """Skips all the steps that are waiting but the newest."""
        plant = self._plant
        until = time.monotonic() + _LONGEST_DRAIN_SECONDS
        while self._mailbox.collect(0) and time.monotonic() < until:
            pass
        runner = self._runner
        steps = range(runner.next_step, int(min(plant.newest_tick, plant.last_step - 1, self._crash)))
        if not steps:
            return
        self.flush()
        runner.jump([plant.pop(step).u for step in steps])
        newest_lag = time.monotonic() - plant.newest_due
        for first in steps[::BATCH]:
            ages = plant.newest_tick - np.arange(first, min(first + BATCH, steps.stop))
            rows = runner.empty_rows(newest_lag + ages * self._timing.period)
            self._endpoint.send_rows(first, rows, self.counts())
        if self._sensor is not None:
            self._sensor.source.seek(steps.stop)

    def _take_fast_path(self, inbox: Inbox, outbox: Outbox) -> None:
        """Takes the fast path for as long as it can, if the step just taken was steady."""
        first = self._runner.next_step
        self._runner.finish_deferred()
        if not is_steady(self._agent, first - 1, inbox, outbox):
            return
        fast_path = FastPath(self._transport, self._mailbox, self._runner, inbox, outbox)
        # With hundreds of nodes on a core, a batch of only a few steps would cost more than the steps.
        while fast_path.take_batch(min(4 * GATHER_SECONDS, self._timing.stall_seconds / 10)):
            self._endpoint.step = self._runner.next_step
            self.flush()
            self.moved = time.monotonic()
        fast_path.hand_back()
        self._fast_steps += self._runner.next_step - first
