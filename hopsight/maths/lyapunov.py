"""The covariance of e(k+1) = F e(k) + noise, in the steady state and on the way there."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..progress.reports import report
from ..util.arrays import Array


class SteadyState(NamedTuple):
    """A steady covariance, and the largest norm that a power of F reached on the way."""

    covariance: Array
    peak: float


class Repeated(NamedTuple):
    """Several equal steps as one, and the sum of the covariances at which they began."""

    transition: Array
    noise: Array
    total: Array


def steady_state(F: Array, N: Array) -> SteadyState:
    """P = F P F' + N, by Smith's squaring.

    Raises LinAlgError if the powers of F do not die out in floating point.
    """
    P = N
    peak = 0.0
    with np.errstate(all="ignore"):
        for doublings in range(60):
            report(f"Following the error until it settles: step {2**doublings:,}")
            size = float(np.linalg.norm(F))
            peak = max(peak, size)
            if not size < 1e100:
                break
            if size < 1e-6:
                return SteadyState(P, peak)
            P = P + F @ P @ F.T
            F = F @ F
    raise np.linalg.LinAlgError("the error does not die out")


def repeat(F: Array, N: Array, start: Array, steps: int) -> Repeated:
    """`steps` ≥ 1 equal steps from the covariance `start`, by doubling."""
    transition = F
    noise = N
    total = start
    done = 1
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
    return Repeated(transition, noise, total)
