"""`fusion-optimal`: in each step, the gains that make the next error covariance least (chapter 6)."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import count

import numpy as np

from hopsight.errors import Refused
from hopsight.maths.linalg import relative_change
from hopsight.maths.linalg import root as covariance_root
from hopsight.network.view import View
from hopsight.util.arrays import Array

from ..base import Problem
from ..verification.settling import SETTLED, STEPS_BETWEEN_TESTS, GainSchedule, settle
from .fusion import Fusion, HopGains

_DIVERGES = "its error diverges: the best next step is not a stable rule"


class FusionOptimal(Fusion):
    """The fusion observer whose gains vary: N_ρ = S Δ̃ Z F' (F Z F' + D)⁺.

    Z is the covariance of the stacked error. The noise term N D N' is added to it. With the paper's printed
    signs the recursion diverges.
    """

    uses_prior = True

    def __init__(self, view: View) -> None:
        super().__init__(view)
        self._full_mixing = [hop.mixing(hop.all_outputs) for hop in self.hops]
        self._ahead = [hop.W.T @ self.units.model.A for hop in self.hops]

    @classmethod
    def prepare(cls, problem: Problem) -> dict[str, dict[str, Array]]:
        if problem.options.diffuse:
            raise Refused("it holds a plain covariance, which observer.P0: diffuse would lose to rounding")
        return {}

    def start(self, step: int, estimate: Array, root: Array | None) -> None:
        super().start(step, estimate, root)
        self._Z = self._stacked(self.prior_root(step) if root is None else root)
        self._settled: HopGains | None = None
        self._steps = count()

    @property
    def root(self) -> Array:  # type: ignore[override]
        return covariance_root(self._newest(self._Z))

    def gains_for(self, present: list[np.ndarray]) -> HopGains:
        complete = all(rows.all() for rows in present)
        if complete and self._settled is not None:
            return self._settled
        gains = self._best_gains(self._Z, present)
        Z = self.delay_line.advance(self._Z, gains)
        is_due = complete and not next(self._steps) % STEPS_BETWEEN_TESTS
        self._settled = gains if is_due and relative_change(self._Z, Z) < SETTLED else None
        # A mode that the agent is cut off from would overflow Z long before the estimate.
        if Z.diagonal().max() < 1e100:
            self._Z = Z
        return gains

    def _stacked(self, root: Array) -> Array:
        columns = self.units.divide(root.T)
        return self.delay_line.stacked(columns @ columns.T)

    def _best_gains(self, Z: Array, present: list[np.ndarray]) -> HopGains:
        gains = []
        for index, (hop, rows) in enumerate(zip(self.hops, present, strict=True)):
            mixing = self._full_mixing[index] if rows.all() else hop.mixing(rows)
            H = mixing @ self.delay_line.outputs[index]
            crossed = Z @ H.T
            innovation_covariance = H @ crossed + mixing @ hop.R @ mixing.T
            shared = self._ahead[index] @ crossed[: self.model.n]
            gains.append(hop.W @ _divide(shared, innovation_covariance) @ mixing)
        return gains

    def recursion(self) -> Iterator[tuple[HopGains, Array]]:
        """The gains in each step of a run with no faults, and the Z that they leave."""
        Z = self._stacked(self.prior_root(0))
        for step in count():
            gains = self._best_gains(Z, [hop.present_at(step) for hop in self.hops])
            Z = self.delay_line.advance(Z, gains)
            if not Z.diagonal().max() < 1e100:
                raise Refused(f"at agent {self.name}, {_DIVERGES}")
            yield gains, Z

    def gain_schedule(self, agents: int = 1) -> GainSchedule[HopGains]:
        n = self.model.n
        errors: list[float] = []

        def watched() -> Iterator[tuple[HopGains, Array]]:
            for gains, Z in self.recursion():
                errors.append(Z.diagonal()[:n].sum())
                yield gains, Z

        gains = settle(
            watched,
            relative_change,
            period=self.period,
            work=agents * (2e6 + n * self.delay_line.size**2),
            numbers=agents * sum(n * len(hop.C) + 20 for hop in self.hops),
            after=self.delay_line.depth,
        )
        # Stable gains in one step prove nothing of gains that still move, so their error must not be growing.
        if gains.moving_after is not None:
            quarters = [part.max() for part in np.array_split(errors, 4)]
            if quarters[-1] > 1.5 * quarters[-2]:
                raise Refused(
                    f"at agent {self.name}, {_DIVERGES} (still growing after {len(errors):,} steps)"
                )
        return gains

    def likely_cause(self) -> str:
        cause = "The best next step need not be a stable rule"
        return cause if self.options.max_hops is None else f"{cause}. {super().likely_cause()}"


def _divide(top: Array, covariance: Array) -> Array:
    try:
        return np.asarray(np.linalg.solve(covariance, top.T).T, float)
    except np.linalg.LinAlgError:
        return top @ np.linalg.pinv(covariance)
