"""Whether the sensors that still reach an agent are enough to estimate by, and to steer by."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np

from ..maths.subspaces import observable, unseen_modes
from ..maths.units import balanced, natural_scales
from ..models.model import Model
from ..util.arrays import Array

_NO_SHARE = 1e-8  # of the feedback, in a direction that it does not use
_MOST_KNOWN = 256


class Sight:
    """`outputs` has the C of each sensor, which for a nonlinear model is that of `check`'s linearisation."""

    def __init__(self, model: Model, outputs: Mapping[str, Array]) -> None:
        self._model = model
        self._outputs = outputs
        self._detects: dict[frozenset[str], bool] = {}
        self._steers: dict[frozenset[str], bool] = {}

    def detects(self, sensors: frozenset[str]) -> bool:
        """Whether they see every mode that does not die out."""
        if sensors not in self._detects:
            if len(self._detects) >= _MOST_KNOWN:
                self._detects.clear()
            model = self._model
            self._detects[sensors] = not unseen_modes(model.A, self._stacked(sensors), model.Q).values.size
        return self._detects[sensors]

    def can_steer(self, sensors: frozenset[str], feedback: Array) -> bool:
        """Whether they serve the feedback as all the sensors do. Give the same feedback each time."""
        if not sensors or sensors == self._outputs.keys():
            return bool(sensors)
        if sensors not in self._steers:
            if len(self._steers) >= _MOST_KNOWN:
                self._steers.clear()
            still_detects = self.detects(sensors) or not self.detects(frozenset(self._outputs))
            self._steers[sensors] = still_detects and not self._loses_what_it_uses(sensors, feedback)
        return self._steers[sensors]

    def _loses_what_it_uses(self, sensors: frozenset[str], feedback: Array) -> bool:
        everything = self._stacked(self._outputs)
        scales = natural_scales(self._model.A, self._model.Q, everything)
        A = balanced(self._model.A, scales)
        lost = observable(A, everything * scales, observable(A, self._stacked(sensors) * scales))
        used = feedback * scales
        return bool((np.linalg.norm(used @ lost, axis=1) > _NO_SHARE * np.linalg.norm(used, axis=1)).any())

    def _stacked(self, sensors: Iterable[str]) -> Array:
        return np.vstack([np.zeros((0, self._model.n)), *(self._outputs[name] for name in sorted(sensors))])
