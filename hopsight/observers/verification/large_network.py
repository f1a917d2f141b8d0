"""Verification of a network whose stacked errors are too many for dense matrices.

With e(k+1) = F e(k) + G ξ(k) and unit noise ξ, an error's steady variance is the sum of its squares in the
responses F^k G. That needs only products with a sparse F. Where even those are too many, a few random
blends of G's columns stand in for all of them, and the analysis says that it was simulated.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ...errors import Refused
from ...maths.linalg import root
from ...maths.units import balanced
from ...maths.work import VECTOR_FLOPS
from ...models.model import Model
from ...models.sensor import Sensor
from ...progress.reports import counted, report
from ...util.arrays import Array
from ..base import Analysis
from .decay import Coordinates, cascade_decay, negligible
from .error_rules import Rules, Terms
from .error_system import require_decay, undone_by_rounding
from .settling import GainSchedule

_MOST_WORK = 6e10  # multiplications: about half a minute
_COLUMNS_AT_ONCE = 16
_BATCHES = 4  # of random blends, whose scatter gives the standard error
_TAIL = 1e-9  # a response has died out once a step adds this share of its sum
_RUNS = 64
_AGENT_SECONDS = 1e-3  # to make one agent's rows of a sparse step

G = TypeVar("G")


class _SparseMap(NamedTuple):
    """matrix e + noise ξ, both sparse. ξ is the process noise, and then each sensor's."""

    matrix: Any
    noise: Any


class _Step(NamedTuple):
    """The next stacked error, the error of the next prediction, and that of the filtered estimate."""

    following: _SparseMap
    predicted: _SparseMap
    filtered: _SparseMap | None


class LargeNetwork:
    """All its matrices are for the states divided by their natural scales."""

    def __init__(
        self,
        model: Model,
        sensors: Mapping[str, Sensor],
        coordinates: Coordinates,
        filtered: bool,
        lagging: bool,
    ) -> None:
        self._model = model
        self._names = list(sensors)
        self._place = {name: index for index, name in enumerate(sensors)}
        self._roots = {name: root(sensor.R).T for name, sensor in sensors.items()}
        self._coordinates = coordinates
        self._scales = coordinates.scales[: model.n]
        self._filtered = filtered
        self._lagging = lagging
        self._first_noise = np.cumsum([model.n, *(sensor.p for sensor in sensors.values())])
        self._process_noise = self._for_every_agent(root(model.Q).T)

    def analysis(self, gains: GainSchedule[G], rules: Callable[[G], Rules]) -> Analysis:
        """For gains that settle at a single step. Each agent's covariance holds only its diagonal."""
        step = self._step(rules(gains.cycle[0].gains))
        F, noise = step.following
        scales = self._coordinates.scales
        decay = cascade_decay(
            F, Coordinates(np.ones_like(scales), self._coordinates.bases, self._coordinates.units / scales)
        )
        require_decay(decay.radius)
        readouts = [step.predicted if self._lagging else None]
        if self._filtered:
            readouts.append(step.filtered)
        affordable = int(_MOST_WORK / ((F.nnz + 3 * F.shape[0]) * (200 + 12 / (1 - decay.radius))))
        warnings = gains.warnings
        is_exact = affordable >= noise.shape[1]
        if is_exact:
            variances = self._exact_variances(F, noise, readouts)
        elif affordable >= _BATCHES:
            variances, uncertainty = self._sampled_variances(F, noise, readouts, affordable)
            warnings.append(
                f"The error system has {F.shape[0]:,} states, so its errors were found by simulation. "
                f"Their standard error is at most {uncertainty:.1%}."
            )
        else:
            raise Refused(
                f"it is too large to verify: its error system has {F.shape[0]:,} states, and decays by only "
                f"{decay.radius:.6g} per step"
            )
        if not decay.exact:
            warnings.append("The error system does not split into small blocks, so its decay was simulated.")
        covariances = [self._per_agent(rows) for rows in variances]
        return Analysis(
            decay.radius,
            covariances[0],
            lambda initial, steps: self._over_run(gains, rules, initial, steps),
            lambda steps: self._run_seconds(gains, F.nnz + noise.nnz, steps),
            None,
            {} if is_exact and decay.exact else {"verified_by": "simulation"},
            warnings,
            covariances[1] if self._filtered else None,
        )

    def moved_by(self, rules: Rules, source: str) -> dict[str, float]:
        """Each agent's steady mean squared error from the noise of one sensor alone."""
        F, noise = self._step(rules).following
        place = self._place[source]
        columns = noise[:, self._first_noise[place] : self._first_noise[place + 1]]
        variances = _summed_squares(F, columns.toarray(), [None])[0]
        return dict(zip(self._names, self._totals(variances).tolist(), strict=True))

    def _exact_variances(self, F: Any, noise: Any, readouts: list[_SparseMap | None]) -> Array:
        starts = range(0, noise.shape[1], _COLUMNS_AT_ONCE)
        chunks = (
            noise[:, start : start + _COLUMNS_AT_ONCE].toarray()
            for start in counted(starts, "Verifying", "parts")
        )
        return sum((_summed_squares(F, chunk, readouts) for chunk in chunks), _own_noise(readouts, F))

    def _sampled_variances(
        self, F: Any, noise: Any, readouts: list[_SparseMap | None], affordable: int
    ) -> tuple[Array, float]:
        """The variances, and the largest relative standard error of an agent's total."""
        random = np.random.default_rng(0)
        width = int(np.clip(affordable // _BATCHES, 4, _COLUMNS_AT_ONCE))
        blends = random.choice([-1.0, 1.0], (_BATCHES, noise.shape[1], width)) / np.sqrt(width)
        batches = _own_noise(readouts, F) + np.array(
            [_summed_squares(F, noise @ b, readouts) for b in blends]
        )
        totals = np.array([self._totals(batch[-1]) for batch in batches])
        scatter = totals.std(axis=0, ddof=1) / totals.mean(axis=0).clip(min=1e-300)
        return batches.mean(axis=0), float(scatter.max() / np.sqrt(_BATCHES))

    def _run_seconds(self, gains: GainSchedule[G], entries: int, steps: int) -> float:
        start = min(gains.start_steps, steps)
        sparse_steps = min(start, 10 + 24 * math.log(max(start / 10, 1)))  # as the gains are held ever longer
        simulating = 4 * steps * entries * _RUNS / VECTOR_FLOPS
        return start * gains.start_seconds + sparse_steps * len(self._names) * _AGENT_SECONDS + simulating

    def _over_run(
        self, gains: GainSchedule[G], rules: Callable[[G], Rules], initial: Array, steps: int
    ) -> dict[str, float]:
        """By simulating the errors of a few runs."""
        random = np.random.default_rng(0)
        noises = (int(self._first_noise[-1]), _RUNS)
        errors = self._for_every_agent(root(initial).T) @ random.standard_normal(noises)
        predicted = errors
        total = np.zeros(len(errors))
        done = 0
        for held in gains.over_run(len(errors), steps):
            step = self._step(rules(held.gains))
            for index in range(done, min(done + held.steps, steps)):
                report(f"Following the error over the run: step {index:,} of {steps:,}")
                noise = random.standard_normal(noises)
                if index >= steps // 2:
                    given = _applied(step.filtered, errors, noise) if self._filtered else predicted
                    total += np.einsum("ij,ij->i", given, given)
                following = _applied(step.following, errors, noise)
                predicted = _applied(step.predicted, errors, noise) if self._lagging else following
                errors = following
            done += held.steps
            if done >= steps:
                break
        means = self._totals(total) / (_RUNS * (steps - steps // 2))
        return dict(zip(self._names, means.tolist(), strict=True))

    def _step(self, rules: Rules) -> _Step:
        from scipy import sparse

        F, noise = self._sparse({name: rule.following for name, rule in rules.items()})
        following = _SparseMap(F, noise + self._process_noise)
        if not (self._filtered or self._lagging):
            return _Step(following, following, None)
        filtered = self._sparse({name: rule.filtered for name, rule in rules.items() if rule.filtered})
        if not self._lagging:
            return _Step(following, following, filtered)
        A = sparse.csr_array(balanced(self._model.A, self._scales))
        ahead = sparse.block_diag([A] * len(rules), format="csr")
        predicted = _SparseMap(ahead @ filtered.matrix, ahead @ filtered.noise + self._process_noise)
        return _Step(following, predicted, filtered)

    def _sparse(self, terms: Mapping[str, Terms]) -> _SparseMap:
        from scipy import sparse

        n = self._model.n
        matrix_rows = []
        noise_rows = []
        for errors, noises in terms.values():
            blocks = {n * self._place[name]: balanced(block, self._scales) for name, block in errors.items()}
            zero = min(map(negligible, blocks.values()))
            matrix_rows.append(_block_row(blocks, (n, n * len(terms)), zero))
            blocks = {
                int(self._first_noise[self._place[name]]): -block @ self._roots[name] / self._scales[:, None]
                for name, block in noises.items()
            }
            noise_rows.append(_block_row(blocks, (n, int(self._first_noise[-1])), 0.0))
        return _SparseMap(sparse.vstack(matrix_rows, format="csr"), sparse.vstack(noise_rows, format="csr"))

    def _for_every_agent(self, columns: Array) -> Any:
        """A sparse map from the first n noises, by which every agent's error moves alike."""
        from scipy import sparse

        shape = (self._model.n, int(self._first_noise[-1]))
        row = _block_row({0: columns / self._scales[:, None]}, shape, 0.0)
        return sparse.vstack([row] * len(self._names), format="csr")

    def _totals(self, variances: Array) -> Array:
        return variances.reshape(len(self._names), -1) @ self._scales**2

    def _per_agent(self, variances: Array) -> dict[str, Array]:
        rows = variances.reshape(len(self._names), -1) * self._scales**2
        return {name: np.diag(row) for name, row in zip(self._names, rows, strict=True)}


def _block_row(blocks: Mapping[int, Array], shape: tuple[int, int], zero: float) -> Any:
    """Blocks side by side, each from the column that is its key, without their entries up to `zero`."""
    from scipy import sparse

    joined = np.hstack([np.zeros((shape[0], 0)), *blocks.values()])
    places = [first + column for first, block in blocks.items() for column in range(block.shape[1])]
    rows, columns = np.nonzero(~(np.abs(joined) <= zero))
    indices = rows.astype(np.int32), np.array(places, np.int32)[columns]
    return sparse.csr_array((joined[rows, columns], indices), shape)


def _applied(linear: _SparseMap | None, errors: Array, noise: Array) -> Array:
    assert linear is not None
    return linear.matrix @ errors + linear.noise @ noise


def _own_noise(readouts: list[_SparseMap | None], F: Any) -> Array:
    """What each readout's variances get from the noise of its own step."""
    return np.array(
        [
            np.zeros(F.shape[0]) if readout is None else readout.noise.power(2).sum(axis=1)
            for readout in readouts
        ]
    )


def _summed_squares(F: Any, response: Array, readouts: list[_SparseMap | None]) -> Array:
    """For each readout, or for the errors themselves, Σ_k of the squares in each row of F^k `response`."""
    sums = np.zeros((len(readouts), len(response)))
    first = float(np.vdot(response, response))
    size = first
    total = first
    for _ in range(1_000_000):
        if size <= _TAIL * total:
            return sums
        if not size < 1e24 * first:
            break
        for row, readout in zip(sums, readouts, strict=True):
            seen = response if readout is None else readout.matrix @ response
            row += np.einsum("ij,ij->i", seen, seen)
        response = F @ response
        size = float(np.vdot(response, response))
        total += size
    raise undone_by_rounding(F)
