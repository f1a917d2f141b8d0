"""The covariance of e(k+1) = F e(k) + noise, in the steady state and on the way there."""

from __future__ import annotations

import numpy as np

from ..util.arrays import Array


def steady_state(F: Array, N: Array) -> tuple[Array, float]:
    """P = F P F' + N by Smith's squaring, and the largest norm that a power of F reached.

    Raises LinAlgError if the powers of F do not die out in floating point.
    """
    P, peak = N, 0.0
    with np.errstate(all="ignore"):
        for _ in range(60):
            size = float(np.linalg.norm(F))
            peak = max(peak, size)
            if not size < 1e100:
                break
            if size < 1e-6:
                return P, peak
            P = P + F @ P @ F.T
            F = F @ F
    raise np.linalg.LinAlgError("the error does not die out")


def repeat(F: Array, N: Array, start: Array, steps: int) -> tuple[Array, Array, Array]:
    """Over `steps` ≥ 1 equal steps: the transition, the noise added, and P(0) + … + P(steps − 1)."""
    transition, noise, total, done = F, N, start, 1
    for bit in f"{steps:b}"[1:]:
        total = total + transition @ total @ transition.T + done * noise
        noise = noise + transition @ noise @ transition.T
        transition = transition @ transition
        done *= 2
        if bit == "1":
            total = total + transition @ start @ transition.T + noise
            noise = F @ noise @ F.T + N
            transition = F @ transition
            done += 1
    return transition, noise, total
