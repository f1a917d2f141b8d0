"""The error system of a fusion observer, whose readings come late.

It stacks the error e(k) and what is still needed of the earlier ones. That is e(k−1), … e(k−ℓ) in full or,
if it is shorter, only C_ρ e(k−1), … C_ρ e(k−ρ) for each hop ρ. So a large plant costs little more than its
own states.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hopsight.maths.linalg import block_diagonal, symmetric
from hopsight.models.model import Model
from hopsight.util.arrays import Array

from ..verification.decay import Coordinates
from ..verification.error_system import Segment, require_size

_MOST_STACKED_STATES = 1_200


@dataclass(frozen=True, eq=False)
class Hop:
    """The sources at one distance, with their stacked C and R, and the subspace W that they add."""

    age: int
    W: Array
    sizes: dict[str, int]  # the outputs of each source
    C: Array
    R: Array
    units: Array  # of each output
    every: np.ndarray  # the steps between each output's readings

    @cached_property
    def all_outputs(self) -> np.ndarray:
        return np.ones(len(self.C), bool)

    def present_at(self, step: int) -> np.ndarray:
        """The outputs that arrive in a step of a run with no faults."""
        return ((step - self.age) % self.every == 0) & (step >= self.age)

    def mixing(self, present: np.ndarray) -> Array:
        """U' for an orthonormal U that spans the outputs' share in W, with zeros for absent outputs.

        The paper's innovation is W' C' (y − C x̂). U' (y − C x̂) says the same with no redundant
        rows, which makes the paper's pseudo-inverse an ordinary one.
        """
        vectors, sizes, _ = np.linalg.svd(self.C @ self.W * present[:, None], full_matrices=False)
        return vectors[:, sizes > 1e-13 * np.abs(self.C).max()].T * present


class DelayLine:
    """The stack of one agent. `outputs[h]` maps it to C e(k − age), for the agent's hop number h."""

    def __init__(self, model: Model, hops: list[Hop]) -> None:
        self._model = model
        n = model.n
        self.depth = hops[-1].age + 1 if hops else 1
        lags = range(1, self.depth)
        widths = [sum(len(hop.C) for hop in hops if hop.age >= lag) for lag in lags]
        self._in_full = sum(widths) >= n * len(lags)
        if self._in_full:
            widths = [n] * len(lags)
        self.size = n + sum(widths)
        require_size(self.size, _MOST_STACKED_STATES, ". A lower observer.max_hops would shrink it")
        ends = np.cumsum([n, *widths]).tolist()  # of each lag in the stack

        # Each lag holds the last rows of the lag before, since the nearest hops drop out first.
        self._first_lag = np.eye(n)[: sum(widths[:1])]
        if not self._in_full:
            self._first_lag = np.vstack([hop.C for hop in hops if hop.age])
        self._passed_on = np.array(
            [
                row
                for end, width in zip(ends[1:-1], widths[1:], strict=True)
                for row in range(end - width, end)
            ],
            int,
        )
        self.outputs = [self._delayed_outputs(hop, ends) for hop in hops]
        self._all_outputs = np.vstack([np.zeros((0, self.size)), *self.outputs])
        self._all_noise = block_diagonal([hop.R for hop in hops])

    def _delayed_outputs(self, hop: Hop, ends: list[int]) -> Array:
        if self._in_full or not hop.age:
            return hop.C @ np.eye(self._model.n, self.size, k=hop.age * self._model.n)
        return np.eye(len(hop.C), self.size, k=ends[hop.age - 1])

    def segment(self, gains: list[Array]) -> Segment:
        """One step with these gains."""
        n = self._model.n
        F = np.zeros((self.size, self.size))
        N = np.zeros_like(F)
        joined = self._joined(gains)
        F[:n] = self._newest_row(joined)
        N[:n, :n] = self._newest_noise(joined)
        copied = self.size - len(self._passed_on)
        F[n:copied, :n] = self._first_lag
        F[range(copied, self.size), self._passed_on] = 1.0
        return Segment(F, N)

    def advance(self, Z: Array, gains: list[Array]) -> Array:
        """The stack's covariance one step later. It skips the products with rows that only shift."""
        n = self._model.n
        joined = self._joined(gains)
        row = self._newest_row(joined) if self._sparse_A is None else None

        def times_F(M: Array) -> Array:
            newest = self._sparse_A @ M[:n] - joined @ (self._all_outputs @ M) if row is None else row @ M
            return np.concatenate([newest, self._first_lag @ M[:n], M[self._passed_on]])

        later = times_F(np.ascontiguousarray(times_F(Z).T))
        later[:n, :n] += self._newest_noise(joined)
        return symmetric(later)

    def stacked(self, covariance: Array) -> Array:
        """The covariance of the stack when the error has been the same in all its steps."""
        return self._from_constant @ covariance @ self._from_constant.T

    def coordinates(self, scales: Array, basis: Array) -> Coordinates:
        """Those of the stack, from the natural scales of the states and their hop-by-hop basis."""
        if self._in_full:
            return Coordinates(np.tile(scales, self.depth), [basis] * self.depth)
        sizes = np.abs(self._from_constant) @ scales
        return Coordinates(np.where(sizes > 0, sizes, 1.0), [basis, np.eye(self.size - len(basis))])

    @cached_property
    def _from_constant(self) -> Array:
        rows = [*np.eye(self._model.n), *self._first_lag]
        for source in self._passed_on:
            rows.append(rows[source])
        return np.array(rows)

    def _joined(self, gains: list[Array]) -> Array:
        return np.concatenate(gains, axis=1) if gains else np.zeros((self._model.n, 0))

    def _newest_row(self, joined: Array) -> Array:
        """The map from the stack to e(k+1), for the hops' gains side by side."""
        return self._open_loop - joined @ self._all_outputs

    def _newest_noise(self, joined: Array) -> Array:
        return self._model.Q + joined @ self._all_noise @ joined.T

    @cached_property
    def _open_loop(self) -> Array:
        return self._model.A @ np.eye(self._model.n, self.size)

    @cached_property
    def _sparse_A(self) -> Any:
        """A as a sparse matrix, if products with that are quicker."""
        A = self._model.A
        if len(A) < 50 or np.count_nonzero(A) > A.size / 20:
            return None
        from scipy.sparse import csr_array

        return csr_array(A)
