"""Verification: from the matrices of an error system to its decay and its covariance, or a refusal."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ...errors import Refused
from ...maths.lyapunov import repeat, steady_state
from ...maths.subspaces import MARGINAL
from ...progress.reports import report
from ...util.arrays import Array
from .decay import Coordinates, cascade_decay

MOST_STACKED_STATES = 2_500  # in a dense error system
ILL_CONDITIONED = "it is too ill-conditioned to trust"


class Readout(NamedTuple):
    """An error H e(k) + noise of covariance D, such as that of a filtered estimate."""

    H: Array
    D: Array


class Segment(NamedTuple):
    """e(k+1) = F e(k) + noise of covariance N, for a number of steps."""

    F: Array
    N: Array
    steps: int = 1
    filtered: Readout | None = None


class Steady(NamedTuple):
    """The decay per step of a repeating error system, and its covariance at the start of a cycle."""

    decay: float
    covariance: Array


def require_size(size: int, most: int = MOST_STACKED_STATES, remedy: str = "") -> None:
    if size > most:
        raise Refused(
            f"it is too large to design: its error system has {size:,} states, and {most:,} fit{remedy}"
        )


def require_decay(decay: float) -> None:
    if decay >= MARGINAL:
        raise Refused(f"its error does not die out: the error dynamics have spectral radius {decay:.6g}")


def undone_by_rounding(F: Any) -> Refused:
    return Refused(
        f"{ILL_CONDITIONED}: with gains up to {abs(F).max():.2g}, "
        "rounding alone changes how its error behaves"
    )


def verified_covariance(F: Array, N: Array, decay: float) -> Array:
    """The steady covariance, if floating point can be trusted to follow these dynamics."""
    require_decay(decay)
    try:
        P, peak = steady_state(F, N)
        if peak > 1e4:
            rounded = F * (1 + 1e-14 * np.random.default_rng(0).standard_normal(F.shape))
            moved = abs(np.trace(steady_state(rounded, N).covariance) - np.trace(P))
            if not moved <= 0.01 * np.trace(P):
                raise undone_by_rounding(F)
    except np.linalg.LinAlgError:
        raise undone_by_rounding(F) from None
    return P


def as_one(cycle: Iterable[Segment]) -> Segment:
    """The map over a whole cycle. Its `steps` are the cycle's length."""
    whole = None
    with np.errstate(all="ignore"):
        for segment in cycle:
            F, N, _ = repeat(segment.F, segment.N, np.zeros_like(segment.N), segment.steps)
            if whole is None:
                whole = Segment(F, N, segment.steps)
            else:
                whole = Segment(F @ whole.F, F @ whole.N @ F.T + N, whole.steps + segment.steps)
    assert whole is not None
    return whole


def steady_cycle(cycle: Iterable[Segment], coordinates: Coordinates) -> Steady:
    """Verifies an error system that repeats `cycle` for ever."""
    whole = as_one(cycle)
    report(f"Verifying that the error dies out: {len(whole.F):,} states")
    decay = cascade_decay(whole.F, coordinates).radius ** (1 / whole.steps)
    return Steady(decay, verified_covariance(whole.F, whole.N, decay))


def mean_covariance(
    segments: Iterable[Segment], P: Array, first: int, last: int, filtered: bool = False
) -> Array:
    """The mean of P(k) for first ≤ k < last, from P(0), or else that of the `filtered` readout."""
    total = np.zeros_like(P)
    step = 0
    for segment in segments:
        end = min(step + segment.steps, last)
        while step < end:
            report(f"Following the error: step {step:,} of {last:,}")
            stop = min(end, first) if step < first else end
            transition, noise, summed = repeat(segment.F, segment.N, P, stop - step)
            P = transition @ P @ transition.T + noise
            if step >= first and filtered:
                assert segment.filtered is not None
                H, D = segment.filtered
                total += H @ summed @ H.T + (stop - step) * D
            elif step >= first:
                total += summed
            step = stop
        if step == last:
            break
    return total / (last - first)
