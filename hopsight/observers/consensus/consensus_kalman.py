"""`consensus-kalman`: consensus on information, with matrices that are exchanged in every step.

    Ω_i = S_i + Σ_j π_ij Ω̄_j        Ω̄_i⁺ = (A Ω_i⁻¹ A' + Q)⁻¹
    x̂_i⁺ = A Ω_i⁻¹ (Σ_j π_ij Ω̄_j x̂_j + C_i' R_i⁻¹ y_i)

It is the baseline in Rego, Aguiar, Pascoal and Jones, "A Design Method for Distributed Luenberger Observers".
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Mapping
from itertools import count, islice
from typing import Self

import numpy as np

from hopsight.maths.linalg import relative_change, symmetric
from hopsight.models.readings import Readings
from hopsight.network.graph import Phase
from hopsight.network.view import View
from hopsight.util.arrays import Array

from ..base import Analysis, Observer, Warn
from ..dynamics import NEARLY_SETTLED, SETTLED, Stretch, following, settling_budget, still_moving
from ..exchange import Exchange, Gains, Network
from .weights import consensus_weights


class ConsensusKalman(Exchange):
    """Where a neighbour's message is missing, the agent's own estimate and matrix take its place."""

    uses_prior = True

    def __init__(self, view: View) -> None:
        super().__init__(view)
        self._weights = consensus_weights(view.without_faulty_links().graph, self.name)
        self._upper = np.triu_indices(self.model.n)
        self._all_rows = self._sensing(())
        self._no_rows = np.zeros_like(self._all_rows)

    def start(self, step: int, estimate: Array, root: Array | None) -> None:
        self.estimate, self._information = estimate, self._prior_information(step)

    def adapted(self, view: View, step: int, warn: Warn) -> Observer:
        if any(receiver == self.name for _, receiver in view.delays):
            warn(step, "the guarantee is gone: its gains adapt, but were not verified without this link")
        return self

    def step(self, step: int, u: Array, readings: Readings, shared: dict[str, bytes]) -> None:
        split, differences, matrices = self.estimate.nbytes, {}, {}
        for name, values in shared.items():
            if name in self._weights and len(values) == split + 8 * len(self._upper[0]):
                differences[name] = np.frombuffer(values[:split]).reshape(self.estimate.shape) - self.estimate
                matrix = matrices[name] = np.empty_like(self._information)
                matrix[self._upper] = matrix.T[self._upper] = np.frombuffer(values[split:])
        reading = readings.get(self.name, step)
        sensing = self._no_rows
        if reading is not None:
            sensing = self._sensing(reading.gaps) if reading.gaps else self._all_rows
        gains, information = self._update(self._information, matrices, sensing)
        self.correct(u, gains, self.innovation(step, readings), differences)
        # The information on an unstable mode that nobody sees would underflow.
        if np.diag(information).min() > 1e-100:
            self._information = information

    def share(self) -> bytes:
        return self.estimate.tobytes() + self._information[self._upper].tobytes()

    def _sensing(self, gaps: tuple[int, ...]) -> Array:
        """C' R⁻¹ for the outputs that are present."""
        rows = [row for row in range(self.sensor.p * self.measures) if row not in gaps]
        sensing = np.zeros_like(self.sensor.C.T)
        sensing[:, rows] = np.linalg.solve(self.sensor.R[np.ix_(rows, rows)], self.sensor.C[rows]).T
        return sensing

    def _update(self, own: Array, heard: dict[str, Array], sensing: Array) -> tuple[Gains, Array]:
        A = self.model.A
        parts = {name: self._weights[name] * matrix for name, matrix in heard.items()}
        kept = 1 - sum(self._weights[name] for name in heard)
        spread = np.linalg.solve(sensing @ self.sensor.C + kept * own + sum(parts.values()), A.T).T
        gains = Gains(spread @ sensing, {name: spread @ part for name, part in parts.items()})
        return gains, _information(symmetric(spread @ A.T) + self.model.Q)

    def _prior_information(self, step: int) -> Array:
        root = self.prior_root(step)
        return _information(root.T @ root)

    @classmethod
    def _gain_sequence(cls, observers: Mapping[str, Self]) -> Iterator[tuple[dict[str, Gains], float]]:
        """Every agent's gains in a run with no faults, and how far the matrices moved, until they settle."""
        matrices = {name: observer._prior_information(0) for name, observer in observers.items()}
        for step in count():
            before, gains, matrices = matrices, {}, {}
            for name, observer in observers.items():
                heard = {sender: before[sender] for sender in observer.hears if step}
                gains[name], matrices[name] = observer._update(before[name], heard, observer._all_rows)
            change = max(relative_change(before[name], matrices[name]) for name in observers)
            yield gains, change
            if step and change < SETTLED:
                return

    @classmethod
    def analyse(cls, observers: Mapping[str, Self], schedule: tuple[Phase, ...]) -> Analysis:
        network = Network(observers)
        budget = settling_budget(len(observers) * (2e6 + 8 * network.model.n**3))
        gains, change = deque(islice(cls._gain_sequence(observers), budget), maxlen=1)[0]
        steady = network.stretch(gains)

        def history(steps: int) -> Iterator[Stretch]:
            sequence = (gains for gains, _ in cls._gain_sequence(observers))
            return following(sequence, network.stretch, len(steady.F), steps)

        analysis = network.analysis(steady, history)
        if change > NEARLY_SETTLED:
            analysis.warnings.append(still_moving(budget))
        return analysis


def _information(covariance: Array) -> Array:
    """The inverse. Where no noise reaches a mode the covariance is singular, so it is given a floor."""
    variances = np.abs(np.diag(covariance))
    floor = 1e-10 * variances + 1e-20 * variances.max() + 1e-90
    return symmetric(np.linalg.inv(covariance + np.diag(floor)))
