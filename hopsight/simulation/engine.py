"""A whole cluster in one process: the same agents, links and plant as under `run`, with no sockets."""

from __future__ import annotations

import time
from collections.abc import Callable, ItemsView
from contextlib import ExitStack
from functools import partial

import numpy as np

from ..agent.core import Agent
from ..agent.runner import AgentRunner, scripted_crash
from ..analysis.verification import Verified
from ..errors import waited_too_long
from ..network.counts import Counts
from ..network.link_emulator import link_spec
from ..network.messages import Message
from ..plant.stepper import Plant
from ..sources import source_class
from ..sources.base import Source
from ..sources.local_sensor import LocalSensor, channel_of
from ..util.arrays import Array
from ..util.notices import Notice
from ..util.reserved_names import PLANT
from ..wire.codec import RUN_ID_LENGTH, Codec


class Simulation:
    """Takes over the verified agents. With `runs` > 1 each value has one column per Monte Carlo run."""

    def __init__(self, verified: Verified, tell: Callable[[str, Notice], None], runs: int = 1) -> None:
        self.scenario = scenario = verified.scenario
        self.on_idle: Callable[[], None] = lambda: None  # called while a live source is awaited
        self.stopped: Callable[[], bool] = lambda: False
        self.on_crash: Callable[[str], None] = lambda name: None
        self.on_restart: Callable[[str], None] = lambda name: None
        self.bytes_sent = dict.fromkeys(verified.agents, 0)
        self._tell, self._runs, self._step = tell, runs, 0
        self._specs = {name: agent.spec for name, agent in verified.agents.items()}
        self._links = {
            name: link_spec(spec.info, scenario.fault_schedule, scenario.schedule, scenario.run.seed)
            for name, spec in self._specs.items()
        }
        # A node reads its neighbours' messages in the order of their names.
        self.runners = {
            name: AgentRunner(verified.agents[name], self._links[name], 0) for name in sorted(self._specs)
        }
        self._inboxes: dict[str, list[tuple[str, Message]]] = {name: [] for name in self.runners}
        self._codecs = {name: Codec("0" * RUN_ID_LENGTH, name, scenario.model.n) for name in self.runners}
        self._turning_points = {
            step for spans in scenario.fault_schedule.outages.values() for s in spans for step in s
        }
        self._may_have_gaps = not scenario.simulated or bool(scenario.fault_schedule.sensor_off)
        self._u0 = scenario.model.u0[:, None]
        self.sensors: dict[str, LocalSensor] = {}
        self.plant = Plant(scenario.plant, scenario.realtime, partial(self._warn, PLANT), runs)
        self._bytes = {
            name: slice(8 * runs * r.start, 8 * runs * r.stop) for name, r in self.plant.rows.items()
        }
        with ExitStack() as undo:
            undo.callback(self.close)
            for name in scenario.own_sources:
                self._open_sensor(name)
            self.plant.source.start()
            undo.pop_all()

    def step(self) -> Array | None:
        """The plant's record of the next step, or None at the end."""
        plant = self.plant
        step = self._step = plant.step
        if plant.finished or not self._await(plant.source, plant.source):
            return None
        record = plant.advance()
        if record is None:
            return None
        if step in self._turning_points:
            self._crash_and_restart(step)
        data, u = record.tobytes(), record[plant.input_rows] - self._u0
        gaps = self._may_have_gaps and bool(np.isnan(record[: plant.input_rows.start]).any())
        inboxes, self._inboxes = self._inboxes, {name: [] for name in self._inboxes}
        for name, runner in self.runners.items():
            agent, sensor = runner.agent, self.sensors.get(name)
            y = data[self._bytes[name]] if sensor is None else sensor.read(step, self._sensed(sensor))
            reading = agent.reading(step, y, gaps or sensor is not None, u)
            self._deliver(name, step, runner.step([reading] if reading else [], u, inboxes[name]).items())
            if sensor is not None:
                runner.row.append(y)
            while agent.notices.pending:
                self._tell(name, agent.notices.pending.pop(0))
        steering = self.runners.get(plant.spec.input.agent or "")
        if steering and (estimate := steering.agent.estimate) is not None:
            plant.law.take(step + 1, estimate)
        return record

    def counts(self, name: str) -> Counts:
        runner, garbled = self.runners[name], self.sensors[name].source.garbled if name in self.sensors else 0
        return Counts(
            self.bytes_sent[name], runner.links.lost, runner.links.late, runner.agent.rejected + garbled
        )

    def close(self) -> None:
        with ExitStack() as stack:
            for sensor in self.sensors.values():
                stack.callback(sensor.close)
            stack.callback(self.plant.close)

    def _deliver(self, sender: str, step: int, outbox: ItemsView[str, Message | None]) -> None:
        encode, size = self._codecs[sender].encode_step, 0
        for receiver, message in outbox:
            if message is None:
                size += len(encode(step, None))
            else:
                self._inboxes[receiver].append((sender, message))
                size += len(encode(step, message if self._runs == 1 else _one_run(message, self._runs)))
        self.bytes_sent[sender] += size

    def _crash_and_restart(self, step: int) -> None:
        for name, spans in self.scenario.fault_schedule.outages.items():
            if any(step == crash for crash, _ in spans):
                self.on_crash(name)
                del self.runners[name]
                if name in self.sensors:
                    self.sensors.pop(name).close()
                self._tell(name, scripted_crash(step))
            elif any(step == restart for _, restart in spans):
                agent = Agent(self._specs[name], self._runs)
                agent.rejoin(step)
                self.runners[name] = AgentRunner(agent, self._links[name], step)
                self.runners = {other: self.runners[other] for other in sorted(self.runners)}
                self.bytes_sent[name] = 0
                self.on_restart(name)
                if name in self.scenario.own_sources:
                    self._open_sensor(name)

    def _open_sensor(self, name: str) -> None:
        channel = channel_of(self._specs[name], partial(self._warn, name))
        spec, off = self.scenario.own_sources[name], self.scenario.fault_schedule.sensor_off.get(name, [])
        self.sensors[name] = LocalSensor(source_class(spec.type)(spec, channel), off)
        self.sensors[name].start(self._step)

    def _sensed(self, sensor: LocalSensor) -> bool:
        if self.scenario.realtime:
            return sensor.wait(self.scenario.model.period)
        return self._await(sensor, sensor.source)

    def _await(self, waited: Source | LocalSensor, source: Source) -> bool:
        if waited.wait(0.0):
            return True
        limit = self.scenario.run.wait_seconds
        deadline = time.monotonic() + limit
        while not waited.wait(0.05):
            self.on_idle()
            if self.stopped():
                return False
            if time.monotonic() > deadline:
                raise waited_too_long([source.describe()], limit)
        return True

    def _warn(self, process: str, text: str) -> None:
        self._tell(process, Notice(self._step, "warning", text))


def _one_run(message: Message, runs: int) -> Message:
    """As large as it would be on the wire, where there is only one run."""
    readings = [
        reading._replace(data=reading.data[: len(reading.data) // runs]) for reading in message.readings
    ]
    return Message(
        message.step, message.heard, readings, message.values[: len(message.values) // runs], message.update
    )
