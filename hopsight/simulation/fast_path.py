"""A simulation's short way through steps in which every agent is steady, with no messages at all.

Each reading then reaches each agent at a fixed age, so what arrives can be read off the plant's records.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping
from functools import partial

import numpy as np

from ..agent.runner import AgentRunner, Outbox
from ..agent.steady import is_steady, resume
from ..errors import RunFailed
from ..network.messages import Inbox
from ..plant.stepper import Plant
from ..util.arrays import Array
from ..wire.messages import BATCH
from .delivery import Delivery

_TRY_EVERY = 8  # steps


class SimulatedFastPath:
    """For a simulated plant with no faults, and agents whose single estimates nobody waits for."""

    def __init__(
        self, plant: Plant, runners: Mapping[str, AgentRunner], delivery: Delivery, u0: Array
    ) -> None:
        self._plant = plant
        self._runners = runners
        self._delivery = delivery
        self._u0 = u0
        depth = max(runner.agent.readings.depth for runner in runners.values())
        self._recent: deque[Array] = deque(maxlen=depth + 1)  # the plant's records

    def follow(
        self, record: Array, inboxes: Mapping[str, Inbox], outboxes: Mapping[str, Outbox]
    ) -> list[Array]:
        """After an ordinary step, takes a batch of steps if it can. Returns the plant's records of them."""
        self._recent.append(record)
        step = self._plant.step - 1
        if step % _TRY_EVERY:
            return []
        for name, runner in self._runners.items():
            runner.finish_deferred()
            if not is_steady(runner.agent, step, inboxes[name], outboxes[name]):
                return []
        records = self._advance_plant()
        if records:
            self._repeat(step, records)
            self._recent.extend(records)
        return records

    def _advance_plant(self) -> list[Array]:
        plant = self._plant
        records = []
        while plant.step % BATCH and not plant.finished:
            try:
                record = plant.advance()
            except RunFailed:
                break  # the next ordinary step meets it again
            assert record is not None
            records.append(record)
        return records

    def _repeat(self, step: int, records: list[Array]) -> None:
        """`records` are those of the steps after `step`."""
        plant = self._plant
        table = np.hstack([*self._recent, *records]).T.copy()  # a row for each step
        width = table.shape[1]
        starts = width * np.arange(len(self._recent), len(table))
        places = np.arange(width)
        inputs = [record[plant.input_rows] - self._u0 for record in records]
        for runner in self._runners.values():
            agent = runner.agent
            offsets = [
                place - width * (step - reading.step)
                for reading in agent.readings.fresh
                for place in places[plant.rows[reading.source]]
            ]
            arrivals = [row.tobytes() for row in table.take(np.add.outer(starts, np.array(offsets, int)))]
            runner.repeat(inputs, arrivals)
            resume(agent, plant.step, arrivals[-agent.readings.depth - 1 :])
        self._delivery.repeat(len(records), partial(self._reading, table))

    def _reading(self, table: Array, source: str, step: int) -> bytes:
        return bytes(table[step - self._plant.step, self._plant.rows[source]].tobytes())
