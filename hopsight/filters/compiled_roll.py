"""The linear filter's roll in the compiled kernel, for one run."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..models.model import Model
from ..models.readings import Readings
from ..models.sensor import Sensor
from ..util.arrays import Array
from .extended import ExtendedUpdate
from .kalman_updates import Covariance
from .kernel import _roll as kernel
from .roll import MANY_STEPS, Belief, Roll, Settings, Stage
from .square_root import predictor_of, upper_triangular

_FILTERED = -1  # in place of a step
_KEPT_BYTES = 64 * 2**20
_QUICK_BYTES = 2**22  # of updates in one step, beyond which a call takes too long for many steps


class CompiledRoll(Roll):
    """The kernel holds the priors. It hands an update back if the gate fires or the covariance overflows."""

    def __init__(
        self, model: Model, sensors: Mapping[str, Sensor], step: int, prior: Belief, settings: Settings
    ) -> None:
        super().__init__(model, sensors, step, settings)
        self._extended = ExtendedUpdate(self, prior)
        self._first = prior
        self._next_step = step
        self._filter: object = None  # made in the first step, when the window's depth is known
        self._depth = -1
        self._covariances: dict[bool, tuple[int, Covariance]] = {}  # the newest of each kind, with its stamp

    @property
    def predicted(self) -> Belief:
        return self._belief(self._next_step)

    @property
    def filtered(self) -> Belief:
        return self._belief(_FILTERED)

    @property
    def deviations(self) -> Array:
        n = self.model.n
        return super().deviations if self._filter is None else self._newest_row()[n : -2 * n]

    @property
    def filtered_std(self) -> Array:
        return self._newest_row()[-self.model.n :]

    @property
    def steps_at_once(self) -> int:
        return MANY_STEPS if (self.settings.lag + 1) * self.update_bytes < _QUICK_BYTES else 8

    def advance(self, steps: range, readings: Readings, rows: Array | None = None) -> None:
        self._roll(steps.start, steps.start, steps.stop, readings, rows)

    def skip(self, steps: range, readings: Readings) -> None:
        self._roll(steps.start, steps[-1], steps.stop, readings, None)

    def _roll(self, since: int, step: int, stop: int, readings: Readings, rows: Array | None) -> None:
        if readings.depth > self._depth:
            self._make_room(readings)
        window = (
            self._filter,
            readings.values,
            readings.arrived,
            readings.inputs,
            readings.origin,
            readings.reach,
        )
        left = kernel.roll(*window, since, step, stop, -1, rows)
        while left is not None:
            step, taken = left
            self._update_here(taken, step, readings)
            left = kernel.roll(
                *window, step, step, stop, taken + 1, None if rows is None else rows[step - stop :]
            )
        self._next_step = stop

    def _update_here(self, taken: int, step: int, readings: Readings) -> None:
        columns, sources = self.places(readings)
        row = taken - readings.origin
        y = readings.values[row].take(columns, axis=0)
        present = (readings.arrived[row].take(sources) <= step) & ~np.isnan(y[:, 0])
        stage = Stage(taken, step, self._belief(taken), present.tobytes(), y, readings.inputs[row])
        following, filtered = self._extended(stage)
        self._write(taken + 1, following)
        if filtered is not None:
            self._write(_FILTERED, filtered)

    def _newest_row(self) -> Array:
        """By the kernel, so that it rounds as the stored rows do."""
        row = np.empty(4 * self.model.n + self.own.p)
        kernel.newest_row(self._filter, self._next_step, row)
        return row

    def _belief(self, step: int) -> Belief:
        """Its covariance is the same object for as long as it does not change."""
        if self._filter is None:
            return self._first
        n = self.model.n
        x = np.empty((n, 1))
        stamp = kernel.read(self._filter, step, x, None)
        known = self._covariances.get(step == _FILTERED)
        if known is None or known[0] != stamp:
            known = self._covariances[step == _FILTERED] = stamp, Covariance(np.empty((n, n)))
            kernel.read(self._filter, step, x, known[1].root)
        return Belief(x, known[1])

    def _write(self, step: int, belief: Belief) -> None:
        x = np.ascontiguousarray(belief.x, float)
        kernel.write(self._filter, step, x, upper_triangular(belief.covariance.root))

    def _make_room(self, readings: Readings) -> None:
        oldest = max(self._next_step - self._depth - 1, self.first_step)
        priors = {step: self._belief(step) for step in range(oldest, self._next_step + 1)}
        model = self.model
        settings = self.settings
        columns, sources = self.places(readings)
        self._depth = readings.depth
        self._filter = kernel.create(
            np.ascontiguousarray(model.A.T, float),
            np.ascontiguousarray(model.B.T, float),
            predictor_of(model).noise_triangle,
            np.ascontiguousarray(self.table.C, float),
            self.table.banded_noise(),
            np.ascontiguousarray(self.own.C, float),
            columns.astype(np.int64),
            sources.astype(np.int64),
            self.first_step,
            self._depth + 2,
            self.period,
            min(settings.lag + 2, max(_KEPT_BYTES // self.update_bytes, 1)),
            settings.filtered,
            settings.gate or 0.0,
            self._extended.guard.ceiling,
        )
        self._covariances.clear()
        for step, prior in priors.items():
            self._write(step, prior)
