"""Updates that depend on the readings' values: nonlinear sensors, the gate, and a covariance that overflows.

With nonlinear sensors each step is linearised at its prior, and anew whenever it is recomputed. The linear
rolls only notice that an update is not an ordinary one, and leave it to `ExtendedUpdate`.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..models.model import Model
from ..models.sensor import Sensor
from ..util.arrays import Array
from .gate import NOTHING_KNOWN, Outlier, distances, raised_noise, spreads
from .kalman_updates import Covariance, Update
from .outputs import SelectedOutputs
from .overflow import OverflowGuard
from .relinearising import Linearised, reviewed
from .roll import Belief, PythonRoll, Roll, Settings, Stage
from .square_root import Predictor, corrector_of, predictor_of

SUSPICIOUS = 4.0  # standard deviations, from which an extended filter with no gate notes an outlier


class ExtendedUpdate:
    """Works out any update of one roll in full, and lists the outliers there."""

    def __init__(self, roll: Roll, first: Belief) -> None:
        self.guard = OverflowGuard(roll.model, roll.table, first.covariance.root)
        self._settings = roll.settings
        self._table = roll.table
        self._outliers = roll.outliers
        self._predictor = predictor_of(roll.model)
        self._corrector = corrector_of(roll.model) if roll.settings.filtered else None
        self._judges = roll.settings.gate is not None or not roll.table.function.is_linear
        if self._judges and first.x.shape[1] > 1:
            raise ValueError("with a gate or a nonlinear sensor, each run needs a filter of its own")

    def __call__(self, stage: Stage) -> tuple[Belief, Belief | None]:
        """The next prior, and in the newest step the filtered estimate if it is asked for."""
        outputs = self._table.select(stage.present)
        y = stage.y.take(outputs.rows, axis=0)
        prior = stage.prior
        is_wide = prior.covariance.is_wide
        if self._judges and len(y):
            linear = self._linearised(stage, outputs, y[:, 0])
            if linear.U is not prior.covariance.root:
                prior = Belief(linear.x[:, None], Covariance(linear.U))
            is_wide = linear.is_curved
            innovation = linear.innovation[:, None]
            white = outputs.whiten(linear.H, self._gated_noise(stage, outputs, linear))
        else:
            innovation = y - outputs.C.dot(prior.x)
            white = outputs.whitened

        def by(predictor: Predictor) -> Belief:
            update = Update.by_qr(predictor, prior.covariance, outputs, white)
            update.result.is_wide = is_wide
            return Belief(update.apply_to_innovation(prior.x, stage.u, innovation), update.result)

        filtered = by(self._corrector) if self._corrector and stage.taken == stage.step else None
        return self._held_finite(by(self._predictor)), filtered

    def _linearised(self, stage: Stage, outputs: SelectedOutputs, y: Array) -> Linearised:
        x = stage.prior.x[:, 0]
        u = stage.u[:, 0]
        covariance = stage.prior.covariance
        function = outputs.function
        expected, H = function.linearise(x, u)
        plain = Linearised(
            x, covariance.root, function.difference(y, expected), H, np.sqrt(outputs.variances)
        )
        return reviewed(function, y, u, plain, covariance.is_wide, stage.taken)

    def _gated_noise(self, stage: Stage, outputs: SelectedOutputs, linear: Linearised) -> Array:
        """The standard deviation of each output's noise, raised for an outlier. It lists those."""
        _, U, innovation, H, noise, _ = linear
        spread = spreads(U, H)
        gate = self._settings.gate
        with np.errstate(over="ignore"):
            distance = distances(innovation, spread, noise)
            far = (distance > (gate or SUSPICIOUS)).nonzero()[0]
            if self._settings.diffuse:
                far = far[spread[far] < NOTHING_KNOWN * noise[far]]
            if gate is not None:
                noise[far] = np.maximum(noise[far], raised_noise(innovation[far], spread[far], gate))
        for row in far:
            outlier = Outlier(self._table.owners[outputs.rows[row]], stage.taken, float(distance[row]))
            self._outliers.append((stage.step, outlier))
        return noise

    def _held_finite(self, belief: Belief) -> Belief:
        if not self.guard.must_hold(belief.covariance.root):
            return belief
        x, root = self.guard.held(belief.x, belief.covariance.root)
        return Belief(x, Covariance(root))


class ExtendedRoll(PythonRoll):
    """The extended Kalman filter."""

    def __init__(
        self, model: Model, sensors: Mapping[str, Sensor], step: int, prior: Belief, settings: Settings
    ) -> None:
        super().__init__(model, sensors, step, prior, settings)
        self._extended = ExtendedUpdate(self, prior)

    @property
    def steps_at_once(self) -> int:
        return 1

    def _update(self, stage: Stage, is_oldest: bool) -> tuple[Belief, Belief | None]:
        return self._extended(stage)
