"""The likeliest parameters and variances of any model, by Fisher's scoring on the extended filter.

With e the whitened innovations and d their standard deviations, the log-likelihood is −½ Σ e² − Σ ln d, less
a constant. Its gradient and Fisher's information follow from the derivatives of e and ln d, which are taken
by differences. A parameter takes a pass of the filter for that. The variances all share one pass, on the
linearisation that is at hand.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from ...errors import RunFailed
from ...maths.linalg import root
from ...util.arrays import Array
from ..central.data import FitData
from ..central.extended_filter import ExtendedFilter, FilterStep, State
from .variances import Variances

_NUDGE = 1e-5  # of a value
_MOST_ITERATIONS = 60
_SETTLED = 2e-3  # the gain in log-likelihood at which the search ends
_LEAST_FACTOR = 0.1  # by which a variance may change in one iteration
_GREATEST_FACTOR = 100.0
_DAMPINGS = (1e-6, 1e-3, 0.03, 0.3, 3.0, 30.0, 1e3)


class Pass(NamedTuple):
    """The filter with some values, the parameters and then the variances. Arrays go by the readings."""

    values: Array
    log_likelihood: float
    white: Array
    log_deviations: Array
    steps: list[FilterStep]


class Slopes(NamedTuple):
    """Of the log-likelihood, by the values."""

    gradient: Array
    information: Array


class Scoring:
    """Maximises the likelihood of `data`. `seen` is told the log-likelihood of each point that is tried."""

    def __init__(
        self,
        data: FitData,
        prior: State,
        variances: Variances,
        names: Sequence[str],
        seen: Callable[[float], None],
    ) -> None:
        self._data = data
        self._prior = prior
        self._variances = variances
        self._names = names
        self._seen = seen
        self._is_read = ~np.isnan(data.y)

    def filtered(self, values: Array, gate: float | None = None) -> Pass:
        """Raises RunFailed if a function fails."""
        data = self._data
        parameters = dict(zip(self._names, values.tolist(), strict=False))
        variances = values[len(self._names) :]
        Q, R = self._variances.noise(variances)
        model = replace(data.model, Q=Q, intensity=None if data.model.intensity is None else Q)
        steps = list(
            ExtendedFilter(model, data.outputs, R, gate, parameters).run(self._prior, data.y, data.u)
        )
        white, deviations = np.full((2, *data.y.shape), np.nan)
        for index, step in enumerate(steps):
            white[index, step.innovation.rows] = step.innovation.white
            deviations[index, step.innovation.rows] = step.innovation.deviations
        white = white[self._is_read]
        logarithms = np.log(deviations[self._is_read])
        value = -float(np.nansum(0.5 * white**2 + logarithms + 0.5 * math.log(2 * math.pi)))
        is_sound = math.isfinite(value) and np.isfinite(steps[-1].following.std).all()
        return Pass(values, value if is_sound else -math.inf, white, logarithms, steps)

    def best(self, start: Pass, free: np.ndarray) -> tuple[Pass, Slopes]:
        """Climbs from `start` by the values that are `free`. The slopes are those of the last iteration."""
        best = start
        damping = 0
        for _ in range(_MOST_ITERATIONS):
            slopes = self.slopes(best, free)
            before = best
            for tried in range(max(damping - 1, 0), len(_DAMPINGS)):
                change = self._change(before.values, slopes, _DAMPINGS[tried])
                if change @ slopes.gradient < _SETTLED:
                    break
                if (better := self._better(before, before.values + change)) is not None:
                    best = better
                    damping = tried
                    break
            if best.log_likelihood - before.log_likelihood < _SETTLED:
                break
        return best, slopes

    def slopes(self, at: Pass, free: np.ndarray) -> Slopes:
        count = len(self._names)
        changes = np.zeros((2, len(at.white), len(free)))
        for index in np.flatnonzero(free[:count]).tolist():
            changes[:, :, index] = self._by_parameter(at, index)
        if len(indices := np.flatnonzero(free[count:])):
            changes[:, :, count + indices] = self._by_variances(at, indices)
        white, logarithms = np.nan_to_num(changes, copy=False)
        gradient = -np.nan_to_num(at.white) @ white - logarithms.sum(axis=0)
        return Slopes(gradient, white.T @ white + logarithms.T @ logarithms)

    def _better(self, than: Pass, values: Array) -> Pass | None:
        try:
            tried = self.filtered(values)
        except (RunFailed, np.linalg.LinAlgError):  # the search has left what the functions take
            return None
        self._seen(tried.log_likelihood)
        # A reading that falls out of view leaves the likelihood, which is no gain.
        lost = np.isnan(tried.white) & ~np.isnan(than.white)
        excused = np.sum(
            0.5 * than.white[lost] ** 2 + than.log_deviations[lost] + 0.5 * math.log(2 * math.pi)
        )
        return tried if tried.log_likelihood - excused > than.log_likelihood else None

    def _change(self, values: Array, slopes: Slopes, damping: float) -> Array:
        """Levenberg and Marquardt's step, with bounds that keep each variance positive."""
        shown = slopes.information.diagonal() > 0
        change = np.zeros(len(values))
        if not shown.any():
            return change
        scale = np.sqrt(slopes.information.diagonal()[shown])
        curvature = slopes.information[np.ix_(shown, shown)] / np.outer(scale, scale)
        factor = np.linalg.cholesky(curvature + damping * np.eye(len(scale)))
        is_variance = (np.arange(len(values)) >= len(self._names))[shown]
        size = values[shown] * scale
        low = np.where(is_variance, (_LEAST_FACTOR - 1) * size, -np.inf)
        high = np.where(is_variance, (_GREATEST_FACTOR - 1) * size, np.inf)
        target = np.linalg.solve(factor, slopes.gradient[shown] / scale)
        change[shown] = lsq_linear(factor.T, target, (low, high), method="bvls").x / scale
        return change

    def _by_parameter(self, at: Pass, index: int) -> Array:
        nudge = _NUDGE * (abs(at.values[index]) or 0.1)
        try:
            moved = self.filtered(at.values + nudge * np.eye(len(at.values))[index])
        except RunFailed:
            nudge = -nudge
            moved = self.filtered(at.values + nudge * np.eye(len(at.values))[index])
        return np.array([moved.white - at.white, moved.log_deviations - at.log_deviations]) / nudge

    def _by_variances(self, at: Pass, indices: np.ndarray) -> Array:
        """One linear filter for each nudged variance, and one for none, all stacked along a first axis."""
        variances = at.values[len(self._names) :]
        nudges = _NUDGE * variances[indices]
        points = [variances, *(variances + nudges[:, None] * np.eye(len(variances))[indices])]
        process = np.array([self._process_root(point, at) for point in points])
        sensors = _NudgedNoise(self._variances.R(variances), indices - self._variances.sensors.start)
        n = self._data.model.n
        roots = np.repeat(self._prior.root[None], len(points), axis=0)
        offsets = np.zeros((len(points), n, 1))  # of each filter's prediction from that of the pass
        results = np.full((2, len(at.white), len(points)), np.nan)
        places = np.cumsum(self._is_read).reshape(self._is_read.shape) - 1
        for place, step in zip(places, at.steps, strict=True):
            rows, H, innovation, *_ = step.innovation
            p = len(rows)
            array = np.zeros((len(points), 2 * n + p, p + n))
            array[:, :n] = roots @ np.concatenate([H, step.F]).T
            array[:, n : n + p, :p] = sensors.roots(rows)
            array[:, n + p :, p:] = process
            triangle = np.asarray(np.linalg.qr(array, mode="r"))
            roots = triangle[:, p:, p:]
            columns = triangle[:, :p].transpose(0, 2, 1)
            white = np.linalg.solve(columns[:, :p], innovation[:, None] - H @ offsets)
            pivots = np.diagonal(columns, axis1=1, axis2=2)
            results[0, place[rows]] = (white[..., 0] * np.sign(pivots)).T
            results[1, place[rows]] = np.log(np.abs(pivots)).T
            offsets = step.F @ offsets + columns[:, p:] @ white
            offsets = offsets - offsets[0]
        return (results[..., 1:] - results[..., :1]) / nudges

    def _process_root(self, variances: Array, at: Pass) -> Array:
        """For a continuous f, that of the middle of the pass stands for every step's."""
        model = self._data.model
        Q = self._variances.sampled_Q(variances)
        if model.intensity is None:
            return root(Q)
        middle = len(at.steps) // 2
        state = at.steps[middle].corrected
        dynamics = replace(model, intensity=Q).dynamics_with(
            dict(zip(self._names, at.values.tolist(), strict=False))
        )
        return np.asarray(dynamics.linearise(state.x, self._data.u[middle], state.std).noise_root)


class _NudgedNoise:
    """The R of all sensors, and then that R with each of these outputs' variances nudged, if it is one."""

    def __init__(self, R: Array, outputs: np.ndarray) -> None:
        self._R = R
        is_nudged = np.append(-1, outputs)[:, None] == np.arange(len(R))
        self._factors = np.sqrt(1 + _NUDGE * is_nudged)

    def roots(self, rows: np.ndarray) -> Array:
        own = np.linalg.cholesky(self._R.take(rows, axis=0).take(rows, axis=1)).T
        return np.asarray(own * self._factors[:, None, rows])
