"""An agent's state space, cut into what each hop adds to what it can see (the thesis's chapter 2)."""

from __future__ import annotations

from typing import Literal

import numpy as np

from hopsight.maths.subspaces import ROUNDING, complement, leaves_only_stable_modes, observable
from hopsight.network.view import Options
from hopsight.util.arrays import Array

from ..options import Option

STOP = Option[str | None](
    "stop",
    Literal["complete", "detectable"],
    None,
    "subspace, fusion: when to stop adding hops",
    in_format_1=True,
)
TOLERANCE = Option[float | None](
    "tolerance",
    float,
    None,
    "subspace, fusion: relative size below which a coupling is zero",
    ge=0,
    lt=1,
    in_format_1=True,
)


class HopBases:
    """An agent's orthonormal bases, hop by hop: `bases[ρ]` is W_ρ, and `known` holds them all.

    A hop may add nothing while a later one does.
    """

    def __init__(self, A: Array, options: Options) -> None:
        self.bases: list[Array] = []
        self.known = A[:, :0]
        self.tolerance = max(TOLERANCE.of(options) or 0.0, ROUNDING)
        self._A = A
        self._norm = float(np.linalg.norm(A, 2))
        self._stops_early = STOP.of(options) == "detectable"
        self._stopped = False

    def add_seen_by(self, C: Array) -> Array:
        """Appends the basis of what the outputs C see beyond the hops so far. Returns it."""
        return self.add(observable(self._A, C, self.known, self.tolerance, self._norm))

    def add(self, W: Array) -> Array:
        """Appends the next hop's basis, or an empty one if the agent has stopped. Returns it."""
        W = np.ascontiguousarray(W[:, :0] if self._stopped else W)
        self.bases.append(W)
        self.known = np.hstack([self.known, W])
        if self._stops_early and not self._stopped:
            self._stopped = leaves_only_stable_modes(self._A, self.known)
        return W

    @property
    def dimensions(self) -> list[int]:
        """Up to the last hop that adds something."""
        sizes = [W.shape[1] for W in self.bases]
        while len(sizes) > 1 and not sizes[-1]:
            sizes.pop()
        return sizes

    def coordinates(self) -> Array:
        """All the bases and then the rest: in these, A is block triangular."""
        return np.hstack([self.known, complement(self.known)])


def with_floor(Q: Array, C: Array, R: Array) -> Array:
    """A hop's process noise with a little more in every direction, so that a Kalman gain moves every mode."""
    size = np.abs(Q).max() or np.abs(R).max() / np.abs(C).max() ** 2
    return Q + 1e-6 * size * np.eye(len(Q))


def likely_cause(options: Options) -> str:
    """Why a network can fail although each hop's design is stable."""
    causes = []
    if options.max_hops is not None:
        causes.append("What no sensor within observer.max_hops sees is only predicted, and must be stable")
    if TOLERANCE.of(options):
        causes.append("The couplings below observer.tolerance may be too strong to leave out")
    if causes:
        return ". ".join(causes)
    return "A sensor may see some modes only faintly: try observer.tolerance"
