"""`fusion-optimal`: in each step, the gains that make the next error covariance least (chapter 6)."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import count, islice
from typing import Self

import numpy as np

from hopsight.errors import Refused
from hopsight.maths.linalg import relative_change, symmetric
from hopsight.maths.linalg import root as covariance_root
from hopsight.network.graph import Phase
from hopsight.network.view import View
from hopsight.util.arrays import Array

from ..base import Analysis
from ..dynamics import NEARLY_SETTLED, SETTLED, Stretch, following, settling_budget, still_moving
from .fusion import Fusion

_DIVERGES = "its error diverges: the best next step is not a stable rule"


class FusionOptimal(Fusion):
    """N_ρ = S Δ̃ Z F' (F Z F' + D)⁺, where Z is the covariance of the stacked error.

    The noise term N D N' is added to Z. With the paper's printed signs the recursion diverges.
    """

    uses_prior = True

    def __init__(self, view: View) -> None:
        super().__init__(view)
        self._full_mixing = [hop.mixing(np.ones(len(hop.C), bool)) for hop in self.hops]

    def start(self, step: int, estimate: Array, root: Array | None) -> None:
        super().start(step, estimate, root)
        self._Z = self._stacked(self.prior_root(step) if root is None else root)
        self._settled: list[Array] | None = None

    @property
    def root(self) -> Array:  # type: ignore[override]
        return covariance_root(self._Z[: self.model.n, : self.model.n])

    def gains_for(self, present: list[np.ndarray]) -> list[Array]:
        complete = all(rows.all() for rows in present)
        if complete and self._settled is not None:
            return self._settled
        gains, Z = self._advance(self._Z, present)
        self._settled = gains if complete and relative_change(self._Z, Z) < SETTLED else None
        # A mode that the agent is cut off from would overflow Z long before the estimate.
        if np.abs(Z).max() < 1e100:
            self._Z = Z
        return gains

    def _stacked(self, root: Array) -> Array:
        return np.tile(root.T @ root, (self.depth, self.depth))

    def _advance(self, Z: Array, present: list[np.ndarray]) -> tuple[list[Array], Array]:
        n, gains = self.model.n, []
        for hop, rows, full in zip(self.hops, present, self._full_mixing, strict=True):
            mixing = full if rows.all() else hop.mixing(rows)
            then, H = slice(hop.age * n, (hop.age + 1) * n), mixing @ hop.C
            spread = H @ Z[then, then] @ H.T + mixing @ hop.R @ mixing.T
            shared = hop.W.T @ (self.model.A @ (Z[:n, then] @ H.T))
            gains.append(hop.W @ _divide(shared, spread) @ mixing)
        row, noise = self.newest_row(gains)
        crossed = row @ Z
        later = np.empty_like(Z)
        later[:n, :n] = symmetric(crossed @ row.T + noise)
        later[:n, n:] = crossed[:, : len(Z) - n]
        later[n:, :n] = later[:n, n:].T
        later[n:, n:] = Z[: len(Z) - n, : len(Z) - n]
        return gains, later

    def _gain_sequence(self) -> Iterator[tuple[list[Array], float, float]]:
        """The gains of a run with no faults, the error after each, and how far Z moved, until it settles."""
        Z, n = self._stacked(self.prior_root(0)), self.model.n
        for step in count():
            before = Z
            gains, Z = self._advance(Z, [np.full(len(hop.C), hop.age <= step) for hop in self.hops])
            if not np.abs(Z).max() < 1e100:
                raise Refused(f"at agent {self.name}, {_DIVERGES}")
            change = relative_change(before, Z)
            yield gains, float(np.trace(Z[:n, :n])), change
            if step >= self.depth and change < SETTLED:
                return

    @cached_property
    def _outlook(self) -> tuple[list[Array], list[float], bool]:
        """The last gains that were followed, the error in each step until then, and whether they settled."""
        size, errors = self.model.n * self.depth, []
        budget = settling_budget(len(self.view.infos) * (2e6 + self.model.n * size**2)) + self.depth
        for last in islice(self._gain_sequence(), budget):
            errors.append(last[1])
        return last[0], errors, last[2] < NEARLY_SETTLED

    def steady_gains(self) -> list[Array]:
        return self._outlook[0]

    def likely_cause(self) -> str:
        return "The best next step need not be a stable rule"

    def history(self, steps: int) -> Iterator[Stretch]:
        sequence = (gains for gains, _, _ in self._gain_sequence())
        return following(sequence, self.stretch, self.model.n * self.depth, steps)

    @classmethod
    def analyse(cls, observers: Mapping[str, Self], schedule: tuple[Phase, ...]) -> Analysis:
        # Stable gains in one step prove nothing of gains that still move, so their error must not be growing.
        moving = {name: o._outlook[1] for name, o in observers.items() if not o._outlook[2]}
        for name, errors in moving.items():
            _, _, third, fourth = (part.max() for part in np.array_split(errors, 4))
            if fourth > 1.5 * third:
                raise Refused(f"at agent {name}, {_DIVERGES} (still growing after {len(errors):,} steps)")
        analysis = super().analyse(observers, schedule)
        if moving:
            analysis.warnings.append(still_moving(min(map(len, moving.values()))))
        return analysis


def _divide(top: Array, spread: Array) -> Array:
    try:
        return np.asarray(np.linalg.solve(spread, top.T).T, float)
    except np.linalg.LinAlgError:
        return top @ np.linalg.pinv(spread)
