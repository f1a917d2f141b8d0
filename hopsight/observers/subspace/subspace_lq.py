"""`subspace-lq`: the gains of each hop from a linear-quadratic cost (the thesis's chapter 4)."""

from __future__ import annotations

import numpy as np

from hopsight.maths.riccati import steady_gain
from hopsight.util.arrays import Array

from ..options import Option
from .subspace import Subspace

_USUAL_GAMMA = 1.0


class SubspaceLQ(Subspace):
    """The subspace observer with linear-quadratic gains.

    N Λ = (S + P)⁻¹ P A_ρ, where P solves the Riccati equation of (A_ρ, I, γ I, S) and S = 10^(ρ+1) I.
    """

    gammas = Option[float | dict[str, float]](
        "gamma",
        float | dict[str, float],
        _USUAL_GAMMA,
        "subspace-lq: the weight on the error, or {AGENT: weight}",
        in_format_1=True,
    )

    @property
    def gamma(self) -> float:
        """This agent's own."""
        gammas = self.gammas
        return gammas.get(self.name, _USUAL_GAMMA) if isinstance(gammas, dict) else gammas

    def correction(self, hop: int, A: Array) -> Array:
        identity = np.eye(len(A))
        # Past this the weight no longer changes the gain, and would overflow on a long chain.
        S = 10.0 ** min(hop + 1, 100) * identity
        return steady_gain(A.T, identity, self.gamma * identity, S).T

    def local_gain(self, A: Array, C: Array, W: Array) -> Array:
        if np.linalg.matrix_rank(C) == len(A):
            return self.correction(0, A) @ np.linalg.pinv(C)
        # The thesis's L C = N Λ has no solution here, and its least-squares one is often unstable.
        return steady_gain(A, C, self.gamma * np.eye(len(A)), 10 * np.eye(len(C)))
