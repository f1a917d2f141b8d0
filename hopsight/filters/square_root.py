"""One step of a square-root Kalman filter.

The covariance is held as U with P = U'U. That stays accurate where P spans twenty decades, as it does with a
vague prior and precise, redundant sensors.

A step factors the joint covariance of its innovations and the next state:

    [ C P C' + R   C P A'     ]  =  L L',   L = [ L₁₁      ]
    [ A P C'       A P A' + Q ]                 [ L₂₁  L₂₂ ]

The gain is L₂₁ L₁₁⁻¹, and the next root is L₂₂'.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from ..maths.linalg import root, whitener
from ..models.model import Model
from ..models.sensor import Sensor
from ..util.arrays import Array

_SMALL = 100  # rows


class Factored(NamedTuple):
    """The factor L of a step with p outputs."""

    columns: Array  # its first p columns, [L₁₁; L₂₁]. What stands above the diagonal means nothing
    root: Array  # L₂₂'

    def gain(self) -> Array:
        return gain_of(self.columns)


def gain_of(columns: Array) -> Array:
    """L₂₁ L₁₁⁻¹."""
    p = columns.shape[1]
    if not p:
        return columns
    solved: Array = lapack.dtrtrs(columns[:p], columns[p:].T, lower=True, trans=True)[0]
    return solved.T


class JointModel(NamedTuple):
    """The readings of a step and the next state, as a map of the state plus noise."""

    stacked: Array  # [C; A]
    noise: Array  # R and Q along the diagonal


class Predictor:
    """Takes the covariance of x(k) to that of x(k+1), given some readings of step k."""

    def __init__(self, model: Model) -> None:
        self.model = model

    @cached_property
    def _noise(self) -> Array:
        """The rows of a root of Q that are not zero."""
        Q = self.model.Q
        noise = root(Q) if Q.any() else Q
        return np.asarray(noise[noise.any(axis=1)])

    @cached_property
    def noise_triangle(self) -> Array:
        return upper_triangular(self._noise)

    def advance(self, U: Array, H: Array) -> tuple[Array, Array]:
        """The next U, and the gain on the innovation of the whitened outputs H."""
        factored = self.by_qr(U, H)
        return factored.root, factored.gain()

    def by_qr(self, U: Array, H: Array) -> Factored:
        """For whitened outputs H. It never forms a covariance, and so loses no digits."""
        p, n = H.shape
        array = np.zeros((n + p + len(self._noise), p + n), order="F")
        array[:n, :p] = U @ H.T
        array[:n, p:] = U @ self.model.A.T
        np.fill_diagonal(array[n : n + p], 1.0)
        array[n + p :, p:] = self._noise
        return _triangularised(array, p)

    def joint(self, C: Array, variances: Array) -> JointModel:
        """For outputs whose noises are independent."""
        p, n = C.shape
        entries = np.zeros((p + n) ** 2)
        entries[: p * (p + n) : p + n + 1] = variances
        noise = entries.reshape(p + n, p + n).T
        noise[p:, p:] = self.model.Q
        return JointModel(np.concatenate([C, self.model.A]), noise)


@lru_cache(maxsize=2)
def predictor_of(model: Model) -> Predictor:
    return Predictor(model)


@lru_cache(maxsize=2)
def corrector_of(model: Model) -> Predictor:
    """A predictor in which no time passes. It takes x̂(k|k−1) to x̂(k|k)."""
    return Predictor(replace(model, A=np.eye(model.n), B=np.zeros_like(model.B), Q=np.zeros_like(model.Q)))


def by_cholesky(U: Array, joint: JointModel, most_cancellation: float) -> Factored | None:
    """Several times quicker than by QR, or None where it would lose too many digits.

    The relative error is about the machine's rounding times the cancellation: a variance over what is left
    of it, once all that comes before it is known.
    """
    # The flags are passed by position, which SciPy's wrappers take much faster.
    covariance = blas.dsyrk(1.0, joint.stacked.dot(U.T).T, 1.0, joint.noise, True, True)
    floor = covariance.diagonal() * (1 / most_cancellation)
    L, failed = lapack.dpotrf(covariance, True, True, True)
    if failed:
        return None
    pivots = L.diagonal()
    margin = pivots * pivots - floor
    if not margin[margin.argmin()] >= 0:
        return None
    p = len(L) - len(U)
    columns = L[:, :p] if len(L) <= _SMALL else L[:, :p].copy("F")  # a view keeps all of L in memory
    return Factored(columns, L[p:, p:].T.copy("C"))


def correct(U: Array, H: Array) -> tuple[Array, Array]:
    """The root of x(k) given readings of step k, and the gain on the innovation of the whitened outputs H."""
    p, n = H.shape
    array = np.zeros((len(U) + p, p + n), order="F")
    array[: len(U), :p] = U @ H.T
    array[: len(U), p:] = U
    np.fill_diagonal(array[len(U) :], 1.0)
    factored = _triangularised(array, p)
    return factored.root, factored.gain()


def _triangularised(array: Array, p: int) -> Factored:
    """The L with L L' = array' array."""
    size = array.shape[1]
    triangle = lapack.dgeqrf(array, lwork=32 * size, overwrite_a=True)[0]
    root = np.multiply(triangle[p:size, p:], _upper_triangle(size - p), order="C")
    return Factored(triangle[:p].T.copy("F"), root)


@lru_cache(maxsize=8)
def _upper_triangle(n: int) -> Array:
    return np.triu(np.ones((n, n)))


def upper_triangular(U: Array) -> Array:
    """The square upper triangular root of U'U, with no negative entry on its diagonal."""
    n = U.shape[1]
    if len(U) != n or (U * _upper_triangle(n) != U).any():
        largest_first = np.argsort(-np.abs(U).max(axis=1))  # which keeps the digits of the small rows
        U = compress(np.vstack([U[largest_first], np.zeros((n + 1, n))]))
    return np.multiply(U, np.copysign(1.0, U.diagonal())[:, None], order="C")


def whitened(sensors: Iterable[Sensor], n: int) -> Array:
    """One output matrix H with unit noise and at most n rows, worth exactly as much as `sensors`."""
    return compress(np.vstack([np.zeros((0, n)), *(whitener(s.R) @ s.C for s in sensors)]))


def compress(H: Array) -> Array:
    return np.asarray(np.linalg.qr(H, mode="r")) if H.shape[0] > H.shape[1] else H
