"""`consensus-kalman`: consensus on information, with matrices that are exchanged in every step.

    Ω_i = S_i + Σ_j π_ij Ω̄_j        Ω̄_i⁺ = (A Ω_i⁻¹ A' + Q)⁻¹
    x̂_i(k|k) = Ω_i⁻¹ (Σ_j π_ij Ω̄_j x̂_j + C_i' R_i⁻¹ y_i)        x̂_i⁺ = A x̂_i(k|k)

It is the baseline in Rego, Aguiar, Pascoal and Jones, "A Design Method for Distributed Luenberger Observers".
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import count
from typing import NamedTuple, Self

import numpy as np

from hopsight.errors import Refused
from hopsight.maths.linalg import relative_change, symmetric
from hopsight.models.readings import Readings
from hopsight.network.graph import Phase
from hopsight.network.view import View
from hopsight.util.arrays import Array

from ..base import Analysis, Observer, Problem, Warn
from ..exchange import Exchange, Gains
from ..units import scales_of
from ..verification.error_rules import Rules
from ..verification.settling import SETTLED, STEPS_BETWEEN_TESTS, sensor_period, settle
from ..verification.stacked import StackedNetwork
from .missing import Gaps, gaps_at, gaps_in, warn_of_lost_links
from .weights import weights_in


class ConsensusUpdate(NamedTuple):
    """One step's gains, and the information matrix Ω̄ of the next prediction."""

    gains: Gains
    filter_gains: Gains | None
    information: Array


class ConsensusKalman(Exchange):
    """A Kalman filter whose prior is the weighted mean of the neighbours' information.

    Where a neighbour's message is missing, the agent's own estimate and matrix take its place.
    """

    uses_prior = True
    no_filtered_form = None

    def __init__(self, view: View) -> None:
        super().__init__(view)
        self._weights = weights_in(view)
        self._upper = np.triu_indices(self.model.n)
        scales = scales_of(self.model)
        # The floor under the covariance is one for all states, unless that would swamp the smallest.
        self._squared_scales = scales**2 if scales.max() > 1e7 * scales.min() else np.ones_like(scales)
        self._all_outputs = self._sensing(())
        self.common_bytes = 8 * len(self._upper[0])

    @classmethod
    def prepare(cls, problem: Problem) -> dict[str, dict[str, Array]]:
        if problem.options.diffuse:
            raise Refused("it inverts its information matrix, which observer.P0: diffuse leaves singular")
        return super().prepare(problem)

    def start(self, step: int, estimate: Array, root: Array | None) -> None:
        self.estimate = estimate
        self._hold(self._prior_information(step))
        self._settled_on: tuple[Gaps, dict[str, bytes]] | None = None

    def adapted(self, view: View, step: int, warn: Warn) -> Observer:
        warn_of_lost_links(view, step, warn)
        return self

    def step(self, step: int, u: Array, readings: Readings, shared: dict[str, bytes]) -> None:
        split = self.estimate.nbytes
        differences = {}
        triangles = {}
        for name, values in shared.items():
            if name in self._weights and len(values) == split + self.common_bytes:
                differences[name] = np.frombuffer(values[:split]).reshape(self.estimate.shape) - self.estimate
                triangles[name] = values[split:]
        gaps = gaps_in(readings.get(self.name, step), self)
        if (gaps, triangles) != self._settled_on:
            self._renew_gains(step, gaps, triangles)
        self.correct(u, self.gains, self.innovation(step, readings), differences)

    def share(self) -> bytes:
        return self.estimate.tobytes() + self._triangle

    def _renew_gains(self, step: int, gaps: Gaps, triangles: dict[str, bytes]) -> None:
        matrices = {name: self._unpacked(triangle) for name, triangle in triangles.items()}
        update = self._update(self._information, matrices, gaps)
        self.gains = update.gains
        self.filter_gains = update.filter_gains
        self._settled_on = None
        if (
            not step % STEPS_BETWEEN_TESTS
            and relative_change(self._information, update.information) < SETTLED
        ):
            self._settled_on = gaps, triangles
        # The information on an unstable mode that nobody sees would underflow.
        elif (np.diag(update.information) * self._squared_scales).min() > 1e-100:
            self._hold(update.information)

    def _hold(self, information: Array) -> None:
        self._information = information
        self._triangle = information[self._upper].tobytes()

    def _unpacked(self, triangle: bytes) -> Array:
        matrix = np.empty_like(self._information)
        matrix[self._upper] = matrix.T[self._upper] = np.frombuffer(triangle)
        return matrix

    def _sensing(self, gaps: Gaps) -> Array:
        """C' R⁻¹ for the outputs that are present."""
        rows = [row for row in range(self.sensor.p) if row not in gaps]
        sensing = np.zeros_like(self.sensor.C.T)
        sensing[:, rows] = np.linalg.solve(self.sensor.R[np.ix_(rows, rows)], self.sensor.C[rows]).T
        return sensing

    def _update(self, own: Array, heard: dict[str, Array], gaps: Gaps) -> ConsensusUpdate:
        A = self.model.A
        sensing = self._sensing(gaps) if gaps else self._all_outputs
        parts = {name: self._weights[name] * matrix for name, matrix in heard.items()}
        kept = 1 - sum(self._weights[name] for name in heard)
        fused = sensing @ self.sensor.C + kept * own + sum(parts.values())

        def gains_from(covariance: np.ndarray) -> Gains:
            return Gains(covariance @ sensing, {name: covariance @ part for name, part in parts.items()})

        ahead = np.linalg.solve(fused, A.T).T
        filter_gains = gains_from(np.linalg.inv(fused).T) if self.options.filtered else None
        return ConsensusUpdate(
            gains_from(ahead), filter_gains, self._inverse(symmetric(ahead @ A.T) + self.model.Q)
        )

    def _prior_information(self, step: int) -> Array:
        root = self.prior_root(step)
        return self._inverse(root.T @ root)

    def _inverse(self, covariance: Array) -> Array:
        """Where no noise reaches a mode the covariance is singular, so it is given a floor."""
        variances = np.abs(np.diag(covariance))
        largest = (variances / self._squared_scales).max()
        floor = 1e-10 * variances + (1e-20 * largest + 1e-90) * self._squared_scales
        return symmetric(np.linalg.inv(covariance + np.diag(floor)))

    @classmethod
    def analyse(cls, observers: Mapping[str, Self], schedule: tuple[Phase, ...]) -> Analysis:
        def recursion() -> Iterator[tuple[dict[str, ConsensusUpdate], dict[str, Array]]]:
            matrices = {name: observer._prior_information(0) for name, observer in observers.items()}
            for step in count():
                updates = {}
                for name, observer in observers.items():
                    heard = {sender: matrices[sender] for sender in observer.hears if step}
                    updates[name] = observer._update(matrices[name], heard, gaps_at(step, observer))
                matrices = {name: update.information for name, update in updates.items()}
                yield updates, matrices

        def change(before: dict[str, Array], after: dict[str, Array]) -> float:
            return max(relative_change(before[name], after[name]) for name in observers)

        def rules(updates: dict[str, ConsensusUpdate]) -> Rules:
            return {
                name: observers[name].error_rule(update.gains, update.filter_gains)
                for name, update in updates.items()
            }

        n = next(iter(observers.values())).model.n
        gains = settle(
            recursion,
            change,
            period=sensor_period(observer.sensor for observer in observers.values()),
            work=len(observers) * (2e6 + 8 * n**3),
            numbers=sum((2 + len(observer.hears)) * n**2 + 100 for observer in observers.values()),
        )
        return StackedNetwork(observers, rules).analysis(gains)
