"""The extended Kalman filter on readings that are all at hand, in square-root form.

All readings of a step make one update, which is linearised at the step's prior. The dynamics are linearised
at the corrected estimate. For a linear model it is the plain filter.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ...filters.relinearising import Linearised, reviewed
from ...maths.linalg import root
from ...models.model import Model
from ...models.sensor import OutputFunction
from ...models.user_function import FunctionFailed
from ...util.arrays import Array

_NOTHING = np.zeros(0)


class State(NamedTuple):
    """An estimate, and the root of its covariance. Its error is root' a, for a standard normal a."""

    x: Array
    root: Array
    is_wide: bool = True  # until an update has found that no sensor curves within it

    @property
    def std(self) -> Array:
        return np.sqrt(np.einsum("ij,ij->j", self.root, self.root))


class Innovation(NamedTuple):
    """Of the outputs `rows`, which have a reading in one step."""

    rows: np.ndarray
    H: Array
    values: Array
    distances: Array  # each value over its own standard deviation
    white: Array  # all together, made independent and standard
    deviations: Array  # their product is the root of the determinant of their covariance


class Link(NamedTuple):
    """The a of one step, from that of the next: a = shift + onward' a⁺ + rest' c, with c standard normal."""

    shift: Array
    onward: Array
    rest: Array


class FilterStep(NamedTuple):
    """One step, from its prior to the next step's."""

    prior: State
    innovation: Innovation
    corrected: State
    F: Array
    noise_root: Array
    following: State
    link: Link | None


class ExtendedFilter:
    """`outputs` and `R` are those of all sensors.

    With `linked`, it is for the smoother: each step has its link, and allows for curvature as an agent does.
    """

    def __init__(
        self,
        model: Model,
        outputs: OutputFunction,
        R: Array,
        gate: float | None = None,
        parameters: Mapping[str, float] | None = None,
        linked: bool = False,
    ) -> None:
        self._dynamics = model.dynamics_with(parameters or {})
        self._outputs = outputs.with_parameters(parameters or {})
        self._R = R
        self._gate = gate
        self._noise_root = root(model.Q)
        self._n = n = model.n
        self._carried = np.eye(n, n if linked else 0)  # columns that go through each rotation
        self._upper = np.triu(np.ones((n, n)))
        self._select = lru_cache(maxsize=256)(self._selection)

    def run(self, state: State, y: Array, u: Array, first: int = 0) -> Iterator[FilterStep]:
        """Over the rows of y and u, of which the first is that of step `first`. NaN in y is a gap."""
        for index, present in enumerate(~np.isnan(y)):
            try:
                step = self._step(first + index, state, present.nonzero()[0], y[index], u[index])
            except FunctionFailed as failure:
                raise failure.in_step(first + index) from failure.__cause__
            yield step
            state = step.following

    def _step(self, step: int, prior: State, rows: np.ndarray, y: Array, u: Array) -> FilterStep:
        n = self._n
        innovation, corrected, shift, carried = self._correct(step, prior, rows, y, u)
        x, F, noise_root = self._dynamics.linearise(corrected.x, u, corrected.std)
        noise_root = self._noise_root if noise_root is None else noise_root
        array = np.zeros((2 * n, n + carried.shape[1]), order="F")
        array[:n, :n] = corrected.root.dot(F.T)
        array[:n, n:] = carried
        array[n:, :n] = noise_root
        triangle = lapack.dgeqrf(array, overwrite_a=True)[0]
        link = Link(shift, triangle[:n, n:].copy(), triangle[n:, n:] * self._upper) if carried.size else None
        following = State(x, triangle[:n, :n] * self._upper, corrected.is_wide)
        return FilterStep(prior, innovation, corrected, F, noise_root, following, link)

    def _correct(
        self, step: int, prior: State, rows: np.ndarray, y: Array, u: Array
    ) -> tuple[Innovation, State, Array, Array]:
        """It also gives the prior's a as shift + carried' a⁺, with a⁺ that of the corrected estimate."""
        n = self._n
        p = len(rows)
        if not p:
            nothing = Innovation(rows, np.zeros((0, n)), _NOTHING, _NOTHING, _NOTHING, _NOTHING)
            return nothing, prior, np.zeros(n), self._carried
        outputs, R, noise_root = self._select(rows.tobytes())
        expected, H = outputs.linearise(prior.x, u, prior.std)
        if outputs.picks and (unseen := np.isnan(expected)).any():
            return self._correct(step, prior, rows[~unseen], y, u)
        values = outputs.difference(y.take(rows), expected)
        shift = np.zeros(self._carried.shape[1])
        carried = self._carried
        is_wide = False
        if carried.size and not outputs.is_linear:
            plain = Linearised(prior.x, prior.root, values, H, np.sqrt(R.diagonal()))
            x, U, values, H, noise, is_wide = reviewed(outputs, y.take(rows), u, plain, prior.is_wide, step)
            if noise is not plain.noise:
                R = R + np.diag(np.maximum(noise**2 - R.diagonal(), 0.0))
                noise_root = np.linalg.cholesky(R).T
            if U is not prior.root:  # a range has narrowed the prior itself
                moved = np.linalg.lstsq(prior.root.T, np.vstack([x - prior.x, U]).T, rcond=None)[0].T
                shift, carried = moved[0], moved[1:]
                prior = State(x, U)
        mapped = prior.root.dot(H.T)
        variances = np.einsum("ij,ij->j", mapped, mapped) + R.diagonal()
        distances = values / np.sqrt(variances)
        if self._gate is not None and np.abs(distances).max() > self._gate:
            excess = np.maximum(np.square(values / self._gate) - variances, 0.0)
            noise_root = np.linalg.cholesky(R + np.diag(excess)).T
        array = np.zeros((n + p, p + n + self._carried.shape[1]), order="F")
        array[:n, :p] = mapped
        array[:n, p : p + n] = prior.root
        array[:n, p + n :] = carried
        array[n:, :p] = noise_root
        triangle = lapack.dgeqrf(array, overwrite_a=True)[0]
        white = lapack.dtrtrs(triangle[:p, :p], values, trans=1)[0]
        moved = white.dot(triangle[:p, p:])
        pivots = triangle.diagonal()[:p]
        innovation = Innovation(rows, H, values, distances, white * np.sign(pivots), np.abs(pivots))
        corrected = State(prior.x + moved[:n], triangle[p:, p : p + n] * self._upper, is_wide)
        return innovation, corrected, shift + moved[n:], triangle[p:, p + n :]

    def _selection(self, packed_rows: bytes) -> tuple[OutputFunction, Array, Array]:
        rows = np.frombuffer(packed_rows, np.intp)
        R = self._R.take(rows, axis=0).take(rows, axis=1)
        return self._outputs.select(rows), R, np.asarray(np.linalg.cholesky(R).T)
