"""One step of a square-root Kalman predictor.

The covariance is held as U with P = U'U. That stays accurate where P spans twenty decades, as it
does with a vague prior and precise, redundant sensors.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy.linalg import lapack

from ..maths.linalg import root, whitener
from ..models.linear import Model, Sensor
from ..util.arrays import Array


class Predictor:
    """Takes the covariance of x(k) to that of x(k+1), given some readings of step k."""

    def __init__(self, model: Model) -> None:
        self._At = np.ascontiguousarray(model.A.T)
        noise = root(model.Q)
        self._noise = noise[noise.any(axis=1)]
        self._upper = np.triu(np.ones_like(model.A))

    def advance(self, U: Array, H: Array) -> tuple[Array, Array]:
        """The next U, and the gain on the innovation of the whitened outputs H."""
        p, n = H.shape
        array = np.zeros((n + p + len(self._noise), p + n), order="F")
        array[:n, :p] = U @ H.T
        array[:n, p:] = U @ self._At
        np.fill_diagonal(array[n : n + p], 1.0)
        array[n + p :, p:] = self._noise
        triangle = lapack.dgeqrf(array, lwork=32 * (p + n), overwrite_a=True)[0]
        gain = lapack.dtrtrs(triangle[:p, :p], triangle[:p, p:])[0].T if p else np.zeros((n, 0))
        return triangle[p : p + n, p:] * self._upper, gain


def correct(U: Array, H: Array) -> tuple[Array, Array]:
    """The root of x(k) given readings of step k, and the gain on the innovation of the whitened outputs H."""
    p, n = H.shape
    triangle = np.linalg.qr(np.block([[U @ H.T, U], [np.eye(p), np.zeros((p, n))]]), mode="r")
    return triangle[p:, p:], np.linalg.solve(triangle[:p, :p], triangle[:p, p:]).T


def whitened(sensors: Iterable[Sensor], n: int) -> Array:
    """One output matrix H with unit noise and at most n rows, worth exactly as much as `sensors`."""
    return compress(np.vstack([np.zeros((0, n)), *(whitener(s.R) @ s.C for s in sensors)]))


def compress(H: Array) -> Array:
    return np.asarray(np.linalg.qr(H, mode="r")) if H.shape[0] > H.shape[1] else H
