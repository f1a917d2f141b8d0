"""Sorts what a node receives by sender and step, and turns away what is repeated or out of place."""

from __future__ import annotations

import time
from collections import deque
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from hopsight.agent.messages import Message, Round
from hopsight.errors import RunFailed
from hopsight.model import Array
from hopsight.names import COLLECTOR, PLANT
from hopsight.roles import NodeConfig
from hopsight.wire.messages import BATCH, FAR, Begin, Bye, End, Hello, SetUp, Step, Ticks, Waiting
from hopsight.wire.post import IDLE_SECONDS
from hopsight.wire.station import Station, obey

_DRIFT = 2e-4  # how much faster or slower than ours the plant server's clock may run


class Tick(NamedTuple):
    """`u` is less its operating point, and `due` is on this machine's clock."""

    y: bytes
    gaps: bool
    u: Array
    due: float


class Mailbox:
    def __init__(self, config: NodeConfig, station: Station) -> None:
        neighbours = config.agent.card.neighbours
        self.begin: Begin | None = None
        self.last_step = config.timing.steps or np.inf
        self.ended = False
        self.ticks: dict[int, Tick] = {}
        self.frames: dict[str, dict[int, Message | None]] = {name: {} for name in neighbours}
        self.taken = dict.fromkeys(neighbours, -1)  # the step of the newest frame that was used
        self.rounds: dict[str, dict[int, Round]] = {name: {} for name in neighbours}
        self.round = 0
        self.newest_tick, self.newest_due = -1, 0.0
        self.plant_heard = time.monotonic()
        self.plant_awaits: tuple[str, ...] = ()
        self._station, self._post, self._timing = station, station.post, config.timing
        self._outputs = config.agent.card.sensor.p * (config.source is None)
        self._u0 = config.agent.model.u0
        self._early: deque[tuple[str, Any]] = deque(maxlen=FAR)
        self._offset, self._plant_time = np.inf, 0.0

    def collect(self, seconds: float = IDLE_SECONDS) -> bool:
        """Takes in one message, and says whether one came in time."""
        received = self._post.receive(seconds)
        if received is None:
            return False
        self.take(*received)
        return received[1] is not None

    def take(self, sender: str, message: Any) -> None:
        if sender in self.frames:
            self._from_neighbour(sender, message)
        elif sender == PLANT:
            self.plant_heard = time.monotonic()
            self._from_plant(message)
        elif sender == COLLECTOR and isinstance(message, Bye):
            obey(message)
        else:
            self._post.reject_unexpected(sender, message)

    def _from_neighbour(self, sender: str, message: Any) -> None:
        if self.begin is None:
            self._early.append((sender, message))
        elif type(message) is Step:
            step, held = message.step, self.frames[sender]
            if step < self.begin.step:
                return  # it was queued for our earlier life
            if step <= self.taken[sender] or step in held:
                self._post.reject(f"a message from {sender}", f"it repeats step {step}")
            elif step > self.newest_tick + FAR and self._is_far(step):
                self._post.reject(f"a message from {sender}", f"its step {step} is far in the future")
            else:
                held[step] = message.message
        elif isinstance(message, SetUp) and 0 <= message.round - self.round <= 1:
            if self.rounds[sender].setdefault(message.round, message.said) is not message.said:
                self._post.reject(f"a message from {sender}", f"it repeats round {message.round}")
        elif isinstance(message, Hello) and self._timing.realtime:
            self._post.connect(sender)
        else:
            self._post.reject_unexpected(sender, message)

    def _from_plant(self, message: Any) -> None:
        if isinstance(message, Ticks) and self.begin is not None:
            self._take_ticks(message)
        elif isinstance(message, Waiting):
            self.plant_awaits = message.names
            if self.begin is not None and message.life != self.begin.plant:
                raise RunFailed(
                    "The plant server was started again, so this run is over. Start this node again."
                )
        elif isinstance(message, Begin):
            if self.begin is None and message.life == self._station.life:
                self.begin, self.newest_tick = message, message.step - 1
                while self._early:
                    self._from_neighbour(*self._early.popleft())
        elif isinstance(message, End):
            self.ended, self.last_step = True, message.steps
        elif not isinstance(message, Ticks):  # before Begin, they were meant for our earlier life
            self._post.reject_unexpected(PLANT, message)

    def _take_ticks(self, ticks: Ticks) -> None:
        p, width = self._outputs, self._outputs + len(self._u0)
        if not 1 <= ticks.count <= BATCH or len(ticks.data) != 8 * width * ticks.count:
            return self._post.reject("a message from the plant", "its data does not fit this agent")
        if ticks.step <= self.newest_tick or self._is_far(ticks.step):
            return self._post.reject(
                "a message from the plant", f"step {ticks.step} is repeated or far ahead"
            )
        rows = np.frombuffer(ticks.data).reshape(ticks.count, width)
        gaps, inputs = [False] * ticks.count, (rows[:, p:] - self._u0)[:, :, None]
        if not np.isfinite(rows).all():
            if np.isinf(rows).any() or np.isnan(inputs).any():
                return self._post.reject("a message from the plant", "it holds a number that is not finite")
            gaps = [bool(np.isnan(row).any()) for row in rows]
        # The quickest message so far ties the two clocks together, so they need not agree.
        drifted = self._offset + _DRIFT * (ticks.time - self._plant_time)
        self._offset, self._plant_time = min(drifted, self.plant_heard - ticks.time), ticks.time
        self.newest_tick, self.newest_due = ticks.step + ticks.count - 1, ticks.time + self._offset
        readings = [ticks.data[8 * width * row : 8 * (width * row + p)] for row in range(ticks.count)]
        self.ticks.update(enumerate(map(Tick, readings, gaps, inputs, repeat(self.newest_due)), ticks.step))

    def _is_far(self, step: int) -> bool:
        paced = self._timing.realtime and self.newest_due
        passed = (time.monotonic() - self.newest_due) / self._timing.period if paced else 0
        return step > self.newest_tick + passed + FAR
