"""A continuous plant as it looks once per period."""

from __future__ import annotations

import numpy as np
from scipy.linalg import expm

from ..util.arrays import Array
from .linalg import spectral_radius, symmetric
from .units import balanced, power_of_two

_MOST_IMBALANCE = 1e6


def hold(A: Array, B: Array, period: float) -> tuple[Array, Array]:
    """exp(A h) and ∫ exp(A s) ds B over one period h: the zero-order hold."""
    n, m = B.shape
    block = np.zeros((n + m, n + m))
    block[:n, :n] = A
    block[:n, n:] = B
    scales = _taming_scales(block * period)
    sampled = balanced(expm(balanced(block * period, scales)), 1 / scales)
    sampled[~_reaches(block)] = 0.0
    return np.ascontiguousarray(sampled[:n, :n]), np.ascontiguousarray(sampled[:n, n:])


def noise_covariance(A: Array, intensity: Array, period: float) -> Array:
    """∫ exp(A s) Q exp(A' s) ds over one period, by Van Loan's method.

    His block holds exp(−A h), which overflows on a stiff plant. So the step is halved until it is
    short, and the result is doubled back.
    """
    n = len(A)
    scales = _taming_scales(A * period)
    products = np.outer(scales, scales)
    A = balanced(A, scales)
    intensity = intensity / products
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
    is_noisy = _reaches(A)[:, intensity.diagonal() != 0].any(axis=1)
    return np.where(np.outer(is_noisy, is_noisy), symmetric(Q) * size * products, 0.0)


def _reaches(A: Array) -> np.ndarray:
    """Whether the state of each column acts on that of each row, by any path.

    Where it does not, the exponential leaves rounding. That would pass for a coupling, or for noise.
    """
    paths = (A != 0) | np.eye(len(A), dtype=bool)
    while True:
        steps = paths.astype(np.float32)
        longer = steps @ steps > 0
        if (longer == paths).all():
            return np.asarray(paths)
        paths = longer


def _taming_scales(M: Array) -> Array:
    """Scales of the states under which no entry of M is much larger than its modes, or than 1.

    An entry that is large only for its units makes the exponential halve its step until the modes are lost.
    """
    sizes = np.abs(M)
    scales = np.ones(len(M))
    if not _MOST_IMBALANCE < sizes.max() < np.inf:
        return scales
    pace = max(spectral_radius(sizes), 1.0)
    if sizes.max() < _MOST_IMBALANCE * pace:
        return scales
    # The sum of all powers of this matrix, applied to ones, is at least its own image.
    power = sizes / (2 * pace)
    for _ in range(len(M).bit_length() + 6):
        scales = scales + power @ scales
        power = power @ power
    return power_of_two(scales)
