"""The linear filter's roll in NumPy: for large plants, many runs at once, and where there is no kernel."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..models.model import Model
from ..models.sensor import Sensor
from .extended import ExtendedUpdate
from .gate import spreads
from .kalman_updates import EXACT, RELAXED, SMALL_PLANT, Update, Updates
from .outputs import SelectedOutputs
from .roll import MANY_STEPS, Belief, PythonRoll, Settings, Stage
from .square_root import corrector_of, predictor_of

_SPARE_BYTES = 4 * 2**20  # for the updates of detours
_SETTLED_STEPS = 32  # that a large filter takes at once


class LinearRoll(PythonRoll):
    """A roll that looks up the updates that recur.

    While its arrivals change, it gives up digits that no noise would let matter, if it `may_relax`.
    """

    def __init__(
        self,
        model: Model,
        sensors: Mapping[str, Sensor],
        step: int,
        prior: Belief,
        settings: Settings,
        may_relax: bool = True,
    ) -> None:
        super().__init__(model, sensors, step, prior, settings)
        spare = min(max(_SPARE_BYTES // self.update_bytes, 2), 512)
        most = 2 * self.period * (settings.lag + 2) + spare
        self.updates = Updates(predictor_of(model), most)
        self._corrections = Updates(corrector_of(model), most) if settings.filtered else None
        self._extended = ExtendedUpdate(self, prior)
        # By this step every sensor has been heard.
        self._regular_from = step + settings.lag + self.period if may_relax else np.inf
        self._relaxed_until = step - 1
        self._usual: dict[tuple[int, int], bytes] = {}  # the outputs last seen at each phase and age
        self._is_settled = False

    @property
    def steps_at_once(self) -> int:
        if self.model.n <= SMALL_PLANT:
            return MANY_STEPS
        return _SETTLED_STEPS if self._is_settled else 1

    def _update(self, stage: Stage, is_oldest: bool) -> tuple[Belief, Belief | None]:
        taken, step, (x, covariance), present, y, u = stage
        outputs = self.table.select(present)
        y = y.take(outputs.rows, axis=0)
        self._is_settled |= is_oldest
        if self.settings.gate is not None and self._is_past_gate(stage.prior, outputs, y):
            return self._extended(stage)
        update = self.updates.known.get((covariance, present))
        if update is not None:
            update.prepare_for_reuse()
            update.result.kept |= covariance.kept or update.result is covariance
        elif (update := self._worked_out(stage, outputs, is_oldest)) is None:
            return self._extended(stage)
        following = Belief(update.apply(x, u, y), update.result)
        if taken < step or self._corrections is None:
            return following, None
        correction = self._correction(self._corrections, stage, outputs)
        return following, Belief(correction.apply(x, u, y), correction.result)

    def _worked_out(self, stage: Stage, outputs: SelectedOutputs, is_oldest: bool) -> Update | None:
        """None if the covariance overflows."""
        self._is_settled = False
        prior = stage.prior.covariance
        place = (stage.taken % self.period, stage.step - stage.taken)
        if place[1] <= self.settings.lag:
            if stage.step > self._regular_from and self._usual.get(place) != stage.present:
                self._relaxed_until = stage.step + self.settings.lag
            self._usual[place] = stage.present
        relaxed = stage.step <= self._relaxed_until
        # The oldest update is the one that has all its readings, and that can settle.
        update = self.updates.work_out(prior, outputs, RELAXED if relaxed else 0.0 if is_oldest else EXACT)
        if self._extended.guard.must_hold(update.result.root):
            return None
        if is_oldest:
            occasion = (*place, stage.present)
            if stage.taken == self.first_step:
                self.updates.expect(prior, occasion)  # the default prior has settled already
            update.result = self.updates.settle(update.result, occasion)
        if prior.kept:
            self.updates.keep(prior, stage.present, update)
            update.result.kept |= not relaxed
        return update

    def _correction(self, corrections: Updates, stage: Stage, outputs: SelectedOutputs) -> Update:
        prior = stage.prior.covariance
        update = corrections.known.get((prior, stage.present))
        if update is not None:
            update.prepare_for_reuse()
            return update
        update = corrections.work_out(prior, outputs, RELAXED if stage.step <= self._relaxed_until else EXACT)
        if prior.kept:
            corrections.keep(prior, stage.present, update)
        return update

    def _is_past_gate(self, prior: Belief, outputs: SelectedOutputs, y: np.ndarray) -> bool:
        x, covariance = prior
        if covariance.bounds is None:
            spread = spreads(covariance.root, self.table.C)
            covariance.bounds = (self.settings.gate or 0.0) * np.hypot(spread, np.sqrt(self.table.variances))
        return not (np.abs(y - outputs.C.dot(x))[:, 0] <= covariance.bounds.take(outputs.rows)).all()
