"""The log-likelihood of a linear model's readings, and its gradient with respect to Q and R.

It is the Kalman filter's,

    −½ Σ (ln det 2πS(k) + ν(k)' S(k)⁻¹ ν(k)),

with ν the innovations of all sensors and S their covariance. A loop over the steps would be slow in Python,
so the filter takes a block of steps at once. With x the state at the block's start and w its process noise,

    (the block's readings, the state after it) = Z x + E w + the sensors' noise.

A pass backwards, as in a smoother, then gives the whole gradient at about the cost of one more filter.

The first state is x0 + U' b, with U the root of P0 and b standard normal. The filter starts with no
uncertainty, carries one more column of means for each entry of b, and solves for b at the end. So a P0 of
any width costs no precision.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ...util.arrays import Array

_BLOCK_READINGS = 48  # more would make the matrices cost more than Python's loop does
_BLOCK_GROWTH = 100.0  # by which an unstable plant may grow within a block


class LinearProblem(NamedTuple):
    """x(k+1) = A x(k) + drive[k] + w(k) and y[k] = C x(k) + v(k), with NaN in y for a gap.

    With `mixing`, the outputs change from step to step: y[k] = mixing[k] C x(k) + v(k).
    """

    A: Array
    C: Array
    drive: Array
    y: Array
    x0: Array
    prior_root: Array
    mixing: Array | None = None


class Evaluation(NamedTuple):
    """The log-likelihood, and the mean square of the innovations, which are normalised together."""

    value: float
    mean_square: float


class Gradient(NamedTuple):
    """The log-likelihood, and its derivatives by the entries of Q and of R."""

    value: float
    Q: Array
    R: Array


class _Block(NamedTuple):
    """What the backward pass needs of a block. Whitened things are multiplied by the inverse root of S."""

    whitened_innovations: Array
    weighted_innovations: Array  # S⁻¹ ν
    whitened_outputs: Array
    gain: Array
    error_map: Array


class _Filtered(NamedTuple):
    evaluation: Evaluation
    blocks: list[_Block]
    posterior: Array  # combines the columns of means: into the likeliest, and then the roots of its doubt


class Likelihood:
    """The likelihood of one problem's readings, for any Q and R. Raises LinAlgError where it has none."""

    def __init__(self, problem: LinearProblem) -> None:
        self._problem = problem
        self._n = len(problem.A)
        self._p = problem.y.shape[1]
        self._length = _block_length(problem.A, max(self._p, len(problem.C)))
        self._rows = self._length * self._p
        self._Z, self._E = _lifted(problem.A, problem.C, self._length)
        y = self._in_blocks(problem.y, np.nan).reshape(-1, self._rows)
        self._gaps = np.isnan(y)
        self._y = np.where(self._gaps, 0.0, y)
        self._has_gaps = np.asarray(self._gaps.any(axis=1))
        self._forced = self._in_blocks(problem.drive, 0.0).reshape(len(y), -1) @ self._E.T
        self._mixing = None if problem.mixing is None else self._in_blocks(problem.mixing, 0.0)
        self.count = int(np.sum(~self._gaps))

    def value(self, Q: Array, R: Array) -> Evaluation:
        return self._filter(Q, R, None).evaluation

    def gradient(self, Q: Array, R: Array, determinant_only: bool = False) -> Gradient:
        """With `determinant_only`, the gradient leaves out the term that depends on the readings' values."""
        n = self._n
        rows = self._rows
        sums = _Sums(len(self._Z), rows)
        filtered = self._filter(Q, R, sums)
        columns = filtered.posterior[:, 1:] if determinant_only else filtered.posterior
        # The derivatives of the later blocks' log-likelihood by the state: the first, and minus the second.
        slope = np.zeros((n, columns.shape[1]))
        curvature = np.zeros((n, n))
        correction = np.eye(n, rows + n, rows)
        for index, block in reversed(list(enumerate(filtered.blocks))):
            correction[:, :rows] = -block.gain
            joint_slope = correction.T @ slope
            joint_slope[:rows] += block.weighted_innovations @ columns
            sums.add(joint_slope @ joint_slope.T - correction.T @ (curvature @ correction), self._map(index))
            seen = block.whitened_outputs
            slope = seen.T @ (block.whitened_innovations @ columns) + block.error_map.T @ slope
            curvature = seen.T @ seen + block.error_map.T @ curvature @ block.error_map
        by_step = self._E.reshape(len(self._E), self._length, n)
        weighted = (sums.of_process @ self._E).reshape(by_step.shape)
        of_sensors = sums.of_sensors.reshape(self._length, self._p, self._length, self._p)
        return Gradient(
            filtered.evaluation.value,
            0.5 * by_step.reshape(-1, n).T @ weighted.reshape(-1, n),
            0.5 * np.einsum("kikj->ij", of_sensors),
        )

    def _filter(self, Q: Array, R: Array, sums: _Sums | None) -> _Filtered:
        n = self._n
        rows = self._rows
        process = (self._E.reshape(-1, n) @ Q).reshape(self._E.shape) @ self._E.T
        sensors = np.kron(np.eye(self._length), R)
        means = np.column_stack([self._problem.x0, self._problem.prior_root.T])
        P = np.zeros((n, n))
        precision = np.zeros((rows + n, rows + n))
        diagonals = np.empty((len(self._y), rows))
        innovations = np.empty((len(self._y), rows, means.shape[1]))
        blocks = []
        for index, y in enumerate(self._y):
            Z = self._Z
            covariance = Z @ P @ Z.T + process
            expected = Z @ means
            expected[:, 0] += self._forced[index]
            if (mapping := self._map(index)) is not None:
                Z = mapping @ Z
                covariance = mapping @ covariance @ mapping.T
                expected = mapping @ expected
            covariance[:rows, :rows] += sensors
            if self._has_gaps[index]:
                # A gap stands in as a reading of 0, with a variance of 1, that has to do with nothing.
                gaps = np.flatnonzero(self._gaps[index])
                covariance[gaps] = 0.0
                covariance[:, gaps] = 0.0
                covariance[gaps, gaps] = 1.0
                expected[gaps] = 0.0
            whitener = _inverse_root(covariance[:rows, :rows])
            diagonals[index] = whitener.diagonal()
            expected[:rows, 0] -= y
            whitened = innovations[index] = -(whitener @ expected[:rows])
            cross = whitener @ covariance[:rows, rows:]
            means = expected[rows:] + cross.T @ whitened
            P = covariance[rows:, rows:] - cross.T @ cross
            P = (P + P.T) / 2
            if sums is not None:
                whitener[self._gaps[index]] = 0.0
                precision[:rows, :rows] = whitener.T @ whitener
                sums.add(-precision, mapping)
                seen = whitener @ Z[:rows]
                error_map = Z[rows:] - cross.T @ seen
                blocks.append(_Block(whitened, whitener.T @ whitened, seen, cross.T @ whitener, error_map))
        return self._with_first_state(innovations.reshape(-1, means.shape[1]), diagonals, blocks)

    def _with_first_state(self, innovations: Array, diagonals: Array, blocks: list[_Block]) -> _Filtered:
        """Least squares for b, whose columns of innovations follow that of x0."""
        size = innovations.shape[1] - 1
        system = np.vstack([np.roll(innovations, -1, axis=1), np.eye(size, size + 1)])
        if not np.isfinite(system).all():
            raise np.linalg.LinAlgError("the filter has overflowed")
        triangle = np.asarray(np.linalg.qr(system, mode="r"))
        doubt = np.linalg.inv(triangle[:size, :size])
        posterior = np.eye(size + 1)
        posterior[1:, 0] = -doubt @ triangle[:size, size]
        posterior[1:, 1:] = doubt
        squares = float(triangle[size, size]) ** 2
        determinants = 2 * (np.log(np.abs(triangle.diagonal()[:size])).sum() - np.log(diagonals).sum())
        value = -0.5 * (self.count * math.log(2 * math.pi) + float(determinants) + squares)
        return _Filtered(Evaluation(value, squares / self.count), blocks, posterior)

    def _map(self, index: int) -> Array | None:
        """From the rows of Z to this block's readings and last state, if the outputs change."""
        if self._mixing is None:
            return None
        n = self._n
        steps = np.arange(self._length)
        diagonal = np.zeros((self._length, self._p, self._length, len(self._problem.C)))
        diagonal[steps, :, steps] = self._mixing[index]
        mapping = np.zeros((self._rows + n, len(self._Z)))
        mapping[: self._rows, :-n] = diagonal.reshape(self._rows, -1)
        mapping[self._rows :, -n:] = np.eye(n)
        return mapping

    def _in_blocks(self, by_step: Array, filler: float) -> Array:
        padding = np.full((-len(by_step) % self._length, *by_step.shape[1:]), filler)
        return np.concatenate([by_step, padding]).reshape(-1, self._length, *by_step.shape[1:])


class _Sums:
    """Twice the derivative by the covariance of a block's noise, summed over the blocks."""

    def __init__(self, size: int, rows: int) -> None:
        self.of_process = np.zeros((size, size))
        self.of_sensors = np.zeros((rows, rows))

    def add(self, derivative: Array, mapping: Array | None) -> None:
        rows = len(self.of_sensors)
        self.of_sensors += derivative[:rows, :rows]
        self.of_process += derivative if mapping is None else mapping.T @ derivative @ mapping


def _block_length(A: Array, outputs: int) -> int:
    length = max(_BLOCK_READINGS // outputs, 1)
    growth = float(np.abs(np.linalg.eigvals(A)).max())
    if growth > 1:
        length = min(length, int(math.log(_BLOCK_GROWTH) / math.log(growth)))
    return max(length, 1)


def _lifted(A: Array, C: Array, length: int) -> tuple[Array, Array]:
    """Z and E. What w(k) does to the later steps is what x does to the first ones."""
    n = len(A)
    p = len(C)
    powers = [np.eye(n)]
    for _ in range(length):
        powers.append(A @ powers[-1])
    outputs = np.vstack([C @ power for power in powers[:-1]])
    E = np.zeros((length * p + n, length, n))
    for step in range(length):
        later = length - 1 - step
        E[(step + 1) * p : length * p, step] = outputs[: later * p]
        E[length * p :, step] = powers[later]
    return np.vstack([outputs, powers[-1]]), E.reshape(len(E), -1)


def _inverse_root(S: Array) -> Array:
    """The lower triangle W with W S W' = I."""
    root, failed = lapack.dpotrf(S, lower=1)
    if failed:
        raise np.linalg.LinAlgError("the innovations' covariance is not positive")
    inverse: Array = lapack.dtrtri(root, lower=1, overwrite_c=1)[0]
    return inverse
