"""The filters of a bank, taken over steps of readings. They know nothing of which one is believed."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hopsight.maths.linalg import root
from hopsight.models.model import Model
from hopsight.models.sensor import Sensor
from hopsight.util.arrays import Array

from ..outputs import OutputTable
from ..overflow import OverflowGuard
from ..relinearising import Linearised, reviewed
from .hypotheses import Hypotheses
from .updates import BankCorrection, LinearUpdate, PresentOutputs, Roots

_KEPT_BYTES = 8 * 2**20  # of updates that may come again
_NUMBERS_AT_ONCE = 2**15  # of residuals, so that they stay in the processor's cache


class Stretch(NamedTuple):
    """Some steps in a row with the same outputs, after each of which the filters have these `roots`."""

    priors: Array  # after each step, for each filter
    squares: Array  # ν' S⁻¹ ν, likewise
    roots: Roots
    outputs: PresentOutputs


class Filters:
    """A Kalman filter for each hypothesis. Those of a nonlinear model share one linearisation."""

    def __init__(
        self,
        model: Model,
        sensors: Mapping[str, Sensor],
        hypotheses: Hypotheses,
        first_root: Array,
        gate: float | None,
    ) -> None:
        table = OutputTable(sensors, model.n)
        self._is_linear = model.is_linear and table.function.is_linear
        self._model = model
        self._function = table.function
        self._noise = np.sqrt(table.variances)
        self._gate = gate
        self._guard = OverflowGuard(model, table, first_root)
        self._noise_root = root(model.Q)
        self._period = math.lcm(*(sensor.every for sensor in sensors.values()))
        size = len(hypotheses) * (len(table.C) + model.n)
        self._most_at_once = max(_NUMBERS_AT_ONCE // size, 1)
        self._most_kept = max(_KEPT_BYTES // (24 * size * model.n), 16)
        self._known: dict[tuple[Roots, bytes], LinearUpdate] = {}
        self._latest: dict[tuple[int, bytes], Roots] = {}  # at each place in the period
        self._outputs = lru_cache(maxsize=32)(
            lambda present: PresentOutputs(sensors, hypotheses, np.frombuffer(present, bool))
        )

    def take(self, step: int | None, x: Array, roots: Roots, y: Array, u: Array, leader: int) -> Stretch:
        """The first of the steps that y and u have a row for, and as many more as are just like it.

        `step` is None for one whose readings are not all in.
        """
        present = y[0] == y[0]
        if not self._is_linear:
            return self._extended(step, x, roots, y[0], u[0], leader)
        key = roots, present.tobytes()
        update = self._known.get(key) or self._work_out(step, *key)
        correction = update.correction
        outputs = correction.outputs
        count = 1
        if len(y) > 1 and update.following is roots and self._gate is None:
            differs = (np.isnan(y[: self._most_at_once]) == present).any(axis=1)
            count = int(differs.argmax()) or len(differs)
        white = outputs.whitened(y[:count].take(outputs.rows, axis=1)[:, :, None])
        driven = self._model.B @ u[:count, :, None]
        if self._gate is None and step is not None:
            return Stretch(*update.apply(x, white, driven), update.following, outputs)
        corrected, squares = self._corrected(x, correction, white[0].T - x @ correction.H.T)
        priors = update.transition @ corrected[:, :, None] + driven
        return Stretch(priors[None, :, :, 0], squares, update.following, outputs)

    def _corrected(self, x: Array, correction: BankCorrection, innovations: Array) -> tuple[Array, Array]:
        """The estimates after one step's readings, and a row of ν' S⁻¹ ν."""
        moves, squares = correction.apply(correction.gated(innovations, self._gate)[:, None])
        return x + moves[:, 0], squares.T

    def _work_out(self, step: int | None, roots: Roots, present: bytes) -> LinearUpdate:
        if len(self._known) >= self._most_kept:
            self._known.clear()
            self._latest.clear()
        outputs = self._outputs(present)
        correction = BankCorrection(roots, outputs, outputs.whitened(self._function.C[outputs.rows]))
        following, shrinks = correction.predicted(self._model.A, self._noise_root, self._guard)
        # Once the roots come round again, so do the updates from them.
        if step is not None:
            place = step % self._period, present
            if place in self._latest and self._latest[place].can_stand_for(following):
                following = self._latest[place]
            self._latest[place] = following
        update = self._known[roots, present] = LinearUpdate(correction, self._model.A, following, shrinks)
        return update

    def _extended(self, step: int | None, x: Array, roots: Roots, y: Array, u: Array, leader: int) -> Stretch:
        """Linearised at the leader's estimate, so that a filter which a lie drags off can come back."""
        centre = x[leader]
        present = y == y
        function = self._function.select(np.flatnonzero(present))
        expected, H = function.linearise(centre, u, roots.std[leader])
        innovation = function.difference(y[present], expected)
        in_view = innovation == innovation
        if not in_view.all():
            present[present] = in_view
            return self._extended(step, x, roots, np.where(present, y, np.nan), u, leader)
        if present.any():
            noise = self._noise[present]
            plain = Linearised(centre, roots.U[leader], innovation, H, noise)
            linear = reviewed(function, y[present], u, plain, False, 1 if step is None else step)
            weights = noise / linear.noise  # below 1 where a sensor curves within the error
            innovation = (linear.innovation + linear.H @ (linear.x - centre)) * weights
            H = linear.H * weights[:, None]
        outputs = self._outputs(present.tobytes())
        correction = BankCorrection(roots, outputs, outputs.whitened(H))
        innovations = outputs.whitened(innovation[:, None]).T - (x - centre) @ correction.H.T
        corrected, squares = self._corrected(x, correction, innovations)
        std = np.linalg.norm(correction.root[leader], axis=0)
        moved, F, noise_root = self._model.dynamics.linearise(corrected[leader], u, std)
        noise_root = self._noise_root if noise_root is None else noise_root
        following, _ = correction.predicted(F, noise_root, self._guard)
        priors = moved + (corrected - corrected[leader]) @ F.T
        return Stretch(priors[None], squares, following, outputs)
