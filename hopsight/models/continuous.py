"""A user's f that gives dx/dt, taken over one period with the input held.

LSODA integrates the state, and turns to an implicit method where the plant is stiff. Along that path, with
J(t) = ∂f/∂x, the Jacobian and the noise of the step follow

    F' = J F        Q' = J Q + Q J' + the noise's intensity.

Over a piece of the period in which J changes little, these are two matrix exponentials of weighted means of J
at its ends and its middle. That is of fourth order, and exact for a linear plant however stiff.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from functools import cache

import numpy as np
from scipy.integrate import ODEintWarning, odeint
from scipy.linalg import expm

from ..maths.linalg import root, spectral_radius
from ..maths.sampling import noise_covariance
from ..util.arrays import Array
from .dynamics import Dynamics, Transition
from .user_function import UserFunction

_TOLERANCE = 1e-10  # of a state's size
_MOST_STEPS = 500  # of LSODA, between two points of the path
_POINTS = 32  # of the path, after the first. A piece spans at least two
_LITTLE_CHANGE = 0.05  # of J over a piece, times its length
_NO_CHANGE = 1e-8  # of J itself, which is what its differences leave uncertain
_FIXED_STEPS = 4  # between two points of the path, where f has a jump
_AGREEMENT = 0.02  # of two paths by fixed steps, as a share of how far a step of f could go


class ContinuousDynamics(Dynamics):
    """`intensity` is that of the process noise."""

    def __init__(self, f: UserFunction, intensity: Array, period: float) -> None:
        self._f = f
        self._intensity = intensity
        self._period = period
        self._times = np.linspace(0.0, period, _POINTS + 1)
        self._noise_size = np.sqrt(intensity.diagonal().clip(min=0) * period)

    def predict(self, x: Array, u: Array) -> Array:
        if x.ndim == 1:
            return self._path(x, u)[-1]
        inputs = np.broadcast_to(u, (len(u), x.shape[1]))
        return np.column_stack([self._path(*column)[-1] for column in zip(x.T, inputs.T, strict=True)])

    def linearise(self, x: Array, u: Array, std: Array | None = None) -> Transition:
        path = self._path(x, u)
        spread = None if std is None else std + self._noise_size

        @cache
        def jacobian(point: int) -> Array:
            return self._f.linearise_centrally(path[point], u, spread, ())[1]

        F = np.eye(len(x))
        Q = np.zeros_like(F)
        with np.errstate(all="ignore"):
            for J, seconds in self._pieces(jacobian, 0, _POINTS):
                onward = expm(J * seconds)
                F = onward @ F
                Q = onward @ Q @ onward.T + noise_covariance(J, self._intensity, seconds)
        if not (np.isfinite(F).all() and np.isfinite(Q).all()):
            raise self._f.failure(f"in {self._f.code.place_of_result()}, overflows within one period", x, u)
        return Transition(path[-1], F, root(Q))

    def _pieces(
        self, jacobian: Callable[[int], Array], first: int, last: int
    ) -> Iterator[tuple[Array, float]]:
        """Constant Jacobians that stand for the true one between two points, each with its duration."""
        middle = (first + last) // 2
        start, centre, end = jacobian(first), jacobian(middle), jacobian(last)
        seconds = self._period * (last - first) / _POINTS
        change = np.abs(centre - start) + np.abs(end - centre)
        if (change <= _NO_CHANGE * np.abs(centre)).all():
            yield centre, seconds
        elif spectral_radius(change) * seconds < _LITTLE_CHANGE:
            yield (3 * start + 4 * centre - end) / 6, seconds / 2
            yield (3 * end + 4 * centre - start) / 6, seconds / 2
        elif last - first > 2:
            yield from self._pieces(jacobian, first, middle)
            yield from self._pieces(jacobian, middle, last)
        else:
            yield centre, seconds  # a negative weight could turn a fast mode that decays into one that grows

    @np.errstate(all="ignore")
    def _path(self, x: Array, u: Array) -> Array:
        """The state at each of the times."""
        at = self._f.at
        sizes = np.abs(x) + self._noise_size + np.minimum(np.abs(at(x, u)) * self._period, np.abs(x).max())
        sizes[sizes == 0] = sizes.max() or 1.0
        with warnings.catch_warnings():
            warnings.simplefilter("error", ODEintWarning)
            try:
                path: Array = odeint(
                    lambda state, _: at(state, u),
                    x,
                    self._times,
                    rtol=_TOLERANCE,
                    atol=_TOLERANCE * sizes,
                    mxstep=_MOST_STEPS,
                )
            except ODEintWarning:
                return self._path_over_jumps(x, u)
        return path

    def _path_over_jumps(self, x: Array, u: Array) -> Array:
        """Where f jumps to and fro, as with dry friction, no step is short enough for LSODA."""
        coarse, fine = (self._by_fixed_steps(x, u, steps) for steps in (_FIXED_STEPS, 2 * _FIXED_STEPS))
        reach = np.abs([self._f.at(state, u) for state in (x, coarse[1], fine[1])]).max() * self._period
        if not np.abs(fine - coarse).max() <= _AGREEMENT * min(reach, np.abs(x).max() + 1):
            problem = "cannot be integrated over one period: it grows without bound, or is stiff and jumps"
            raise self._f.failure(f"in {self._f.code.place_of_result()}, {problem}", x, u)
        return fine

    def _by_fixed_steps(self, x: Array, u: Array, steps: int) -> Array:
        """By the classical Runge-Kutta method."""
        at = self._f.at
        length = self._period / (_POINTS * steps)
        path = [x]
        for _ in range(_POINTS * steps):
            first = at(x, u)
            second = at(x + length / 2 * first, u)
            third = at(x + length / 2 * second, u)
            fourth = at(x + length * third, u)
            x = x + length / 6 * (first + 2 * second + 2 * third + fourth)
            path.append(x)
        return np.array(path[::steps])
