"""`subspace-poles`: every pole within a rate, or at given places (the thesis's chapter 3)."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from hopsight.errors import Refused
from hopsight.maths.linalg import block_diagonal, spectral_radius
from hopsight.maths.riccati import steady_gain
from hopsight.network.graph import Phase
from hopsight.network.messages import Rounds
from hopsight.util.arrays import Array

from ..base import Analysis
from ..options import Option
from ..verification.error_system import ILL_CONDITIONED
from .hop_bases import with_floor
from .subspace import Subspace


class SubspacePoles(Subspace):
    """The subspace observer with chosen poles.

    For a `rate`, the Kalman gain of A / rate is scaled back: that puts every pole within the rate.
    """

    rate = Option(
        "rate", float, 0.9, "subspace-poles: every pole lies within this radius", gt=0, lt=1, in_format_1=True
    )
    # For each hop, rows of (real, imaginary).
    poles = Option[dict[str, list[Array]]](
        "poles",
        dict[str, list[list[Any]]],
        {},
        "subspace-poles: for an agent, one list of poles per hop",
        in_format_1=True,
        stored_kind=dict[str, list[Array]],
    )

    def design(self) -> Rounds:
        yield from super().design()
        given = self.poles.get(self.name)
        if given is not None and len(given) > len(self.hops.dimensions):
            raise self._wrong_count()

    def local_gain(self, A: Array, C: Array, W: Array) -> Array:
        poles = self._given(0, len(A))
        if poles is not None:
            return self._placed(A, C, poles)
        R = self.units.sensor(self.sensor).R
        return self._within_rate(0, A, C, with_floor(W.T @ self.units.model.Q @ W, C, R), R)

    def correction(self, hop: int, A: Array) -> Array:
        poles = self._given(hop, len(A))
        if poles is None:
            identity = np.eye(len(A))
            return self._within_rate(hop, A, identity, identity, identity)
        blocks = [np.array([[p.real, p.imag], [-p.imag, p.real]]) for p in poles if p.imag > 0]
        return A - block_diagonal([*blocks, np.diag([p.real for p in poles if not p.imag])])

    def _within_rate(self, hop: int, A: Array, C: Array, Q: Array, R: Array) -> Array:
        rate = self.rate
        try:
            gain = rate * steady_gain(A / rate, C, Q, R)
            if spectral_radius(A - gain @ C) <= rate * (1 + 1e-9):
                return gain
        except np.linalg.LinAlgError:
            pass
        raise Refused(
            f"{ILL_CONDITIONED}: agent {self.name} cannot bring the {len(A)} poles of hop "
            f"{hop} within the rate {rate:g}. A higher observer.rate or observer.tolerance may do"
        )

    def _given(self, hop: int, count: int) -> np.ndarray | None:
        given = self.poles.get(self.name)
        if given is None:
            return None
        if hop >= len(given) or len(given[hop]) != count:
            raise self._wrong_count()
        return given[hop] @ np.array([1, 1j])

    def _wrong_count(self) -> Refused:
        return Refused(
            f"observer.poles.{self.name} needs one list per hop, as long as the hop's dimension. These "
            f"begin {self.hops.dimensions}; `hopsight check` shows them all when poles are left out"
        )

    def _placed(self, A: Array, C: Array, poles: np.ndarray) -> Array:
        for place in (_place_robustly, _place_by_ackermann):
            try:
                gain = place(A, C, poles)
            except (ValueError, np.linalg.LinAlgError):
                continue
            # Repeated poles scatter under rounding, so it is the polynomials that are compared.
            if np.isfinite(gain).all() and np.allclose(np.poly(A - gain @ C), np.poly(poles), 1e-6, 1e-8):
                return gain
        raise Refused(f"{ILL_CONDITIONED}: the poles of agent {self.name} do not come out as asked")

    @classmethod
    def analyse(cls, observers: Mapping[str, Self], schedule: tuple[Phase, ...]) -> Analysis:
        analysis = super().analyse(observers, schedule)
        first = next(iter(observers.values()))
        if not first.poles and analysis.decay > first.rate * (1 + 1e-6):
            analysis.warnings.append(
                f"The error decays by {analysis.decay:.6g} per step, not by observer.rate = "
                f"{first.rate:g}: a slower mode lies outside what some agent corrects."
            )
        return analysis


def _place_robustly(A: Array, C: Array, poles: np.ndarray) -> Array:
    from scipy.signal import place_poles

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return place_poles(A.T, C.T, poles).gain_matrix.T


def _place_by_ackermann(A: Array, C: Array, poles: np.ndarray) -> Array:
    """Takes repeated poles. It works through one blend of the outputs, after a gain that makes one enough."""
    random = np.random.default_rng(0)
    n = len(A)
    first = random.standard_normal((n, len(C))) / np.abs(C).max()
    if len(C) == 1:
        first = np.zeros_like(first)
    blend = random.standard_normal((1, len(C)))
    A = A - first @ C
    polynomial = np.zeros_like(A)
    for coefficient in np.poly(poles).real:
        polynomial = polynomial @ A + coefficient * np.eye(n)
    powers = np.vstack([blend @ C @ np.linalg.matrix_power(A, k) for k in range(n)])
    return first + polynomial @ np.linalg.solve(powers, np.eye(n)[:, -1:]) @ blend
