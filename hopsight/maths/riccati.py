"""The steady state of a Kalman filter, by the doubling iteration."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from scipy import linalg

from ..util.arrays import Array
from .linalg import modes_beyond, relative_change, spectral_radius, symmetric, whitener
from .lyapunov import steady_state
from .units import balanced, natural_scales

_MOST_DOUBLINGS = 64
_MOST_NEWTON_STEPS = 8
_OUTSIDE = 1 + 1e-7  # a double pole on the unit circle is computed about this far off it


def steady_covariance(A: Array, H: Array, Q: Array) -> Array:
    """The P of P = A P A' − A P H' (H P H' + I)⁻¹ H P A' + Q that the filter settles at.

    H is the whitened output matrix. Raises LinAlgError if there is no such P.
    """
    P = _stabilising_by_doubling(A, H, Q)
    if P is not None and _is_well_scaled(P):
        return _polished(A, H, Q, P)
    scales = natural_scales(A, Q, H)
    products = np.outer(scales, scales)
    try:
        P = _solve(balanced(A, scales), H * scales, Q / products) * products
    except np.linalg.LinAlgError:
        # A state with next to no noise is too small in natural units.
        P = _solve(A, H, Q)
    return _polished(A, H, Q, P)


def _is_well_scaled(P: Array) -> bool:
    variances = np.diag(P)[np.diag(P) > 0]
    return bool(variances.min(initial=np.inf) > 1e-20 * variances.max(initial=0.0))


def _stabilising_by_doubling(A: Array, H: Array, Q: Array) -> Array | None:
    try:
        P = _double(A, H, Q)
        return P if _is_stabilising_solution(A, H, Q, P) else None
    except np.linalg.LinAlgError:
        return None


def _polished(A: Array, H: Array, Q: Array, P: Array) -> Array:
    """P, after Newton's steps if it needs any. It does if it has grown out of rounding."""
    with suppress(np.linalg.LinAlgError):
        for _ in range(_MOST_NEWTON_STEPS):
            K = predictor_gain(A, H, P)
            closed = A - K @ H
            noise = K @ K.T + Q
            is_real = P.diagonal() > np.finfo(float).eps * P.diagonal().max()
            real = np.ix_(is_real, is_real)
            if relative_change((closed @ P @ closed.T + noise)[real], P[real]) < 1e-9:
                break
            P = symmetric(steady_state(closed, noise).covariance)
    return P


def _solve(A: Array, H: Array, Q: Array) -> Array:
    if (P := _stabilising_by_doubling(A, H, Q)) is not None:
        return P
    # Doubling starts from P = 0, and stays there along an unstable mode that gets no noise.
    # So first mirror such modes into the circle, and solve for what the noise adds.
    base = _noise_free_covariance(A, H)
    mirrored = A - predictor_gain(A, H, base) @ H
    return base + _double(mirrored, whitener(H @ base @ H.T + np.eye(len(H))) @ H, Q)


def predictor_gain(A: Array, H: Array, P: Array) -> Array:
    """K = A P H' (H P H' + I)⁻¹."""
    HP = H @ P
    return np.asarray(np.linalg.solve(HP @ H.T + np.eye(len(H)), HP @ A.T).T, float)


def steady_gain(A: Array, C: Array, Q: Array, R: Array) -> Array:
    """The steady Kalman gain K, which makes A − K C stable."""
    W = whitener(R)
    return predictor_gain(A, W @ C, steady_covariance(A, W @ C, Q)) @ W


def _double(A: Array, H: Array, Q: Array) -> Array:
    n = len(A)
    transition = A
    information = H.T @ H
    P = Q
    with np.errstate(all="ignore"):
        for _ in range(_MOST_DOUBLINGS):
            inverse = np.linalg.inv(np.eye(n) + P @ information)
            damped = inverse @ transition
            previous = P
            P = symmetric(P + transition @ (inverse @ P) @ transition.T)
            if not np.isfinite(P).all():
                break
            if relative_change(previous, P) < 1e-13:
                return P
            information = symmetric(information + transition.T @ information @ damped)
            transition = transition @ damped
    raise np.linalg.LinAlgError("the Riccati equation has no steady solution")


def _is_stabilising_solution(A: Array, H: Array, Q: Array, P: Array) -> bool:
    K = predictor_gain(A, H, P)
    closed = A - K @ H
    if relative_change(closed @ P @ closed.T + K @ K.T + Q, P) > 1e-6:
        return False
    return spectral_radius(closed) < _OUTSIDE


def _noise_free_covariance(A: Array, H: Array) -> Array:
    T, Z, count = modes_beyond(A, _OUTSIDE)
    if not count:
        return np.zeros_like(A)
    V = Z[:, :count]
    backward = np.linalg.inv(T[:count, :count])
    seen = H @ V @ backward
    information = linalg.solve_discrete_lyapunov(backward.T, seen.T @ seen)
    return symmetric(V @ np.linalg.solve(information, V.T))
