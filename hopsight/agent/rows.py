"""An agent's rows for the run folder, gathered step by step and watched by its alarm."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..health.alarm import Alarm
from ..health.notice import Notice
from ..models.sensor import less_offsets
from ..network.view import AgentSpec
from ..records.row_layout import agent_row, inputs_part, readings_part
from ..util.arrays import Array

OUTPUT_VARIANCE = "output_variance"  # in AgentSpec.given: the steady variance of each predicted output
_FIRST_ROWS = 16


class RowBuffer:
    """The rows that have not been taken yet. With `own_source` they hold the readings too."""

    def __init__(self, spec: AgentSpec, tracks_covariance: bool, first_step: int, own_source: bool) -> None:
        self._own_source = own_source
        self._spec = spec
        self._first_step = first_step
        self._count = 0
        self._n = spec.model.n
        self._p = spec.info.sensor.p
        self._width = spec.info.width
        self._tracks_covariance = tracks_covariance
        # The rows of `Observer.advance`, what a user's h predicts, and the covariance of the map's states.
        width = (4 if spec.options.filtered else 2) * self._n + self._p + 1
        width += self._p if spec.info.sensor.picks else 0
        self._table = np.empty((0, width))
        self._skipped: list[int] = []  # the rows whose readings are not judged
        # These may run ahead of the table, as estimates are put off.
        self._readings = bytearray()
        self._inputs = bytearray()
        steady = spec.given.get(OUTPUT_VARIANCE)
        first = None if first_step else _first_variance(spec, steady)
        self._alarm = Alarm(spec.info.name, np.diag(spec.info.R), steady, first_step, first)

    def __len__(self) -> int:
        return self._count

    def note(self, y: bytes, u: bytes) -> None:
        """The raw readings and the inputs of the next steps."""
        self._readings += y
        self._inputs += u

    def add(self, count: int) -> Array:
        """The rows of the next steps, to be filled in. They hold NaN."""
        first = self._count
        self._count += count
        if self._count > len(self._table):
            table = np.full((max(self._count, 2 * first, _FIRST_ROWS), self._table.shape[1]), np.nan)
            table[:first] = self._table[:first]
            self._table = table
        return self._table[first : self._count]

    def remove(self, count: int) -> None:
        """Takes back the rows that were added last."""
        self._count -= count

    def add_skipped(self, x: Array) -> None:
        """The row of a step that is skipped holds only an estimate."""
        self._skipped.append(self._count)
        start = 2 * self._n + self._p if self._spec.options.filtered else 0
        self.add(1)[0, start : start + self._n] = x[:, 0]

    def hold_open_loop(self, row: Array, x: Array) -> None:
        """After skipped steps, the prediction that the agent held was that of the model alone."""
        row[: self._n] = x[:, 0]
        row[self._n : 2 * self._n + self._p] = np.nan
        if not self._spec.options.filtered:
            row[-1] = np.nan

    def restart(self, step: int) -> None:
        """The next row is of this step. The buffer must be empty."""
        self._first_step = step

    def stored(self, count: int, parts: dict[str, Array]) -> bytes:
        """So many rows as they are stored. They have a latency if `parts` has."""
        spec = self._spec
        layout = agent_row(
            spec.info.name,
            self._n,
            self._p,
            has_deviations=self._tracks_covariance,
            filtered=spec.options.filtered,
            is_linear=spec.info.sensor.is_linear,
            has_map=spec.plane is not None,
            own_source=self._own_source,
            timed="latency" in parts,
            inputs=len(spec.info.inputs),
        )
        return layout.join(count, parts).tobytes()

    def amend(self, step: int, y: bytes) -> None:
        """Puts in a reading that came late, if its row is still here."""
        start = (step - self._first_step) * len(y)
        if 0 <= start < len(self._readings):
            self._readings[start : start + len(y)] = y

    def amend_inputs(self, step: int, inputs: bytes) -> None:
        """Puts in the inputs that the filter has used from this step on, with those that agents measure."""
        start = 8 * (step - self._first_step) * self._spec.model.m
        self._inputs[start : start + len(inputs)] = inputs

    def take(self) -> RowBatch:
        """Takes out the rows that have been added."""
        count = self._count
        spec = self._spec
        n = self._n
        middle = 2 * n + self._p
        table = self._table[:count]
        self._table = np.full((count, table.shape[1]), np.nan)
        given_out = table[:, middle:] if spec.options.filtered else table
        samples = _taken_from(self._readings, count, self._width)
        readings = samples[:, : self._p]
        sensor = spec.info.sensor
        u = _taken_from(self._inputs, count, spec.model.m).T
        predictions = table[:, :n].copy()
        predictions[self._skipped] = np.nan
        self._skipped.clear()
        with np.errstate(all="ignore"):
            expected = (
                self._expected_of_function(table, predictions, u)
                if sensor.picks
                else sensor.expect(predictions.T, u)
            )
            innovations = sensor.difference(less_offsets(samples.T, spec.y0, spec.D, u)[: self._p], expected)
        parts = {
            "estimate": given_out[:, :n],
            "std": given_out[:, n : 2 * n],
            "output_std": table[:, 2 * n : middle],
            "output_prediction": expected.T,
            "plane_covariance": table[:, -1:],
            readings_part(spec.info.name): readings,
            inputs_part(spec.info.name): samples[:, self._p :],
        }
        output_std = parts["output_std"] if self._tracks_covariance else None
        notices = self._alarm.watch(self._first_step, readings, innovations.T, output_std)
        rows = RowBatch(self._first_step, count, parts, notices)
        self._first_step += count
        self._count = 0
        return rows

    def _expected_of_function(self, table: Array, predictions: Array, u: Array) -> Array:
        """A user's h is called only for the steps that are judged, and for which the filter has not said."""
        expected = table[:, -1 - self._p : -1]
        is_judged = ~np.isnan(table[:, 2 * self._n : 2 * self._n + self._p]).all(axis=1)
        if (is_open := is_judged & np.isnan(expected).all(axis=1)).any():
            expected[is_open] = self._spec.info.sensor.expect(predictions[is_open].T, u[:, is_open]).T
        return expected.T


class RowBatch(NamedTuple):
    """Consecutive steps of one agent, with a row for each."""

    first_step: int
    size: int
    parts: dict[str, Array]
    alarms: list[Notice]


def _first_variance(spec: AgentSpec, steady: Array | None) -> Array | None:
    """Of each output's first prediction."""
    P0 = spec.options.P0
    if P0 is not None:
        return np.asarray(np.sum(spec.info.C @ P0 * spec.info.C, axis=1))
    return None if spec.options.diffuse else steady


def _taken_from(numbers: bytearray, rows: int, width: int) -> Array:
    taken = np.frombuffer(numbers[: 8 * rows * width]).reshape(rows, width)
    del numbers[: 8 * rows * width]
    return taken
