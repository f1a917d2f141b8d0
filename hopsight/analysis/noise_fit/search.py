"""The search for the likeliest variances, and how well the readings determine them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from ...util.arrays import Array
from .likelihood import Likelihood
from .variances import Variances

Mask = NDArray[np.bool_]

# Bounds, as multiples of a variance's typical size.
_LEAST_Q = 1e-14
_LEAST_R = 1e-9
_GREATEST = 1e10
# In log-likelihood.
_COARSE = 1e-2  # an iteration that gains less ends a search from one of several starts
_FINE = 1e-5
_NEGLIGIBLE = 1e-3
_SIGNIFICANT = 2.0
_MOST_ITERATIONS = 500
_REVIVALS = 3


class Point(NamedTuple):
    """Variances and their log-likelihood."""

    value: float
    variances: Array


class Search:
    """Maximises one likelihood. `seen` is told the log-likelihood of each point that is tried."""

    def __init__(
        self, likelihood: Likelihood, variances: Variances, typical: Array, seen: Callable[[float], None]
    ) -> None:
        self._likelihood = likelihood
        self._variances = variances
        self._typical = typical
        self._seen = seen
        self._is_process = np.arange(len(typical)) < variances.process.stop
        self._shown = typical > 0  # the others stay as they were given
        self._low = typical * np.where(self._is_process, _LEAST_Q, _LEAST_R)
        self._high = typical * _GREATEST
        # A zero beside other entries of Q is meant, as for a position that only its speed moves.
        self._meant_zero = (variances.given == 0) & variances.given[variances.process].any()

    def value(self, variances: Array) -> float:
        try:
            return self._likelihood.value(*self._variances.noise(variances)).value
        except np.linalg.LinAlgError:
            return -math.inf

    def best(self, previous: Array | None = None) -> Point:
        """From several starts, or only from the result for nearly the same readings."""
        free = self._shown & ~self._meant_zero
        starts = self._starts(free) if previous is None else [np.where(self._meant_zero, 0.0, previous)]
        best = self._polished(max((self._climb(start, free, _COARSE) for start in starts), key=_value), free)
        zeros = self._shown & self._meant_zero
        if zeros.any() and best.value > -math.inf:
            lifted = np.where(zeros, self._resolution(self.information(best.variances)), best.variances)
            freed = self._polished(self._climb(lifted, self._shown, _COARSE), self._shown)
            if freed.value > best.value + _SIGNIFICANT + 0.5 * (zeros.sum() - 1):
                return freed
        return best

    def information(self, variances: Array) -> Array:
        """Fisher's matrix. For variances, it is the second derivative of the determinants' term."""
        slopes = self._slopes(variances, determinant_only=True)[1]
        rows = np.zeros((len(variances), len(variances)))
        for index in np.flatnonzero(self._shown & (slopes < 0)):
            step = max(1e-5 * variances[index], 1e-3 / -slopes[index])
            moved = variances.copy()
            moved[index] += step
            rows[index] = (self._slopes(moved, determinant_only=True)[1] - slopes) / step
        return (rows + rows.T) / 2

    def without_vanished(self, variances: Array, information: Array) -> Array:
        """Raises what has run to zero as far as that costs nothing, since a filter needs some noise."""
        slopes = self._slopes(variances)[1]
        resolution = self._resolution(information)
        harmless = _NEGLIGIBLE * resolution / np.maximum(np.abs(slopes) * resolution, math.sqrt(_NEGLIGIBLE))
        least = np.where(self._meant_zero, 0.0, harmless)
        raised = np.where(variances < harmless, least, variances)
        # In its logarithm the way to zero is endless, so the search may have stopped short of it.
        lowered = np.where((slopes < 0) & (variances < 0.1 * resolution), least, raised)
        return max(raised, lowered, key=self.value)

    def _starts(self, free: Mask) -> list[Array]:
        given = self._variances.given
        smooth = self._typical * np.where(self._is_process, 1e-3, 1.0)
        rough = self._typical * np.where(self._is_process, 3.0, 0.3)
        starts = [np.where(given > 0, given, smooth), smooth, rough]
        return [self._rescaled(np.where(free, start, given), free) for start in starts]

    def _rescaled(self, start: Array, free: Mask) -> Array:
        """By the common factor that brings the innovations to their size, which saves many iterations."""
        try:
            factor = self._likelihood.value(*self._variances.noise(start)).mean_square
        except np.linalg.LinAlgError:
            return start
        return max(start, np.where(free, factor * start, start), key=self.value)

    def _polished(self, point: Point, free: Mask) -> Point:
        """A variance that is far too small has no slope in its logarithm, so such ones are tried larger."""
        for _ in range(_REVIVALS):
            point = self._climb(point.variances, free, _FINE)
            if point.value == -math.inf:
                break
            slopes = self._slopes(point.variances)[1]
            resolution = self._resolution(self.information(point.variances))
            stuck = free & (slopes * resolution > 0.05) & (point.variances < resolution)
            if not stuck.any():
                break
            lifted = point.variances + np.where(stuck, resolution * np.minimum(slopes * resolution, 1.0), 0.0)
            revived = self._climb(lifted, free, _FINE)
            if revived.value < point.value + _NEGLIGIBLE:
                break
            point = revived
        return point

    def _climb(self, start: Array, free: Mask, tolerance: float) -> Point:
        start = np.where(free, np.clip(start, self._low, self._high), start)
        best = first = Point(self.value(start), start)
        if first.value == -math.inf or not free.any():
            return first
        count = self._likelihood.count

        def loss(logarithms: Array) -> tuple[float, Array]:
            nonlocal best
            variances = start.copy()
            variances[free] = np.exp(logarithms)
            try:
                value, slopes = self._slopes(variances)
            except np.linalg.LinAlgError:
                return 1.0, np.zeros(len(logarithms))  # worse than the start, so the optimiser backs off
            best = max(best, Point(value, variances), key=_value)
            self._seen(value)
            return (first.value - value) / count, -(slopes * variances)[free] / count

        bounds = np.log(np.column_stack([self._low[free], self._high[free]]))
        options = {
            "ftol": tolerance / count,
            "gtol": tolerance / count,
            "maxiter": _MOST_ITERATIONS,
            "maxcor": 30,
        }
        minimize(loss, np.log(start[free]), jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return best

    def _slopes(self, variances: Array, determinant_only: bool = False) -> tuple[float, Array]:
        gradient = self._likelihood.gradient(*self._variances.noise(variances), determinant_only)
        return gradient.value, self._variances.slopes(variances, gradient)

    @staticmethod
    def _resolution(information: Array) -> Array:
        """The change of each variance that the readings could just tell, were the others known."""
        diagonal = information.diagonal()
        return np.divide(1.0, np.sqrt(diagonal.clip(min=0)), out=np.zeros(len(diagonal)), where=diagonal > 0)


def standard_errors(information: Array) -> Array:
    """Of each variance, with the others unknown too. Infinite where the readings show nothing."""
    shown = information.diagonal() > 0
    scale = np.sqrt(information.diagonal()[shown])
    values, vectors = np.linalg.eigh(information[np.ix_(shown, shown)] / np.outer(scale, scale))
    errors = np.full(len(information), np.inf)
    # The matrix comes from differences, so an eigenvalue near 0 may have either sign.
    errors[shown] = np.sqrt(vectors**2 @ (1 / np.abs(values).clip(min=1e-12))) / scale
    return errors


def _value(point: Point) -> float:
    return point.value
