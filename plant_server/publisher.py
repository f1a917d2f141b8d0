"""Sends each agent its own readings and the input, and the collector everything."""

from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np

from hopsight.network.counts import Counts
from hopsight.plant.stepper import Plant
from hopsight.util.arrays import Array
from hopsight.util.reserved_names import COLLECTOR
from hopsight.wire.endpoint import Endpoint
from hopsight.wire.messages import BATCH, GATHER_SECONDS, Rows, Ticks


class Publisher:
    def __init__(
        self, plant: Plant, endpoint: Endpoint, present: set[str], counts: Callable[[], Counts]
    ) -> None:
        self._plant, self._endpoint, self._present, self._counts = plant, endpoint, present, counts
        places = np.arange(plant.input_rows.stop)
        self._columns = {
            name: np.append(places[rows], places[plant.input_rows]) for name, rows in plant.rows.items()
        }
        self._unticked: list[bytes] = []
        self._unstored: list[bytes] = []
        self._due = 0.0
        self._flushed = time.monotonic()

    def add(self, record: Array, due: float) -> bool:
        """Says whether it is time to flush."""
        self._due = due
        self._unticked.append(data := record.tobytes())
        self._unstored.append(data)
        return not self._plant.step % BATCH or time.monotonic() - self._flushed > GATHER_SECONDS

    def send_ticks(self) -> None:
        if count := len(self._unticked):
            rows, first = np.frombuffer(b"".join(self._unticked)).reshape(count, -1), self._plant.step - count
            self._unticked.clear()
            for name, columns in self._columns.items():
                if name in self._present:
                    self._endpoint.transport.send(
                        name, Ticks(first, count, rows.take(columns, 1).tobytes(), self._due)
                    )

    def flush(self) -> None:
        self.send_ticks()
        self._flushed = time.monotonic()
        if count := len(self._unstored):
            rows = Rows(
                self._endpoint.life, self._plant.step - count, b"".join(self._unstored), self._counts()
            )
            self._unstored.clear()
            self._endpoint.transport.send(COLLECTOR, rows)
