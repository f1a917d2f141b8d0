"""A continuous plant as it looks once per period."""

from __future__ import annotations

import numpy as np
from scipy.linalg import expm

from ..util.arrays import Array
from .linalg import symmetric


def hold(A: Array, B: Array, period: float) -> tuple[Array, Array]:
    """exp(A h) and ∫ exp(A s) ds B over one period h: the zero-order hold."""
    n, m = B.shape
    block = np.zeros((n + m, n + m))
    block[:n, :n] = A
    block[:n, n:] = B
    sampled = expm(block * period)
    return np.ascontiguousarray(sampled[:n, :n]), np.ascontiguousarray(sampled[:n, n:])


def noise_covariance(A: Array, intensity: Array, period: float) -> Array:
    """∫ exp(A s) Q exp(A' s) ds over one period, by Van Loan's method.

    His block holds exp(−A h), which overflows on a stiff plant. So the step is halved until it is
    short, and the result is doubled back.
    """
    n = len(A)
    size = np.abs(intensity).max()
    if size == 0:
        return np.zeros((n, n))
    halvings = max(0, int(np.ceil(np.log2(max(np.linalg.norm(A, 1) * period, 1e-300)))) + 1)
    block = np.block([[-A, intensity / size], [np.zeros((n, n)), A.T]])
    sampled = expm(block * (period / 2**halvings))
    transition = sampled[n:, n:].T
    Q = transition @ sampled[:n, n:]
    for _ in range(halvings):
        Q = Q + transition @ Q @ transition.T
        transition = transition @ transition
    return symmetric(Q) * size
