"""`fusion-stable`: constant gains that make each hop's delayed error stable (chapter 5)."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hopsight.errors import Refused
from hopsight.maths.delay_gain import delay_gain, delay_radius
from hopsight.maths.linalg import spectral_radius
from hopsight.maths.riccati import steady_gain
from hopsight.maths.subspaces import MARGINAL
from hopsight.network.view import View
from hopsight.util.arrays import Array

from ..verification.settling import GainSchedule, repeating
from .delay_line import Hop
from .fusion import Fusion, HopGains
from .hop_bases import with_floor


class FusionStable(Fusion):
    """The fusion observer with constant gains.

    Each hop has the error ε(k+1) = A_ρ ε(k) − N H ε(k−ρ), and gets its own gain N. At hop 0 the best solution
    of the paper's LMI is the Kalman gain. Further out the LMI needs a stable A_ρ, and its best gain is zero.
    So the spectral radius is minimised as well, and the gain with the lower error is taken.
    """

    imports = ("scipy.optimize",)

    def __init__(self, view: View) -> None:
        super().__init__(view)
        self._gains = [self._gain(hop) for hop in self.hops]

    def _gain(self, hop: Hop) -> Array:
        model = self.units.model
        mixing = hop.mixing(hop.all_outputs)
        A = hop.W.T @ model.A @ hop.W
        H = mixing @ hop.C @ hop.W
        R = mixing @ hop.R @ mixing.T
        Q = with_floor(hop.W.T @ model.Q @ hop.W, H, R)
        if not hop.age:
            return hop.W @ steady_gain(A, H, Q, R) @ mixing
        gain = _shared_gain(
            *(_Frozen(matrix.shape, matrix.tobytes()) for matrix in (A, H, Q, R)), delay=hop.age
        )
        if (radius := delay_radius(A, H, gain, hop.age)) >= MARGINAL:
            raise Refused(self._why_not(A, hop.age, radius))
        return hop.W @ gain @ mixing

    def _why_not(self, A: Array, age: int, radius: float) -> str:
        fastest = spectral_radius(A)
        ceiling = (age + 1) / age
        distance = "1 hop" if age == 1 else f"{age} hops"
        where = f"agent {self.name} hears of a mode of {fastest:.4g} from {distance} away"
        if fastest >= ceiling:
            return f"{where}, and from there no constant gain can stabilise one of {ceiling:.4g} or more"
        return f"{where}, and no stabilising gain was found: the least spectral radius was {radius:.6g}"

    def gains_for(self, present: list[np.ndarray]) -> HopGains:
        return self._gains

    def gain_schedule(self, agents: int = 1) -> GainSchedule[HopGains]:
        def present_at(step: int) -> tuple[tuple[bool, ...], ...]:
            return tuple(tuple(hop.present_at(step)) for hop in self.hops)

        def without_absent(present: tuple[tuple[bool, ...], ...]) -> HopGains:
            return [np.where(rows, gain, 0.0) for gain, rows in zip(self._gains, present, strict=True)]

        return repeating(present_at, self.period, after=self.delay_line.depth - 1).mapped(without_absent)


class _Frozen(NamedTuple):
    """A matrix that can be a key."""

    shape: tuple[int, ...]
    data: bytes


@lru_cache(maxsize=256)
def _shared_gain(*problem: _Frozen, delay: int) -> Array:
    """On a large plant, many agents have the very same problem at a hop."""
    A, H, Q, R = (np.frombuffer(matrix.data).reshape(matrix.shape) for matrix in problem)
    return delay_gain(A, H, Q, R, delay)
