"""What a node hears from the plant server: when to begin, each step's tick, and when to end."""

from __future__ import annotations

import time
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from hopsight.deployment.configs import NodeConfig
from hopsight.errors import RunFailed
from hopsight.util.arrays import Array
from hopsight.util.reserved_names import PLANT
from hopsight.wire.endpoint import Endpoint
from hopsight.wire.messages import BATCH, FAR, Begin, End, LateReading, Ticks, Waiting

_DRIFT = 2e-4  # how much faster or slower than ours the plant server's clock may run


class Tick(NamedTuple):
    """One step's reading and input. `u` is less its operating point, and `due` is on this machine's clock."""

    y: bytes
    gaps: bool
    u: Array
    due: float


class PlantLink:
    """The plant server's messages, checked and sorted by step."""

    def __init__(self, config: NodeConfig, endpoint: Endpoint) -> None:
        self.begin: Begin | None = None
        self.last_step = config.timing.steps or np.inf
        self.ended = False
        self.ticks: dict[int, Tick] = {}
        self.late_ticks: list[tuple[int, Tick]] = []  # of steps that were taken without them
        self.newest_tick = -1
        self.newest_due = 0.0
        self.heard = time.monotonic()
        self.awaits: tuple[str, ...] = ()  # whom the plant server waits for
        self._endpoint = endpoint
        self._transport = endpoint.transport
        self._timing = config.timing
        self._outputs = config.agent.info.sensor.p if config.source is None else 0
        self._u0 = config.agent.model.u0
        self._offset = np.inf
        self._plant_time = 0.0

    def take(self, message: Any) -> None:
        self.heard = time.monotonic()
        if isinstance(message, Ticks | LateReading) and self.begin is None:
            return  # it was meant for our earlier life
        if isinstance(message, Ticks):
            self._take_ticks(message)
        elif isinstance(message, LateReading):
            self._take_late(message)
        elif isinstance(message, Waiting):
            self.awaits = message.names
            if self.begin is not None and message.life != self.begin.plant:
                raise RunFailed(
                    "The plant server was started again, so this run is over. Start this node again."
                )
        elif isinstance(message, Begin):
            if self.begin is None and message.life == self._endpoint.life:
                self.begin = message
                self.newest_tick = message.step - 1
        elif isinstance(message, End):
            self.ended = True
            self.last_step = message.steps
        else:
            self._transport.reject_unexpected(PLANT, message)

    def is_far(self, step: int) -> bool:
        """Whether a message of this step would be from the far future."""
        if step <= self.newest_tick + FAR:
            return False
        paced = self._timing.realtime and self.newest_due
        passed = (time.monotonic() - self.newest_due) / self._timing.period if paced else 0
        return step > self.newest_tick + passed + FAR

    def _take_ticks(self, ticks: Ticks) -> None:
        if ticks.step <= self.newest_tick or self.is_far(ticks.step):
            return self._reject(f"step {ticks.step} is repeated or far ahead")
        # The quickest message so far ties the two clocks together, so they need not agree.
        drifted = self._offset + _DRIFT * (ticks.time - self._plant_time)
        offset = min(drifted, self.heard - ticks.time)
        if rows := self._rows(ticks.data, ticks.count, ticks.time + offset):
            self._offset = offset
            self._plant_time = ticks.time
            self.newest_tick = ticks.step + ticks.count - 1
            self.newest_due = ticks.time + offset
            self.ticks.update(enumerate(rows, ticks.step))

    def _take_late(self, late: LateReading) -> None:
        if late.step > self.newest_tick:
            return self._reject(f"step {late.step} is not late")
        for tick in self._rows(late.data, 1, self.newest_due):
            if late.step in self.ticks:
                self.ticks[late.step] = tick._replace(due=self.ticks[late.step].due)
            else:
                self.late_ticks.append((late.step, tick))

    def _rows(self, data: bytes, count: int, due: float) -> list[Tick]:
        """None of them, if the data is rejected."""
        p = self._outputs
        width = p + len(self._u0)
        if not 1 <= count <= BATCH or len(data) != 8 * width * count:
            self._reject("its data does not fit this agent")
            return []
        rows = np.frombuffer(data).reshape(count, width)
        inputs = (rows[:, p:] - self._u0)[:, :, None]
        gaps = [False] * count
        if not np.isfinite(rows).all():
            if np.isinf(rows).any() or np.isnan(inputs).any():
                self._reject("it holds a number that is not finite")
                return []
            gaps = [bool(np.isnan(row).any()) for row in rows]
        readings = [data[8 * width * row : 8 * (width * row + p)] for row in range(count)]
        return list(map(Tick, readings, gaps, inputs, repeat(due)))

    def _reject(self, reason: str) -> None:
        self._transport.reject("a message from the plant", reason)
