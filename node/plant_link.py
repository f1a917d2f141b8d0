"""What a node hears from the plant server: when to begin, each step's tick, and when to end."""

from __future__ import annotations

import math
from itertools import repeat
from typing import Any

import numpy as np

from hopsight.agent.core import AgentSample
from hopsight.deployment.configs import NodeConfig
from hopsight.errors import RunFailed
from hopsight.util.reserved_names import PLANT
from hopsight.util.tuples import make
from hopsight.wire.checks import is_modest
from hopsight.wire.due_times import DueTimes
from hopsight.wire.endpoint import Endpoint
from hopsight.wire.messages import BATCH, FAR, Begin, End, LateReading, Ticks, Waiting

_DRIFT = 2e-4  # how much faster or slower than ours the plant server's clock may run


class PlantLink:
    """The plant server's messages, checked and sorted by step."""

    def __init__(self, config: NodeConfig, endpoint: Endpoint, now: float) -> None:
        self.begin: Begin | None = None
        self.last_step = config.timing.steps or math.inf
        self.ended = False
        self.has_finished = False  # the run has ended, and was not interrupted
        self.ticks: dict[int, AgentSample] = {}
        self.late_ticks: list[AgentSample] = []  # of steps that were taken without them
        self.newest_tick = -1
        self.heard = now
        self.takes_batches = False  # as it has told the plant server
        self.awaits: tuple[str, ...] = ()  # whom the plant server waits for
        # These three are for real time.
        self.timeline: DueTimes | None = None
        self.patience = config.timing.tick_patience
        self.held_input = np.zeros((config.agent.model.m, 1))  # assumed in a step with no tick
        self._endpoint = endpoint
        self._transport = endpoint.transport
        self._timing = config.timing
        self._neighbours = config.agent.info.neighbours
        self._outputs = config.agent.info.width if config.source is None else 0
        self._gap = np.full(config.agent.info.width, np.nan).tobytes()
        self._u0 = config.agent.model.u0[:, None]
        self._due: dict[int, float] = {}  # in real time, each tick's time on this machine's clock
        self._offset = math.inf  # from the plant server's clock to ours
        self._plant_time = 0.0

    @property
    def newest_due(self) -> float:
        """When the newest tick was due, or 0 before there is a timeline."""
        return 0.0 if self.timeline is None else self.timeline.due(self.newest_tick)

    def take(self, message: Any, now: float) -> None:
        self.heard = now
        # What was queued on an old connection, for an earlier life, may come after the Begin on the new one.
        if isinstance(message, Ticks):
            if self.begin is not None and message.step + message.count > self.begin.step:
                self._take_ticks(message, now)
        elif isinstance(message, LateReading):
            if self.begin is not None and message.step >= self.begin.step:
                self._take_late(message)
        elif isinstance(message, Waiting):
            self.awaits = message.names
            if self.begin is not None and message.life != self.begin.plant:
                raise RunFailed(
                    "The plant server was started again, so this run is over. Start this node again. "
                    "With run.unattended, a deployment goes on instead."
                )
        elif isinstance(message, Begin):
            if self.begin is None and message.life == self._endpoint.life:
                self.begin = message
                self._endpoint.learn_collector_format(message.collector_format)
                self.newest_tick = message.step - 1
                for name in self._neighbours:
                    self._endpoint.learn_frames(name, message.older is not None and name not in message.older)
        elif isinstance(message, End):
            self.ended = True
            self.has_finished = not message.interrupted
            self.last_step = message.steps
        else:
            self._transport.reject_unexpected(PLANT, message)

    def expect(self, timeline: DueTimes) -> None:
        """A plant server, perhaps another one with another clock, is about to send ticks on this timeline."""
        self.timeline = timeline
        self.patience = self._timing.tick_patience
        self.newest_tick = min(self.newest_tick, timeline.step - 1)
        self._offset = math.inf
        self._plant_time = 0.0

    def seconds_to_wait(self, step: int, now: float) -> float:
        """In real time, how much longer this step waits for its tick."""
        if step <= self.newest_tick:
            return 0.0
        if self.timeline is None:
            return math.inf  # before the first tick there is no clock to go by
        return self.timeline.due(step) + self.patience - now

    def pop(self, step: int) -> tuple[AgentSample, float]:
        """In real time, a step's tick and when it was due. One that has not come is all gaps."""
        ticks = self.ticks
        while ticks and (oldest := next(iter(ticks))) < step:
            self.late_ticks.append(ticks.pop(oldest))
            del self._due[oldest]
        tick = ticks.pop(step, None)
        if tick is None:
            assert self.timeline is not None
            return AgentSample(step, self._gap, True, self.held_input), self.timeline.due(step)
        self.held_input = tick.u
        return tick, self._due.pop(step)

    def is_far(self, step: int) -> bool:
        """Whether a message of this step would be from the far future."""
        if step <= self.newest_tick + FAR:
            return False
        if self.timeline is None or not self._timing.realtime:
            return True
        return step > max(self.timeline.nearest_step(self.heard), self._endpoint.step) + FAR

    def _take_ticks(self, ticks: Ticks, now: float) -> None:
        if ticks.step <= self.newest_tick or self.is_far(ticks.step):
            return self._reject(f"step {ticks.step} is repeated or far ahead")
        if ticks.together and not self.takes_batches:
            return self._reject("this node cannot take steps together")
        # The quickest message so far ties the two clocks together, so they need not agree.
        drifted = self._offset + _DRIFT * (ticks.time - self._plant_time)
        offset = min(drifted, now - ticks.time)
        if not (samples := self._samples(ticks.step, ticks.count, ticks.data, ticks.together)):
            return
        self._offset = offset
        self._plant_time = ticks.time
        self.newest_tick = newest = ticks.step + ticks.count - 1
        due = ticks.time + offset
        period = self._timing.period
        self.timeline = make(DueTimes, (newest, due, period))
        self.ticks.update(enumerate(samples, ticks.step))
        for step in range(ticks.step, newest + 1) if self._timing.realtime else ():
            self._due[step] = due - (newest - step) * period

    def _take_late(self, late: LateReading) -> None:
        if late.step > self.newest_tick:
            return self._reject(f"step {late.step} is not late")
        for sample in self._samples(late.step, 1, late.data):
            if late.step in self.ticks:
                self.ticks[late.step] = sample
            else:
                self.late_ticks.append(sample)

    def _samples(self, first: int, count: int, data: bytes, together: bool = False) -> list[AgentSample]:
        """There are none, if the data is rejected."""
        p = self._outputs
        width = p + len(self._u0)
        if not 1 <= count <= BATCH or len(data) != 8 * width * count:
            self._reject("its data does not fit this agent")
            return []
        if count == 1 and is_modest(data):  # as nearly always in real time, where each NumPy call tells
            u = np.ndarray(self._u0.shape, float, data, 8 * p) - self._u0 if width > p else self._u0
            return [make(AgentSample, (first, data[: 8 * p], False, u, 1))]
        rows = np.frombuffer(data).reshape(count, width)
        inputs = rows[:, p:, None] - self._u0
        if np.isinf(rows).any() or np.isnan(inputs).any():
            self._reject("it holds a number that is not finite")
            return []
        if together:
            return [AgentSample(first, rows[:, :p].tobytes(), True, inputs.reshape(-1, 1), count)]
        readings = [data[8 * width * row : 8 * (width * row + p)] for row in range(count)]
        gaps = np.isnan(rows.sum(axis=1)).tolist()
        fields = zip(
            range(first, first + count), readings, gaps, inputs if width > p else repeat(self._u0), repeat(1)
        )
        return list(map(make, repeat(AgentSample), fields))

    def _reject(self, reason: str) -> None:
        self._transport.reject("a message from the plant", reason)
