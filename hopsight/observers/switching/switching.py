"""`switching`: converges whenever the union of the graphs is connected.

With Λ_i = A' P_i + P_i A + P_i L_i C_i + (P_i L_i C_i)', it needs each Λ_i ⪯ 0 and Σ Λ_i ≺ 0. The
first cannot be strict on an oscillator that the agent does not see, which defeats solvers. So the
gains are built as in the proof of the paper's Theorem 2.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from hopsight.errors import Refused
from hopsight.maths.linalg import block_diagonal, condition, decouple, symmetric
from hopsight.maths.subspaces import complement, observable
from hopsight.util.arrays import Array

from ..base import Problem
from ..verification.error_system import ILL_CONDITIONED
from .sampled_consensus import Design, SampledConsensus

_SMALLEST_P = 0.1  # the paper's; it sets how hard neighbours pull
_MOST_STATES = 150


class Switching(SampledConsensus):
    """The sampled consensus observer, with gains that each agent's own sensor decides."""

    @classmethod
    def designs(cls, A: Array, outputs: dict[str, Array], problem: Problem) -> Iterator[Design]:
        if len(A) > _MOST_STATES:
            raise Refused(f"it is too large to design: it has {len(A):,} states, and {_MOST_STATES} fit")
        gains = {name: lyapunov_gains(A, C, name) for name, C in outputs.items()}
        # The inequalities hold for any multiple of P, and a larger P pulls less hard.
        for factor in (1, 10, 100):
            yield {name: {"L": L, "coupling": linalg.inv(factor * P)} for name, (L, P) in gains.items()}


def lyapunov_gains(A: Array, C: Array, agent: str) -> tuple[Array, Array]:
    """L and P for which Λ is negative on all that C sees, and not positive on the rest."""
    seen = observable(A, C)
    unseen = complement(seen)
    L = np.zeros((0, len(C)))
    P_seen = np.zeros((0, 0))
    A_seen = seen.T @ A @ seen
    A_unseen = unseen.T @ A @ unseen
    C_seen = C @ seen
    if seen.size:
        weight = np.linalg.norm(C_seen, axis=1) ** 2
        weight[weight == 0] = 1.0
        try:
            covariance = linalg.solve_continuous_are(A_seen.T, C_seen.T, np.eye(len(A_seen)), np.diag(weight))
        except (np.linalg.LinAlgError, ValueError):
            raise _too_faint(agent) from None
        L = -covariance @ C_seen.T / weight
        P_seen = np.linalg.inv(covariance)
    # Less its share of the seen error, the unseen error moves on its own.
    share = np.zeros((len(A_unseen), len(A_seen)))
    if share.size:
        share = linalg.solve_sylvester(-A_unseen, A_seen + L @ C_seen, unseen.T @ A @ seen)
    apart = np.vstack([seen.T, unseen.T - share @ seen.T])
    P = symmetric(apart.T @ block_diagonal([_unit(P_seen), _never_growing(A_unseen, agent)]) @ apart)
    if not condition(P) < 1e12:
        raise _too_faint(agent)
    return seen @ L, _SMALLEST_P * _unit(P)


def _too_faint(agent: str) -> Refused:
    return Refused(f"{ILL_CONDITIONED}: agent {agent} sees some modes only faintly")


def _never_growing(A: Array, agent: str) -> Array:
    """P with A' P + P A ⪯ 0."""
    if not A.size:
        return A
    margin = 1e-9 * max(float(np.linalg.norm(A)), 1e-3)
    T, Z, count = linalg.schur(A, sort=lambda real, imaginary: real < -margin)
    modes, vectors = np.linalg.eig(T[count:, count:])
    if modes.size and (modes.real.max() > margin or np.linalg.cond(vectors) > 1e6):
        growing = modes.real.max() > margin
        how = f"real part {modes.real.max():.3g}" if growing else "a repeated pole on the imaginary axis"
        raise Refused(
            f"agent {agent} does not see a mode that grows ({how}), "
            "and this method needs each agent to see all of those"
        )
    damped = linalg.solve_continuous_lyapunov(T[:count, :count].T, -np.eye(count)) if count else T[:0, :0]
    undamped = np.linalg.inv(vectors @ vectors.conj().T).real
    apart = np.linalg.solve(decouple(T, count), Z.T)
    return apart.T @ block_diagonal([_unit(damped), _unit(undamped)]) @ apart


def _unit(P: Array) -> Array:
    """Scaled so that its least eigenvalue is 1."""
    return P / np.linalg.eigvalsh(symmetric(P))[0] if P.size else P
