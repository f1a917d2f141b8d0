"""The ordinary steps of a model with users' functions, in the kernel, which calls them itself."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from ..models.dynamics import FunctionDynamics
from ..models.model import Model
from ..util.arrays import Array
from .kalman_updates import Covariance
from .kernel import _roll as kernel
from .outputs import SelectedOutputs
from .square_root import predictor_of

Result = tuple[Array, Covariance]


class CompiledFunctions:
    """Each half of a step gives None if it is not an ordinary one."""

    def __init__(self, model: Model, squared_gate: float, most_variance: float) -> None:
        self._bounds = squared_gate, most_variance
        self._shape = model.n + 2, model.n
        dynamics = model.dynamics
        self._f = dynamics.f if isinstance(dynamics, FunctionDynamics) else None
        self._is_angle = np.isin(np.arange(model.n), model.angles).astype(float)
        self._noise = predictor_of(model).noise_triangle
        self._described = lru_cache(maxsize=256)(_described)

    def corrected(
        self, x: Array, U: Array, u: Array, y: Array, outputs: SelectedOutputs, judged: Array
    ) -> Result | None:
        """It fills `judged` in: the outputs' predictions, and their variances over those of the noise."""
        result = np.empty(self._shape)
        x, U = np.ascontiguousarray(x), np.ascontiguousarray(U)
        table, calls = self._described(outputs)
        if kernel.correct_by_functions(x, U, u, y, table, calls, *self._bounds, result, judged):
            return result[0], Covariance(result[2:], result[1])
        return None

    def predicted(self, x: Array, U: Array, u: Array) -> Result | None:
        result = np.empty(self._shape)
        x, U = np.ascontiguousarray(x), np.ascontiguousarray(U)
        if self._f and kernel.predict_by_function(
            x, U, u, *self._f.bound, self._is_angle, self._noise, result
        ):
            return result[0], Covariance(result[2:], result[1])
        return None


def _described(outputs: SelectedOutputs) -> tuple[Array, tuple[Any, ...]]:
    """A row for each output as the kernel takes it, and each function with the span of its rows."""
    function = outputs.function
    p, n = function.C.shape
    table = np.zeros((p, n + 3))
    table[:, :n] = function.C
    table[:, n] = outputs.weights
    table[:, n + 1] = [row in function.angles for row in range(p)]
    table[:, n + 2] = [function.picks[row].entry if row in function.picks else -1 for row in range(p)]
    spans: dict[Any, tuple[int, int]] = {}
    for row, (h, _) in function.picks.items():
        spans[h] = spans.get(h, (row,))[0], row + 1
    return table, tuple((*h.bound, h.size, *span) for h, span in spans.items())
