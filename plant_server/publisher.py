"""Sends each agent its own readings and the input, and the collector everything."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hopsight.network.counts import Counts
from hopsight.plant.stepper import LateRecord, Plant
from hopsight.util.arrays import Array
from hopsight.util.reserved_names import COLLECTOR, PLANT
from hopsight.wire.batching import BatchTimer
from hopsight.wire.endpoint import Endpoint
from hopsight.wire.messages import Amendment, LateReading, Ticks


class Publisher:
    """Gathers the plant's records into batches: ticks for the nodes, and rows for the collector."""

    def __init__(
        self, plant: Plant, endpoint: Endpoint, present: set[str], counts: Callable[[], Counts]
    ) -> None:
        self.together = False  # whether the nodes take the steps of each Ticks as one
        self._plant = plant
        self._endpoint = endpoint
        self._present = present
        self._counts = counts
        places = np.arange(plant.input_rows.stop)
        self._columns = {
            name: np.append(places[rows], places[plant.input_rows]) for name, rows in plant.rows.items()
        }
        self._unticked: list[bytes] = []
        self._unstored: list[bytes] = []
        self._amendments: list[Amendment] = []
        self._due = 0.0
        self._batches = BatchTimer(PLANT, plant.spec.period if plant.realtime else None, self._endpoint.now)

    def add(self, record: Array, due: float) -> bool:
        """Says whether it is time to flush."""
        self._due = due
        if self.together and not self._unstored:
            self._batches.note_sent(self._endpoint.now)  # so that a wait before it cuts no batch short
        data = record.tobytes()
        self._unticked.append(data)
        self._unstored.append(data)
        return self._batches.is_due(self._plant.step, self._endpoint.now)

    def send_ticks(self) -> None:
        """Late readings go first, so that a node has them for its next step."""
        first = self._plant.step - len(self._unticked)
        for late in self._plant.take_late():
            if late.step >= first:
                self._unticked[late.step - first] = late.record.tobytes()
            self._publish_late(late, is_ticked=late.step < first)
        if count := len(self._unticked):
            rows = np.frombuffer(b"".join(self._unticked)).reshape(count, -1)
            self._unticked.clear()
            for name, columns in self._columns.items():
                if name not in self._present:
                    continue
                ticks = first, count, rows.take(columns, 1).tobytes(), self._due
                if self.together:
                    self._endpoint.transport.send(name, Ticks(*ticks, together=True))
                else:
                    self._endpoint.transport.send_ticks(name, *ticks)

    def flush(self) -> None:
        self.send_ticks()
        self._batches.note_sent(self._endpoint.now)
        if count := len(self._unstored):
            steps = range(self._plant.step - count, self._plant.step)
            self._endpoint.send_rows(steps, b"".join(self._unstored), self._counts())
            self._unstored.clear()
        for amendment in self._amendments:
            self._endpoint.transport.send(COLLECTOR, amendment)
        self._amendments.clear()

    def _publish_late(self, late: LateRecord, is_ticked: bool) -> None:
        step, record, agents = late
        age = self._plant.step - step
        is_stored = age > len(self._unstored)
        if not is_stored:
            self._unstored[-age] = record.tobytes()
        for name in agents:
            if is_ticked and name in self._present:
                self._endpoint.transport.send(name, LateReading(step, record[self._columns[name]].tobytes()))
            if is_stored:
                self._amendments.append(Amendment(name, step, record[self._plant.rows[name]].tobytes()))
