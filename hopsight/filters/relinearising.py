"""Updates by sensors that curve within the error of the estimate.

There a plain extended filter becomes sure of a wrong place. Two rules prevent that, and neither acts on a
track that has settled:

1. If the step's readings single out one state, the update is linearised there.
2. Otherwise the error of the linearisation counts as noise. For each row l of the root of P, let
   c = (h(x + √3 l) + h(x − √3 l)) / 2 − h(x). Where e = 2 Σ c² is more than R, the update takes R + e.
"""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..models.nonlinear.range_bearing import Range
from ..models.sensor import OutputFunction
from ..models.user_function import FunctionFailed
from ..util.arrays import Array
from .gate import spreads
from .square_root import correct

_REACH = 3**0.5  # standard deviations
_WEIGHT = 2.0
FAR_WIDER = 3.0
_MOST_ITERATIONS = 25
_MOST_HALVINGS = 8
LOOK_EVERY = 101  # steps. A prime, so that slow sensors get their turn
_SETTLED = 0.05  # a move, in standard deviations of the result
_OTHER_STARTS = 2  # directions, each tried both ways
_CLEARLY_WORSE = 16.0  # in the sum of squares
_ELSEWHERE = 3.0  # standard deviations


class Linearised(NamedTuple):
    """A step's readings as a linear update of the prior `x`, whose covariance is U'U."""

    x: Array
    U: Array
    innovation: Array
    H: Array
    noise: Array  # the standard deviation of each output's
    is_curved: bool = False  # whether a rule has acted, so that the next update needs a look too


class _Solution(NamedTuple):
    """The state x + U' `offset`, with the outputs linearised there."""

    offset: Array
    residual: Array
    H: Array
    cost: float


def reviewed(
    outputs: OutputFunction, y: Array, u: Array, plain: Linearised, is_wide: bool, step: int
) -> Linearised:
    """A user's function is dear, so it is looked at only now and then, or if the covariance may be wide."""
    is_due = bool(outputs.picks) and (
        is_wide or step % LOOK_EVERY == 0 or (spreads(plain.U, plain.H) > FAR_WIDER * plain.noise).any()
    )
    return allowing_for_curvature(outputs, y, u, plain) if outputs.nonlinear or is_due else plain


def allowing_for_curvature(outputs: OutputFunction, y: Array, u: Array, plain: Linearised) -> Linearised:
    """`plain` is linearised at the prior. It is returned itself if that is good enough."""
    # A user's function need not be defined as far from the estimate as this looks.
    with suppress(FunctionFailed, np.linalg.LinAlgError), np.errstate(all="ignore"):
        if not _excess_variance(outputs, plain.x, plain.U, u, plain.noise).any():
            return plain
        if _turns_out_right(outputs, y, u, plain):
            return plain
        plain = _within_reach(outputs, y, u, plain)
        with suppress(FunctionFailed):
            if (found := _Search(outputs, y, u, plain).only_solution()) is not None:
                innovation = found.residual + found.H @ (plain.U.T @ found.offset)
                return plain._replace(innovation=innovation, H=found.H, is_curved=True)
        excess = _excess_variance(outputs, plain.x, plain.U, u, plain.noise)
        return plain._replace(noise=np.sqrt(plain.noise**2 + excess), is_curved=True)
    return plain


def _excess_variance(outputs: OutputFunction, x: Array, U: Array, u: Array, noise: Array) -> Array:
    """e for each output, or 0 where it is within the noise."""
    points = x[:, None] + _REACH * np.concatenate([np.zeros((1, len(x))), U, -U]).T
    values = outputs.expect(points, np.repeat(u[:, None], points.shape[1], axis=1))
    changes = outputs.difference(values[:, 1:], values[:, :1])
    bends = (changes[:, : len(U)] + changes[:, len(U) :]) / 2
    excess = _WEIGHT * np.nansum(bends * bends, axis=1)
    return np.where(excess > noise * noise, excess, 0.0)


def _turns_out_right(outputs: OutputFunction, y: Array, u: Array, plain: Linearised) -> bool:
    """Whether the linearisation holds, within the noise, wherever the plain update leaves the state."""
    x, U, innovation, H, noise, _ = plain
    left, gain = correct(U, H / noise[:, None])
    moves = (gain @ (innovation / noise))[:, None] + _REACH * np.concatenate([left, -left]).T
    try:
        values = outputs.expect(x[:, None] + moves, np.repeat(u[:, None], moves.shape[1], axis=1))
    except FunctionFailed:
        return False
    errors = outputs.difference(y[:, None], values) - (innovation[:, None] - H @ moves)
    return bool((np.abs(errors) <= noise[:, None]).all())


def _within_reach(outputs: OutputFunction, y: Array, u: Array, plain: Linearised) -> Linearised:
    """A distance says at least that the position is near its anchor. A far wider prior takes that in."""
    x, U = plain.x, plain.U
    for row, output in outputs.nonlinear.items():
        if not isinstance(output, Range):
            continue
        states = list(output.states)
        radius = (abs(y[row] - output.offset) + 3 * plain.noise[row]) / output.scale
        if np.linalg.norm(U[:, states]) > FAR_WIDER * radius:
            U, gain = correct(U, np.eye(len(x))[states] / radius)
            x = x + gain @ ((output.anchor[: len(states)] - x[states]) / radius)
    if U is plain.U:
        return plain
    expected, H = outputs.linearise(x, u, np.linalg.norm(U, axis=0))
    return Linearised(x, U, outputs.difference(y, expected), H, plain.noise)


class _Search:
    """Gauss and Newton's search for the likeliest state, given the prior and one step's readings."""

    def __init__(self, outputs: OutputFunction, y: Array, u: Array, plain: Linearised) -> None:
        self._outputs = outputs
        self._y = y
        self._u = u
        self._plain = plain
        self._std = np.linalg.norm(plain.U, axis=0)

    def only_solution(self) -> _Solution | None:
        """None if it fits badly, leaves an error within which the sensors still curve, or has a rival."""
        U, noise = self._plain.U, self._plain.noise
        first = self._from(np.zeros(len(U)))
        if first is None or not self._is_sharp(first):
            return None
        directions = np.linalg.svd(self._slopes(first))[2][:_OTHER_STARTS]
        others = (self._from(sign * _REACH * direction) for direction in directions for sign in (1, -1))
        best, *rivals = sorted(filter(None, [first, *others]), key=lambda solution: solution.cost)
        if best.cost > len(noise) + _CLEARLY_WORSE or not self._is_sharp(best):
            return None
        for rival in rivals:
            if rival.cost < best.cost + _CLEARLY_WORSE and self._apart(best, rival) > _ELSEWHERE:
                return None
        return best

    def _from(self, offset: Array) -> _Solution | None:
        """None if it does not settle."""
        solution = self._at(offset)
        for _ in range(_MOST_ITERATIONS):
            if not np.isfinite(solution.cost):
                return None
            system = np.concatenate([self._slopes(solution), np.eye(len(offset))])
            wanted = np.concatenate([solution.residual / self._plain.noise, -solution.offset])
            move = np.linalg.lstsq(system, wanted, rcond=None)[0]
            if np.linalg.norm(system @ move) < _SETTLED:
                return solution
            tries = (self._at(solution.offset + move / 2**halving) for halving in range(_MOST_HALVINGS))
            if (better := next((one for one in tries if one.cost < solution.cost), None)) is None:
                return None
            solution = better
        return None

    def _at(self, offset: Array) -> _Solution:
        plain = self._plain
        expected, H = self._outputs.linearise(plain.x + plain.U.T @ offset, self._u, self._std)
        residual = self._outputs.difference(self._y, expected)
        return _Solution(offset, residual, H, float(offset @ offset + np.sum((residual / plain.noise) ** 2)))

    def _slopes(self, solution: _Solution) -> Array:
        """Of the whitened outputs, by the offset."""
        return np.asarray(solution.H @ self._plain.U.T / self._plain.noise[:, None])

    def _is_sharp(self, solution: _Solution) -> bool:
        plain = self._plain
        left, _ = correct(plain.U, solution.H / plain.noise[:, None])
        x = plain.x + plain.U.T @ solution.offset
        return not _excess_variance(self._outputs, x, left, self._u, plain.noise).any()

    def _apart(self, one: _Solution, other: _Solution) -> float:
        move = other.offset - one.offset
        return float(np.hypot(np.linalg.norm(self._slopes(one) @ move), np.linalg.norm(move)))
