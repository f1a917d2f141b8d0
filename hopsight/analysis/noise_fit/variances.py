"""What is fitted: the diagonal of the scenario's Q, and then that of each R. Correlations stay as given."""

from __future__ import annotations

import numpy as np

from ...maths.linalg import block_diagonal, symmetric
from ...maths.sampling import noise_covariance
from ...scenario import Scenario
from ...scenario.document import Document
from ...scenario.matrices import Matrices
from ...util.arrays import Array
from ..central.data import FitData
from .central_filter import Noise
from .likelihood import Gradient

_SHORTEST_SEGMENT = 20  # readings
_ROUNDING = 1e-14  # of a reading's size
_MOST_SEGMENTS = 20


class Variances:
    """Maps a vector of variances to the sampled model's noise, and gradients back.

    `given` are the scenario's own values, `owners` the key of each, and `names` the state or output.
    """

    def __init__(self, scenario: Scenario, data: FitData) -> None:
        self._data = data
        self._continuous_A = scenario.continuous_A
        self._period = scenario.model.period
        self._G, Q = _process_noise(scenario)
        R = block_diagonal([scenario.agents[name].info.R for name in data.columns])
        self._Q_correlation = _correlation(Q)
        self._R_correlation = _correlation(R)
        self.process = slice(0, len(Q))
        self.sensors = slice(len(Q), len(Q) + len(R))
        self.given = np.concatenate([Q.diagonal(), R.diagonal()])
        self.owners = ["plant.Q"] * len(Q)
        self.names = list(scenario.model.states)
        if scenario.file.plant.G is not None:
            self.names = [f"w{index + 1}" for index in range(len(Q))]
        for agent in data.columns:
            for index, output in enumerate(scenario.outputs[agent].names):
                self.owners.append(f"agents.{agent}.R")
                self.names.append(output or f"y{index + 1}")

    def Q(self, variances: Array) -> Array:
        """As the scenario has it: the covariance of w, or its intensity."""
        return _scaled(self._Q_correlation, variances[self.process])

    def R(self, variances: Array) -> Array:
        return _scaled(self._R_correlation, variances[self.sensors])

    def noise(self, variances: Array) -> Noise:
        return Noise(self.sampled_Q(variances), self.R(variances))

    def slopes(self, variances: Array, gradient: Gradient) -> Array:
        """The derivative by each variance."""
        by_Q = symmetric(gradient.Q)
        if self._continuous_A is not None:
            by_Q = noise_covariance(self._continuous_A.T, by_Q, self._period)  # the adjoint of sampling
        return np.concatenate(
            [
                _diagonal_slopes(self._G.T @ by_Q @ self._G, self._Q_correlation, variances[self.process]),
                _diagonal_slopes(gradient.R, self._R_correlation, variances[self.sensors]),
            ]
        )

    def typical(self) -> Array:
        """The size at which each alone would explain how rough the readings are, in any units.

        It is 0 for a noise that no reading shows, as that of a sensor whose readings never change.
        """
        data = self._data
        is_read = ~np.isnan(data.y).all(axis=0)
        roughness = np.array([_roughness(column) for column in data.y.T])
        outputs = data.C.copy()
        for column, output in data.outputs.nonlinear.items():
            # Its gradient turns as the target moves, so it sees each coordinate at some time.
            outputs[column, list(output.states)] = np.linalg.norm(data.C[column]) or 1.0
        deviations = np.sqrt(np.where(roughness > 0, roughness, self.given[self.sensors]))
        seen = (outputs / deviations[:, None])[is_read]
        gramian = np.zeros_like(data.A)
        for _ in range(max(len(data.A), 4)):
            gramian += seen.T @ seen
            seen = seen @ data.A
        units = np.eye(self.process.stop)
        effects = np.array([np.sum(gramian * self._sampled(np.diag(unit))) for unit in units])
        process = np.divide(1.0, effects, out=np.zeros(len(effects)), where=effects > 1e-200)
        return np.concatenate([process, roughness])

    def sampled_Q(self, variances: Array) -> Array:
        """Of the states in one step. For a continuous f it is their intensity."""
        return self._sampled(self.Q(variances))

    def _sampled(self, Q: Array) -> Array:
        Q = symmetric(self._G @ Q @ self._G.T)
        return Q if self._continuous_A is None else noise_covariance(self._continuous_A, Q, self._period)


def _process_noise(scenario: Scenario) -> tuple[Array, Array]:
    """G and Q as the scenario gives them, before sampling."""
    n = scenario.model.n
    matrices = Matrices(Document(None))
    G = matrices.matrix((), scenario.matrices.get(("plant", "G"), np.eye(n)), n, None, "")
    return G, matrices.covariance((), scenario.matrices["plant", "Q"], G.shape[1], "")


def _correlation(covariance: Array) -> Array:
    deviations = np.sqrt(covariance.diagonal().clip(min=0))
    products = np.outer(deviations, deviations)
    correlation = np.divide(covariance, products, out=np.zeros_like(covariance), where=products > 0)
    np.fill_diagonal(correlation, 1.0)
    return correlation


def _scaled(correlation: Array, variances: Array) -> Array:
    covariance = correlation * np.outer(np.sqrt(variances), np.sqrt(variances))
    np.fill_diagonal(covariance, variances)
    return covariance


def _diagonal_slopes(by_entry: Array, correlation: Array, variances: Array) -> Array:
    by_logarithm = np.sum(by_entry * _scaled(correlation, variances), axis=1)
    return np.divide(by_logarithm, variances, out=by_entry.diagonal().copy(), where=variances > 0)


def _roughness(readings: Array) -> float:
    """The variance of white noise that is as rough as the calmest part of these. 0 if they are straight."""
    bends = np.diff(readings[~np.isnan(readings)], 2)
    if not bends.size:
        return 0.0
    segments = np.array_split(bends**2, np.clip(len(bends) // _SHORTEST_SEGMENT, 1, _MOST_SEGMENTS))
    sizes = np.array_split(readings[~np.isnan(readings)][2:] ** 2, len(segments))
    # What is as smooth as rounding allows has no noise.
    rough = [
        bend.mean() / 6
        for bend, size in zip(segments, sizes, strict=True)
        if bend.mean() > _ROUNDING**2 * size.mean()
    ]
    return float(min(rough, default=0.0))
