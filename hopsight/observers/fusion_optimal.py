"""`fusion-optimal`: in each step, the gains that make the next error covariance least (chapter 6)."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..agent.spec import View
from ..errors import Refused
from ..maths.linalg import relative_change, symmetric
from ..maths.linalg import root as covariance_root
from ..model import Array
from .dynamics import Stretch, gain_change, require_settled, settling_budget
from .fusion import Fusion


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
        self._settled = gains if complete and relative_change(self._Z, Z) < 1e-12 else None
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
        following = np.empty_like(Z)
        following[:n, :n] = symmetric(crossed @ row.T + noise)
        following[:n, n:] = crossed[:, : len(Z) - n]
        following[n:, :n] = following[:n, n:].T
        following[n:, n:] = Z[: len(Z) - n, : len(Z) - n]
        return gains, following

    def _gain_sequence(self) -> Iterator[list[Array]]:
        """The gains of a run with no faults, until they settle."""
        Z, gains, change = self._stacked(self.prior_root(0)), [], np.inf
        budget = settling_budget(len(self.view.cards) * (2e6 + self.model.n * len(Z) ** 2)) + self.depth
        for step in range(budget):
            previous, before = gains, Z
            gains, Z = self._advance(Z, [np.full(len(hop.C), hop.age <= step) for hop in self.hops])
            if not np.abs(Z).max() < 1e100:
                raise Refused(
                    f"at agent {self.name}, its error diverges: the best next step is not a stable rule"
                )
            yield gains
            if step >= self.depth:
                change = max(map(gain_change, previous, gains), default=0.0)
                if relative_change(before, Z) < 1e-12:
                    return
        require_settled(change, budget)

    @cached_property
    def _steady_gains(self) -> list[Array]:
        return deque(self._gain_sequence(), maxlen=1)[0]

    def steady_gains(self) -> list[Array]:
        return self._steady_gains

    def history(self, steps: int) -> Iterator[Stretch]:
        yield from map(self.stretch, self._gain_sequence())
        yield self.stretch(self._steady_gains, steps)


def _divide(top: Array, spread: Array) -> Array:
    try:
        return np.linalg.solve(spread, top.T).T
    except np.linalg.LinAlgError:
        return top @ np.linalg.pinv(spread)
