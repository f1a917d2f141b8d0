"""Verification: from the matrices of an error system to its decay and its covariance, or a refusal."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from ..errors import Refused
from ..maths.linalg import spectral_radius
from ..maths.lyapunov import repeat, steady_state
from ..maths.subspaces import MARGINAL
from ..util.arrays import Array

MOST_STACKED_STATES = 2_500
SETTLED = 1e-12  # a covariance that moves by less in a step has stopped
NEARLY_SETTLED = 1e-4
ILL_CONDITIONED = "it is too ill-conditioned to trust"

G = TypeVar("G")


class Stretch(NamedTuple):
    """e(k+1) = F e(k) + noise of covariance N, for a number of steps."""

    F: Array
    N: Array
    steps: int = 1


def require_size(size: int, most: int = MOST_STACKED_STATES) -> None:
    if size > most:
        raise Refused(f"it is too large to design: its error system has {size:,} states, and {most:,} fit")


def cascade_decay(F: Array, bases: Sequence[Array] = ()) -> float:
    """The spectral radius of F, found block by block where `bases` make it block triangular.

    That is quick, and it is exact where a cascade repeats a pole, which scatters a dense solver's result.
    """
    from scipy.sparse import block_diag, csr_matrix
    from scipy.sparse.csgraph import connected_components

    if not np.isfinite(F).all():
        return np.inf
    if bases:
        T = block_diag(bases, format="csr")
        F = (T.T @ (T.T @ F).T).T
    noise = 1e-13 * np.abs(F).max() if bases else 0.0
    count, labels = connected_components(csr_matrix(np.abs(F) > noise), connection="strong")
    blocks = (np.flatnonzero(labels == label) for label in range(count))
    return max(spectral_radius(F[np.ix_(block, block)]) for block in blocks)


def verified_covariance(F: Array, N: Array, decay: float) -> Array:
    """The steady covariance, if floating point can be trusted to follow these dynamics."""
    if decay >= MARGINAL:
        raise Refused(f"its error does not die out: the error dynamics have spectral radius {decay:.6g}")
    try:
        P, peak = steady_state(F, N)
        if peak > 1e4:
            wobble = 1 + 1e-14 * np.random.default_rng(0).standard_normal(F.shape)
            trusted = abs(np.trace(steady_state(F * wobble, N)[0]) - np.trace(P)) <= 0.01 * np.trace(P)
        else:
            trusted = True
    except np.linalg.LinAlgError:
        trusted = False
    if not trusted:
        raise Refused(
            f"{ILL_CONDITIONED}: with gains up to {np.abs(F).max():.2g}, "
            "rounding alone changes how its error behaves"
        )
    return P


def over_period(period: Sequence[Stretch]) -> tuple[Stretch, float]:
    """A repeating sequence as one step, and its decay per step."""
    F = np.eye(len(period[0].F))
    N = np.zeros_like(F)
    length = sum(stretch.steps for stretch in period)
    with np.errstate(all="ignore"):
        for stretch in period:
            transition, noise, _ = repeat(stretch.F, stretch.N, N, stretch.steps)
            F, N = transition @ F, transition @ N @ transition.T + noise
    return Stretch(F, N), spectral_radius(F) ** (1 / length)


def periodic_covariance(period: Sequence[Stretch]) -> tuple[float, Array]:
    """The decay per step of a repeating sequence, and its steady covariance as a mean over one period."""
    (F, N, _), decay = over_period(period)
    length = sum(stretch.steps for stretch in period)
    return decay, mean_covariance(period, verified_covariance(F, N, decay), 0, length)


def mean_covariance(stretches: Iterable[Stretch], P: Array, first: int, last: int) -> Array:
    """The mean of P(k) for first ≤ k < last, from P(0)."""
    total, step = np.zeros_like(P), 0
    for F, N, steps in stretches:
        end = min(step + steps, last)
        while step < end:
            stop = min(end, first) if step < first else end
            transition, noise, summed = repeat(F, N, P, stop - step)
            P = transition @ P @ transition.T + noise
            if step >= first:
                total += summed
            step = stop
        if step == last:
            break
    return total / (last - first)


def settling_budget(work_per_step: float) -> int:
    """The steps for which time-varying gains are followed to find where they settle."""
    return int(np.clip(4e10 / work_per_step, 30, 3000))


def still_moving(steps: int) -> str:
    return f"The gains still move after {steps:,} steps. The decay and the errors are for that step's gains."


def following(gains: Iterable[G], system: Callable[[G], Stretch], size: int, steps: int) -> Iterator[Stretch]:
    """The error system of `size` states in a run whose gains vary, and then stay at the last ones.

    Where following every step would take long, gains are held for a tenth of the steps so far.
    """
    exact, until = max(1e11 / size**3, 10), 0
    for step, current in enumerate(gains):
        if step == until:
            until += 1 if step < exact else step // 10
            yield system(current)._replace(steps=until - step)
    yield system(current)._replace(steps=steps)
