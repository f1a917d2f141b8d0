"""What the alarm judges a reading against, where the method gives no standard deviation."""

from __future__ import annotations

import numpy as np

from ..util.arrays import Array

OUTLIER_DEVIATIONS = 6.0
WINDOW = 50  # readings
_LONG_GAP = 8  # times the gap before it
_CONVERGED = 200  # readings in a row within four of the steady state's standard deviations


class PredictionScale:
    """The innovations' variance for a method that keeps no covariance.

    Its error is larger than in the steady state for a while after the start or a fault. So a reading is
    judged against the recent innovations too, and the first few after a long gap are not judged at all.
    """

    def __init__(self, noise: float, steady: float | None, first: float | None) -> None:
        self._least = noise + (steady or 0.0)
        # Such a method's error may stay on one side for long, so it is allowed for in full.
        self._lasting_std = np.inf if steady is None else np.sqrt(noise + OUTLIER_DEVIATIONS**2 * steady)
        self._calm = 0  # readings in a row, until the method has converged
        self._first = None if first is None else max(noise + first, self._least)
        self._recent = np.zeros(0)
        self._last_step = np.nan
        self._last_gap = np.nan

    def of(self, steps: np.ndarray, innovations: Array) -> Array:
        gaps = steps - np.concatenate([[self._last_step], steps[:-1]])
        usual = np.concatenate([[self._last_gap], gaps[:-1]])
        self._last_step = steps[-1]
        self._last_gap = gaps[-1]
        long_gaps = (gaps > _LONG_GAP * usual).nonzero()[0]
        continued, *others = np.split(innovations, long_gaps) if len(long_gaps) else [innovations]
        pieces = [self._unbroken(continued)] if len(continued) else []
        for piece in others:
            self._recent = np.zeros(0)
            pieces.append(self._unbroken(piece))
        variance = np.concatenate(pieces)
        if self._first is not None:
            variance[0] = self._first
            self._first = None
        return variance

    def against_steady_state(self, innovations: Array) -> Array:
        """Normalised for finding a lasting fault. They count as zero until the method has converged."""
        deviations: Array = innovations / self._lasting_std
        for index in range(len(deviations)):
            if self._calm == _CONVERGED:
                break
            self._calm = self._calm + 1 if innovations[index] ** 2 < 16 * self._least else 0
            deviations[index] = 0.0
        return deviations

    def _unbroken(self, innovations: Array) -> Array:
        before = len(self._recent)
        squares = np.concatenate([self._recent, np.minimum(innovations**2, 1e300 / WINDOW)])
        self._recent = squares[-WINDOW:]
        if squares[before:].max() < OUTLIER_DEVIATIONS**2 * self._least:
            return np.full(len(innovations), self._least)  # even against this, none is an outlier
        sums = np.convolve(squares, np.ones(WINDOW))[: len(squares)]
        earlier = np.concatenate([[0.0], sums])[before:-1]
        counts = np.minimum(np.arange(before, len(squares)), WINDOW)
        # A variance from few samples is uncertain, and the margin allows for that.
        margin = 1 + (60 if self._lasting_std == np.inf else 20) / np.maximum(counts, 1)
        recent = earlier / np.maximum(counts, 1) * margin
        return np.where(counts < 3, np.inf, np.maximum(recent, self._least))
