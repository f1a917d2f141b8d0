"""A whole cluster in one process: the same agents, links and plant as under `run`, with no sockets."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

import numpy as np

from ..agent.core import Agent, AgentSample
from ..agent.runner import AgentRunner
from ..analysis.verification import Verified
from ..errors import RunFailed
from ..health.kinds import processes
from ..health.notice import Notice
from ..network.counts import Counts
from ..network.link_emulator import link_spec
from ..plant.stepper import Plant
from ..sources import open_source, source_class
from ..sources.base import Source
from ..sources.local_sensor import LocalSensor, channel_of
from ..util.arrays import Array
from ..util.reserved_names import PLANT
from ..wire.estimate_output import EstimateOutput
from ..wire.messages import BATCH, GATHER_SECONDS
from .delivery import Delivery

_POLL_SECONDS = 0.05
_BATCH_NUMBERS = 2**20  # that the agents' windows and rows hold of one batch
_LONGEST_BATCH = 2**14  # steps


class Simulation:
    """Steps the verified agents and their plant in a loop.

    With `runs` > 1 each value has one column per Monte Carlo run. `loss_run` chooses the pattern of losses.
    Without `recorded`, agents keep no rows, raise no alarms and send no output.
    """

    def __init__(
        self,
        verified: Verified,
        tell: Callable[[str, Notice], None],
        runs: int = 1,
        loss_run: int = 0,
        recorded: bool = True,
    ) -> None:
        self.scenario = scenario = verified.scenario
        self.on_idle: Callable[[], None] = lambda: None  # called while a live source is awaited
        self.stopped: Callable[[], bool] = lambda: False
        self.on_crash: Callable[[str], None] = lambda name: None
        self.on_restart: Callable[[str], None] = lambda name: None
        self._tell = tell
        self._runs = runs
        self._loss_run = loss_run
        self._recorded = recorded and runs == 1
        self._step = 0
        self._specs = {name: agent.spec for name, agent in verified.agents.items()}
        # A node reads its neighbours' messages in the order of their names.
        self.runners = {name: self._runner(verified.agents[name]) for name in sorted(self._specs)}
        self._delivery = Delivery(self.runners, scenario.model.n, runs)
        self.bytes_sent = self._delivery.bytes_sent
        outages = scenario.fault_schedule.outages.values()
        self._turning_points = {step for spans in outages for span in spans for step in span}
        spec = scenario.plant
        self._may_have_gaps = not scenario.simulated or bool(
            spec.sensor_off or spec.every or spec.sensor_faults or spec.screens
        )
        self._u0 = scenario.model.u0[:, None]
        self.sensors: dict[str, LocalSensor] = {}
        self._outputs: dict[str, EstimateOutput] = {}
        self.plant = Plant(spec, scenario.realtime, partial(self._report, PLANT), runs)
        self._bytes = {
            name: slice(8 * runs * rows.start, 8 * runs * rows.stop) for name, rows in self.plant.rows.items()
        }
        with ExitStack() as undo:
            undo.callback(self.close)
            for name in scenario.own_sources:
                self._open_sensor(name)
            for name in self._specs if self._recorded else ():
                if output := scenario.output_of(name):
                    self._outputs[name] = EstimateOutput(output, scenario.model, partial(self._report, name))
            self.plant.source.start()
            undo.pop_all()
        # Whether anything waits for each single estimate, or paces the steps.
        self._watched = not self._recorded or bool(self._outputs or spec.input.agent or scenario.live)
        self._batch = self._batch_steps()
        self._failure: RunFailed | None = None  # that has cut a batch short
        self._started = time.monotonic()

    def step(self) -> Array | None:
        """The plant's record of the next step, or None at the end."""
        plant = self.plant
        step = self._step = plant.step
        if plant.finished or not self._await(plant.source, plant.source):
            return None
        due = self._await_due(step) if self.scenario.realtime else 0.0
        record = plant.advance()
        if record is None:
            return None
        if step in self._turning_points:
            self._crash_and_restart(step)
        self._begin(step, record, due)
        self._finish(step)
        for runner in self.runners.values():
            if self._watched or runner.next_step >= runner.due_at:
                runner.catch_up()
        for name, output in self._outputs.items():
            if name in self.runners and (estimate := self.runners[name].newest()):
                output.send(name, estimate.step, estimate.x, estimate.std, estimate.age)
        if (steerer := self.runners.get(plant.spec.input.agent or "")) is not None:
            prediction, is_blind = steerer.steering()
            if prediction is not None:
                plant.law.take(step + 1, prediction, is_blind)
        return record

    def steps(self) -> bytes:
        """As `step`, for a batch of steps if all can take one. Their estimates are left to `work_out`."""
        if self._batch == 1:
            record = self.step()
            return b"" if record is None else record.tobytes()
        first = self.plant.step
        records = self._records()
        if count := len(records):
            u = (records[:, self.plant.input_rows] - self._u0.T).reshape(-1, 1)
            inboxes = self._delivery.take_inboxes()
            for name, runner in self.runners.items():
                y = records[:, self.plant.rows[name]].tobytes()
                runner.begin(AgentSample(first, y, True, u, count), inboxes[name])
            if self.scenario.options.hops_per_step == 1:
                self._delivery.hand_over(count)
            self._finish(first + count - 1)
        return records.tobytes()

    def work_out(self) -> bool:
        """Works out some of the estimates that have been put off, and says whether there were any."""
        behind = [runner for runner in self.runners.values() if runner.estimated < runner.next_step]
        oldest = min((runner.estimated for runner in behind), default=0)
        failures = []
        for runner in behind:
            if runner.estimated == oldest:
                try:
                    runner.work_out()
                except RunFailed as failure:  # the others still get as far as they can
                    failures.append(failure)
        if failures:
            raise failures[0]
        return bool(behind)

    @property
    def estimated(self) -> int:
        """The steps that every agent has estimated."""
        return min((runner.estimated for runner in self.runners.values()), default=self.plant.step)

    def counts(self, name: str) -> Counts:
        runner = self.runners[name]
        garbled = self.sensors[name].source.garbled if name in self.sensors else 0
        return Counts(
            self.bytes_sent[name], runner.links.lost, runner.links.late, runner.agent.rejected + garbled
        )

    def close(self) -> None:
        with ExitStack() as stack:
            for sensor in self.sensors.values():
                stack.callback(sensor.close)
            for output in self._outputs.values():
                stack.callback(output.close)
            stack.callback(self.plant.close)

    def _batch_steps(self) -> int:
        """How many steps the agents take as one."""
        scenario = self.scenario
        runners = self.runners.values()
        if self._watched or self.sensors or not all(runner.can_take_batches for runner in runners):
            return 1
        if scenario.options.hops_per_step != 1:
            # As in a cluster, so that the same frames are counted.
            return BATCH if scenario.options.hops_per_step is None and not scenario.realtime else 1
        numbers = sum(2 * scenario.model.n + runner.agent.readings.values.shape[1] for runner in runners)
        return BATCH * min(max(_BATCH_NUMBERS // numbers // BATCH, 1), _LONGEST_BATCH // BATCH)

    def _records(self) -> Array:
        """The plant's records of the next batch, with a row for each step."""
        plant = self.plant
        if self._failure is not None:
            raise self._failure
        count = min(self._batch, max(plant.step, BATCH))  # the first rows are stored soon
        if (recorded := plant.advance_recorded(count)) is not None:
            return recorded
        records: list[Array] = []
        deadline = time.monotonic() + GATHER_SECONDS
        try:
            while not plant.finished and len(records) < count:
                self._step = plant.step
                if (record := plant.advance()) is None:
                    break
                records.append(record)
                if time.monotonic() > deadline:
                    break
        except RunFailed as failure:
            if not records:
                raise
            self._failure = failure
        return np.array(records)[:, :, 0] if records else np.empty((0, 0))

    def _finish(self, step: int) -> None:
        if self.scenario.options.hops_per_step != 1:
            self._delivery.relay(step)
        for name, runner in self.runners.items():
            self._delivery.send(name, step, runner.finish())

    def _runner(self, agent: Agent) -> AgentRunner:
        scenario = self.scenario
        return AgentRunner(
            agent,
            link_spec(agent.spec.info, scenario.fault_schedule, scenario.schedule, scenario.run.seed),
            self._step,
            partial(self._tell, agent.name),
            own_source=agent.name in scenario.own_sources,
            recorded=self._recorded,
            loss_run=self._loss_run,
        )

    def _begin(self, step: int, record: Array, due: float) -> None:
        """Gives each agent its sample and its messages."""
        inputs = self.plant.input_rows
        data = record.tobytes()
        u = record[inputs] - self._u0
        gaps = self._may_have_gaps and bool(np.isnan(record[: inputs.start]).any())
        late_records = self.plant.take_late()
        inboxes = self._delivery.take_inboxes()
        for name, runner in self.runners.items():
            if (sensor := self.sensors.get(name)) is not None:
                sample = AgentSample(step, sensor.read(step, self._sensed(sensor, due), u), True, u)
                late = [AgentSample(old.step, old.y, True, old.u) for old in sensor.take_late()]
            else:
                place = self._bytes[name]
                sample = AgentSample(step, data[place], gaps, u)
                late = [
                    AgentSample(taken, old.tobytes()[place], True, old[inputs] - self._u0)
                    for taken, old, agents in late_records
                    if name in agents
                ]
            runner.begin(sample, inboxes[name], late)

    def _crash_and_restart(self, step: int) -> None:
        for name, spans in self.scenario.fault_schedule.outages.items():
            if any(step == crash for crash, _ in spans):
                self.runners[name].catch_up()
                self.on_crash(name)
                del self.runners[name]
                if name in self.sensors:
                    self.sensors.pop(name).close()
                self._report(name, processes.crashed())
            elif any(step == restart for _, restart in spans):
                agent = Agent(self._specs[name], self._runs)
                agent.rejoin(step)
                self.runners[name] = self._runner(agent)
                for other in sorted(self.runners):
                    self.runners[other] = self.runners.pop(other)
                self.bytes_sent[name] = 0
                self.on_restart(name)
                if name in self.scenario.own_sources:
                    self._open_sensor(name)

    def _open_sensor(self, name: str) -> None:
        channel = channel_of(self._specs[name], partial(self._report, name), self.scenario.realtime)
        spec = self.scenario.own_sources[name]
        faults = self.scenario.fault_schedule
        self.sensors[name] = LocalSensor(
            open_source(spec, channel),
            faults.sensor_off.get(name, []),
            faults.sensor_faults.get(name, []),
            name,
        )
        self.sensors[name].start(self._step)

    def _await_due(self, step: int) -> float:
        """When this step was due. Live sensors beside a plant that is not live need real periods."""
        if source_class(self.plant.spec.source.type).live or not self.scenario.live:
            return time.monotonic()
        due = self._started + step * self.scenario.model.period
        while (left := due - time.monotonic()) > 0 and not self.stopped():
            time.sleep(min(left, _POLL_SECONDS))
            if left > _POLL_SECONDS:
                self.on_idle()
        return due

    def _sensed(self, sensor: LocalSensor, due: float) -> bool:
        if not self.scenario.realtime:
            return self._await(sensor, sensor.source)
        sensor.follow(self._step, due)
        return sensor.wait(max(due + self.scenario.model.period / 2 - time.monotonic(), 0.0))

    def _await(self, waited: Source | LocalSensor, source: Source) -> bool:
        if waited.wait(0.0):
            return True
        limit = self.scenario.run.wait_seconds
        deadline = time.monotonic() + limit
        while not waited.wait(_POLL_SECONDS):
            self.on_idle()
            if self.stopped():
                return False
            if time.monotonic() > deadline:
                raise source.waited_in_vain(limit)
        return True

    def _report(self, process: str, notice: Notice) -> None:
        self._tell(process, notice.at(self._step))
