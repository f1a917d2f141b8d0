"""The extended filter for a model with users' functions, whose calls take most of a step's time.

A step corrects at its prior, and then predicts with the Jacobian at the corrected estimate. An ordinary
update on a settled track takes a short way, with the same result as that of `ExtendedUpdate`.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..maths.linalg import root
from ..models.model import Model
from ..models.readings import Readings
from ..models.sensor import Sensor
from ..models.user_function import FunctionFailed
from ..util.arrays import Array
from . import kernel
from .extended import SUSPICIOUS, ExtendedUpdate
from .gate import spreads
from .kalman_updates import SMALL_PLANT, Covariance
from .outputs import SelectedOutputs
from .relinearising import FAR_WIDER, LOOK_EVERY, Linearised, reviewed
from .roll import Belief, PythonRoll, Roll, Settings, Stage
from .single_steps import corrected, predicted_root

_STEPS_AT_ONCE = 64


class FunctionUpdate(ExtendedUpdate):
    """`judged` has the rows of the last call, with their predictions and the variances of those over R's."""

    def __init__(self, roll: Roll, first: Belief) -> None:
        super().__init__(roll, first)
        self._dynamics = roll.model.dynamics
        self._noise_root = root(roll.model.Q)
        self._squared_gate = (roll.settings.gate or SUSPICIOUS) ** 2
        function = roll.table.function
        self._is_plain = not (roll.table.correlated or function.nonlinear) and function.D is None
        self._compiled = None
        if roll.model.n <= SMALL_PLANT and not kernel.why_unused():
            from .compiled_functions import CompiledFunctions

            self._compiled = CompiledFunctions(roll.model, self._squared_gate, FAR_WIDER**2)
        self.judged: tuple[np.ndarray, Array] | None = None

    def __call__(self, stage: Stage) -> tuple[Belief, Belief]:
        u = stage.u[:, 0]
        self.judged = None
        try:
            x, covariance = self._corrected(stage, self._table.select(stage.present), u)
            following, predicted = self._predicted(x, covariance, u)
        except FunctionFailed as failure:
            raise failure.in_step(stage.taken, stage.step) from failure.__cause__
        predicted.is_wide = covariance.is_wide
        return self._held_finite(Belief(following[:, None], predicted)), Belief(x[:, None], covariance)

    def _predicted(self, x: Array, covariance: Covariance, u: Array) -> tuple[Array, Covariance]:
        if self._compiled and (result := self._compiled.predicted(x, covariance.root, u)):
            return result
        following, F, noise_root = self._dynamics.linearise(x, u, covariance.std)
        noise_root = self._noise_root if noise_root is None else noise_root
        return following, Covariance(predicted_root(covariance.root, F, noise_root))

    def _corrected(self, stage: Stage, outputs: SelectedOutputs, u: Array) -> tuple[Array, Covariance]:
        x = stage.prior.x[:, 0]
        prior = stage.prior.covariance
        if not len(outputs.rows):
            return x, prior
        U = prior.root
        y = stage.y.take(outputs.rows)
        may_be_ordinary = self._is_plain and not prior.is_wide and stage.taken % LOOK_EVERY != 0
        if may_be_ordinary and self._compiled:
            self.judged = outputs.rows, np.empty((2, len(y)))
            if result := self._compiled.corrected(x, U, u, y, outputs, self.judged[1]):
                result[1].is_wide = False
                return result
        expected, H = outputs.function.linearise(x, u, prior.std)
        innovation = outputs.function.difference(y, expected)
        white = innovation * outputs.weights
        white_H = H * outputs.weights[:, None]
        mapped = U.dot(white_H.T)
        variances = np.einsum("ij,ij->j", mapped, mapped)
        self.judged = outputs.rows, np.array([expected, variances])
        is_wide = False
        if not (may_be_ordinary and self._is_ordinary(white, variances)):
            if (is_unseen := np.isnan(expected)).any():
                return self._corrected(stage, self._only(outputs.rows[~is_unseen]), u)
            plain = Linearised(x, U, innovation, H, np.sqrt(outputs.variances))
            linear = reviewed(outputs.function, y, u, plain, prior.is_wide, stage.taken)
            white_H, to_white = outputs.whiten(linear.H, self._gated_noise(stage, outputs, linear))
            x, U, white, is_wide = linear.x, linear.U, to_white.dot(linear.innovation), linear.is_curved
        change, U = corrected(U, white_H, white)
        covariance = Covariance(U)
        covariance.is_wide = is_wide
        return x + change, covariance

    def _is_ordinary(self, white: Array, variances: Array) -> bool:
        """Whether no reading is out of view or an outlier, and none says much more than is known."""
        is_ordinary = (variances <= FAR_WIDER**2) & (white * white <= self._squared_gate * (1 + variances))
        return np.count_nonzero(is_ordinary) == len(white)

    def _only(self, rows: np.ndarray) -> SelectedOutputs:
        """Those in view. Any other reading has no prediction to be compared with."""
        return SelectedOutputs(self._table, rows)


class FunctionRoll(PythonRoll):
    """It linearises the agent's own h only in the steps that have a reading to judge.

    Such a row ends with what h predicts, and every row with the covariance of the map's two states.
    """

    def __init__(
        self, model: Model, sensors: Mapping[str, Sensor], step: int, prior: Belief, settings: Settings
    ) -> None:
        super().__init__(model, sensors, step, prior, settings)
        self._function_update = FunctionUpdate(self, prior)
        self._own_name = next(
            (name for name, sensor in sensors.items() if sensor is self.own and sensor.picks), None
        )
        self._own_comes_late = False

    @property
    def steps_at_once(self) -> int:
        return _STEPS_AT_ONCE if self.model.intensity is None else _STEPS_AT_ONCE // 8

    @np.errstate(all="ignore")  # what a function returns is checked
    def advance(self, steps: range, readings: Readings, rows: Array | None = None) -> None:
        if readings.reach:
            for index, step in enumerate(steps):
                self._advance_with_late(step, readings, None if rows is None else rows[index])
        else:
            self._advance_on_time(steps, readings, rows)

    def _update(self, stage: Stage, is_oldest: bool) -> tuple[Belief, Belief | None]:
        return self._function_update(stage)

    def _advance_on_time(self, steps: range, readings: Readings, rows: Array | None) -> None:
        """No reading has ever come late, so each step is one update, which also judges the own sensor."""
        window = slice(steps.start - readings.origin, steps.stop - readings.origin)
        columns, sources = self.places(readings)
        y = readings.values[window].take(columns, axis=1)
        is_present = (readings.arrived[window].take(sources, axis=1) < steps.stop) & ~np.isnan(y[:, :, 0])
        readings.fill_inputs(steps.start, steps[-1])
        judged = np.full((len(steps), 2, len(columns)), np.nan)
        update = self._function_update
        try:
            for index, (present, values, u) in enumerate(
                zip(is_present, y, readings.inputs[window], strict=True)
            ):
                step = steps.start + index
                prior = self._predicted
                self._predicted, self._filtered = update(
                    Stage(step, step, prior, present.tobytes(), values, u)
                )
                self.priors[step + 1] = self._predicted
                if rows is not None:
                    self._write(rows[index], prior, u)
                    if update.judged is not None:
                        used, figures = update.judged
                        judged[index][:, used] = figures
        finally:
            if rows is not None and self._own_name is not None:
                first, size = self.table.places[self._own_name]
                own = slice(first, first + size)
                self._own_part(rows)[:] = np.sqrt(judged[:, 1, own] * self.table.variances[own])
                rows[:, -1 - size : -1] = judged[:, 0, own]
        self._input = readings.inputs[window][-1, :, 0].copy()
        while len(self.priors) > readings.depth + 1:
            del self.priors[next(iter(self.priors))]

    def _advance_with_late(self, step: int, readings: Readings, row: Array | None) -> None:
        prior = self._predicted
        self._roll(step, step, readings)
        if row is None:
            return
        u = readings.inputs[step - readings.origin]
        self._write(row, prior, u)
        if self._own_name is not None and self._is_to_be_judged(self._own_name, step, readings):
            try:
                expected, H = self.own.linearise(prior.x[:, 0], u[:, 0], prior.covariance.std)
            except FunctionFailed as failure:
                raise failure.in_step(step) from failure.__cause__
            self._own_part(row)[:] = np.where(np.isnan(expected), np.nan, spreads(prior.covariance.root, H))
            row[-1 - self.own.p : -1] = expected

    def _is_to_be_judged(self, name: str, step: int, readings: Readings) -> bool:
        """Whether the own sensor has a reading in this step, or may yet give one."""
        row = step - readings.origin
        arrived = readings.arrived[max(row - readings.reach, 0) : row + 1, readings.sources[name]].tolist()
        self._own_comes_late |= step in arrived[:-1]
        first = readings.columns[name].start
        return self._own_comes_late or not np.isnan(readings.values[row, first : first + self.own.p]).all()

    def _write(self, row: Array, prior: Belief, u: Array) -> None:
        n = self.model.n
        row[:n] = prior.x[:, 0]
        row[n : 2 * n] = prior.covariance.std
        if self.own.p and not self.own.picks:
            self._own_part(row)[:] = spreads(prior.covariance.root, self.own.jacobian(prior.x[:, 0], u[:, 0]))
        x, covariance = self._filtered if self.settings.filtered else prior
        if self.settings.filtered:
            first = 2 * n + self.own.p
            row[first : first + n] = x[:, 0]
            row[first + n : first + 2 * n] = covariance.std
        if (plane := self.settings.plane) is not None:
            row[-1] = covariance.root[:, plane[0]].dot(covariance.root[:, plane[1]])

    def _own_part(self, rows: Array) -> Array:
        return rows[..., 2 * self.model.n : 2 * self.model.n + self.own.p]
