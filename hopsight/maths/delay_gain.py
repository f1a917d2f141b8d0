"""A gain N that stabilises ε(k+1) = A ε(k) − N H ε(k − delay)."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from ..util.arrays import Array
from .linalg import spectral_radius
from .lyapunov import steady_state
from .riccati import steady_gain
from .subspaces import MARGINAL

_LARGEST_LMI = 24  # stacked states, up to which the solution of the LMI is a candidate
_LARGEST_SEARCH = 120


def companion(A: Array, H: Array, gain: Array, delay: int) -> Array:
    """The transition of the stack ε(k), ε(k−1), … ε(k − delay)."""
    n = len(A)
    stacked = np.eye(n * (delay + 1), k=-n)
    stacked[:n, :n] = A
    stacked[:n, delay * n :] -= gain @ H
    return stacked


def delay_radius(A: Array, H: Array, gain: Array, delay: int) -> float:
    return spectral_radius(companion(A, H, gain, delay))


def delay_variance(A: Array, H: Array, Q: Array, R: Array, gain: Array, delay: int) -> float:
    """The steady mean square of ε, with process noise Q and sensor noise R. Infinite if it is unstable."""
    n = len(A)
    stacked = companion(A, H, gain, delay)
    noise = np.zeros_like(stacked)
    noise[:n, :n] = Q + gain @ R @ gain.T
    try:
        return float(np.trace(steady_state(stacked, noise).covariance[:n, :n]))
    except np.linalg.LinAlgError:
        return np.inf


def delay_gain(A: Array, H: Array, Q: Array, R: Array, delay: int) -> Array:
    """The gain with the least spectral radius that was found, or zero if that has the lower error.

    Zero is the best solution of the paper's LMI, whose Lyapunov matrix is block diagonal. Turning the error
    of each lag j by a phase θ j maps a solution N to N exp(i θ delay), and the mean of all these solutions
    has the same Lyapunov bound with no gain and no sensor noise. So no solver is needed.
    """
    searched = gain_by_search(A, H, Q, R, delay)
    if spectral_radius(A) >= MARGINAL or len(A) * (delay + 1) > _LARGEST_LMI:
        return searched
    return min(searched, np.zeros_like(searched), key=lambda gain: delay_variance(A, H, Q, R, gain, delay))


def gain_by_search(A: Array, H: Array, Q: Array, R: Array, delay: int) -> Array:
    """The gain with the least spectral radius that was found."""
    ahead = np.linalg.matrix_power(A, delay)
    if len(H) == len(A):
        # This shrinks every mode by delay / (delay + 1), which is the best that a real mode allows.
        return (delay / (delay + 1)) ** delay / (delay + 1) * ahead @ A @ np.linalg.inv(H)
    undelayed = [steady_gain(A, H, Q * weight, R) for weight in (1.0, 1e-2, 1e-4, 1e2)]
    shares = (1.0, 0.5, 0.25, 0.1, 0.02)
    starts = [np.zeros_like(H.T)] + [share * ahead @ gain for gain in undelayed for share in shares]
    starts.sort(key=lambda gain: delay_radius(A, H, gain, delay))
    if len(A) * (delay + 1) > _LARGEST_SEARCH:
        return starts[0]
    found = [_descend(A, H, start, delay) for start in starts[:3]]
    return min(found, key=lambda gain: delay_radius(A, H, gain, delay))


def _descend(A: Array, H: Array, start: Array, delay: int) -> Array:
    from scipy.optimize import minimize

    n = len(A)
    scale = np.abs(H).max()

    def radius_and_slope(flat: Array) -> tuple[float, Array]:
        stacked = companion(A, H, flat.reshape(start.shape) / scale, delay)
        if not np.isfinite(stacked).all():
            return np.inf, np.zeros_like(flat)
        values, left, right = linalg.eig(stacked, left=True)
        top = np.argmax(np.abs(values))
        u = left[:, top].conj()
        v = right[:, top]
        slope = -np.outer(u[:n], H @ v[delay * n :]) / (u @ v) * np.exp(-1j * np.angle(values[top]))
        return abs(values[top]), slope.real.ravel() / scale

    with np.errstate(all="ignore"):
        result = minimize(radius_and_slope, start.ravel() * scale, jac=True, options={"maxiter": 150})
    return result.x.reshape(start.shape) / scale
