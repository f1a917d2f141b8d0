"""An agent's rows for the run folder, gathered step by step and watched by its alarm."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..health.alarm import Alarm
from ..health.notice import Notice
from ..models.sensor import less_offsets
from ..network.view import AgentSpec
from ..records.row_layout import agent_row, readings_part
from ..util.arrays import Array

OUTPUT_VARIANCE = "output_variance"  # in AgentSpec.given: the steady variance of each predicted output


class HeldEstimate(NamedTuple):
    """The estimate that an agent gives out for one step, with a column per run."""

    estimate: Array
    deviations: Array | None  # of its error in each state, and then of each own output's prediction
    root: Array | None  # its error covariance is root' root


class RowBuffer:
    """The rows that have not been taken yet. With `own_source` they hold the readings too."""

    def __init__(self, spec: AgentSpec, tracks_covariance: bool, first_step: int, own_source: bool) -> None:
        self._own_source = own_source
        self._spec = spec
        self._first_step = first_step
        self._count = 0
        self._n = spec.model.n
        self._p = spec.info.sensor.p
        self._tracks_covariance = tracks_covariance
        self._plane = spec.plane if tracks_covariance else None
        self._unknown = np.full(self._n, np.nan)
        self._unknown_deviations = np.full((self._n + self._p) * tracks_covariance, np.nan)
        self._estimates: list[Array] = []
        self._deviations: list[Array] = []
        self._predictions: list[Array] = []
        self._plane_covariances: list[float] = []
        self._readings: list[bytes] = []
        self._inputs: list[Array] = []
        steady = spec.given.get(OUTPUT_VARIANCE)
        first = None if first_step else _first_variance(spec, steady)
        self._alarm = Alarm(spec.info.name, np.diag(spec.info.R), steady, first_step, first)

    def __len__(self) -> int:
        return self._count

    def add(self, held: HeldEstimate | None, prediction: Array | None, y: bytes, u: Array) -> None:
        """One step. `held` and `prediction` are None while the agent has no estimate."""
        self._count += 1
        self._readings.append(y)
        self._inputs.append(u)
        self._predictions.append(self._unknown if prediction is None else prediction)
        self._estimates.append(self._unknown if held is None else held.estimate)
        deviations = held.deviations if held is not None and self._tracks_covariance else None
        self._deviations.append(self._unknown_deviations if deviations is None else deviations)
        if self._plane is not None:
            root = None if held is None else held.root
            first, second = self._plane
            self._plane_covariances.append(
                np.nan if root is None else float(root[:, first] @ root[:, second])
            )

    def add_batch(
        self, estimates: Array, deviations: Array, predictions: Array, ys: list[bytes], inputs: list[Array]
    ) -> None:
        """Steps of the fast path, with a row for each in every array."""
        self._count += len(ys)
        self._readings += ys
        self._inputs += inputs
        self._estimates.append(np.ascontiguousarray(estimates))
        self._deviations.append(np.ascontiguousarray(deviations))
        self._predictions.append(np.ascontiguousarray(predictions))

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
        )
        return layout.join(count, parts).tobytes()

    def amend(self, step: int, y: bytes) -> None:
        """Puts in a reading that came late, if its row is still here."""
        if 0 <= step - self._first_step < self._count:
            self._readings[step - self._first_step] = y

    def take(self) -> RowBatch:
        """Empties the buffer."""
        count = self._count
        spec = self._spec
        deviations = _stacked(self._deviations, count)
        readings = np.frombuffer(b"".join(self._readings)).reshape(count, self._p)
        sensor = spec.info.sensor
        u = _stacked(self._inputs, count).T
        with np.errstate(all="ignore"):
            expected = sensor.expect(_stacked(self._predictions, count).T, u)
            innovations = sensor.difference(less_offsets(readings.T, spec.y0, spec.D, u), expected)
        parts = {
            "estimate": _stacked(self._estimates, count),
            "std": deviations[:, : self._n],
            "output_std": deviations[:, self._n :],
            "output_prediction": expected.T,
            "plane_covariance": np.array(self._plane_covariances)[:, None],
            readings_part(spec.info.name): readings,
        }
        output_std = parts["output_std"] if self._tracks_covariance else None
        notices = self._alarm.watch(self._first_step, readings, innovations.T, output_std)
        rows = RowBatch(self._first_step, count, parts, notices)
        self._first_step += count
        self._count = 0
        for column in (self._estimates, self._deviations, self._predictions, self._inputs):
            column.clear()
        self._plane_covariances.clear()
        self._readings.clear()
        return rows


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


def _stacked(parts: list[Array], rows: int) -> Array:
    """Joining bytes is several times quicker than stacking many small arrays."""
    numbers = np.frombuffer(b"".join([part.tobytes() for part in parts]))
    return numbers.reshape(rows, len(numbers) // rows)
