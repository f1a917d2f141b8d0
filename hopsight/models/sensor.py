"""What a sensor reads in a given state. Everything that predicts or judges a reading asks this."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ..util.arrays import Array
from .angles import FULL_TURN, short_way
from .nonlinear.output import NonlinearOutput
from .user_function import UserFunction


class Pick(NamedTuple):
    """An output that is one entry of what a user's function gives."""

    h: UserFunction
    entry: int


class _Call(NamedTuple):
    """The outputs that one call of a user's function gives."""

    h: UserFunction
    rows: np.ndarray
    entries: np.ndarray
    angles: list[int]  # among the function's entries


@dataclass(frozen=True, eq=False)
class OutputFunction:
    """y = h(x, u), with no noise and no offsets. `u` is the input less its operating point.

    An output is its row of C x + D u, unless `nonlinear` or `picks` has one for that row. Such a row of C
    holds the gradient at observer.x0, for the figures that are worked out before a run.
    """

    C: Array
    nonlinear: Mapping[int, NonlinearOutput] = field(default_factory=dict, kw_only=True)
    picks: Mapping[int, Pick] = field(default_factory=dict, kw_only=True)
    angles: frozenset[int] = field(default=frozenset(), kw_only=True)  # rows in radians, beyond `nonlinear`
    D: Array | None = field(default=None, kw_only=True)  # for the inputs that agents measure

    @property
    def p(self) -> int:
        return self.C.shape[0]

    @property
    def is_linear(self) -> bool:
        """Whether every innovation is y − C x."""
        return not (self.nonlinear or self.picks or self.angles) and self.D is None

    @property
    def is_sparse(self) -> bool:
        """Whether it is like a camera, whose outputs come and go as a matter of course."""
        return len(self.picks) > 1

    @property
    def linear_rows(self) -> list[int]:
        return [row for row in range(self.p) if row not in self.nonlinear and row not in self.picks]

    def expect(self, x: Array, u: Array) -> Array:
        """h, for a vector or for each column of x and u. An output that is out of view is NaN."""
        outputs = self._without_calls(x, u)
        for h, rows, entries, _ in self._calls:
            outputs[rows] = h.of_columns(x, u)[entries]
        return outputs

    def linearise(self, x: Array, u: Array, std: Array | None = None) -> tuple[Array, Array]:
        """h and ∂h/∂x at the vectors x and u. `std` is that of the error of x, and scales differences."""
        if len(self.picks) == len(self.C) and len(self._calls) == 1:  # the usual case, which needs no sorting
            h, _, entries, angles = self._calls[0]
            values, jacobian = h.linearise(x, u, std, angles)
            return values.take(entries), jacobian.take(entries, axis=0)
        outputs = self._without_calls(x, u)
        if not (self.nonlinear or self.picks):
            return outputs, self.C
        H = self.C.copy()
        for row, output in self.nonlinear.items():
            H[row] = output.gradient(x, u)
        for h, rows, entries, angles in self._calls:
            values, jacobian = h.linearise(x, u, std, angles)
            outputs[rows] = values.take(entries)
            H[rows] = jacobian.take(entries, axis=0)
        return outputs, H

    def jacobian(self, x: Array, u: Array) -> Array:
        """∂h/∂x at the vectors x and u."""
        return self.linearise(x, u)[1] if self.nonlinear or self.picks else self.C

    def wrapped(self, outputs: Array) -> Array:
        """These outputs, a row for each, with the angles among them brought within half a turn in place."""
        for full_turn, rows in self._turns.items():
            outputs[rows] = short_way(outputs[rows], full_turn)
        return outputs

    def difference(self, y: Array, expected: Array) -> Array:
        """The innovation of the readings y, with a row per output. Angles differ the short way round."""
        return self.wrapped(y - expected)

    def select(self, rows: np.ndarray) -> OutputFunction:
        """Only these outputs."""
        C = self.C.take(rows, axis=0)
        if self.is_linear:
            return OutputFunction(C)
        chosen = list(enumerate(rows.tolist()))
        return OutputFunction(
            C,
            nonlinear={index: self.nonlinear[row] for index, row in chosen if row in self.nonlinear},
            picks={index: self.picks[row] for index, row in chosen if row in self.picks},
            angles=frozenset(index for index, row in chosen if row in self.angles),
            D=None if self.D is None else self.D.take(rows, axis=0),
        )

    def with_parameters(self, values: Mapping[str, float]) -> Self:
        """With other values for some of plant.parameters."""
        changed = {call.h: call.h.with_plant_parameters(values) for call in self._calls}
        return replace(self, picks={row: Pick(changed[h], entry) for row, (h, entry) in self.picks.items()})

    def _without_calls(self, x: Array, u: Array) -> Array:
        outputs: Array = self.C.dot(x)
        if self.D is not None:
            outputs += self.D.dot(u)
        for row, output in self.nonlinear.items():
            outputs[row] = output.expect(x, u)
        return outputs

    @cached_property
    def _calls(self) -> list[_Call]:
        groups: dict[UserFunction, dict[int, int]] = {}
        for row, (h, entry) in self.picks.items():
            groups.setdefault(h, {})[row] = entry
        return [
            _Call(
                h,
                np.array(list(entries)),
                np.array(list(entries.values())),
                [entry for row, entry in entries.items() if row in self.angles],
            )
            for h, entries in groups.items()
        ]

    @cached_property
    def _turns(self) -> dict[float, np.ndarray]:
        """The rows that are angles, by the size of a full turn in their unit."""
        turns = dict.fromkeys(self.angles, FULL_TURN)
        turns |= {row: output.full_turn for row, output in self.nonlinear.items() if output.is_angle}
        return {size: np.array([row for row in turns if turns[row] == size]) for size in set(turns.values())}


@dataclass(frozen=True, eq=False)
class Sensor(OutputFunction):
    """y(k) = h(x(k), u(k)) + v(k), with cov v = R, in steps 0, `every`, 2 `every`…

    An agent with no sensor has a C with no rows.
    """

    R: Array
    every: int = 1

    @classmethod
    def of(cls, outputs: OutputFunction, R: Array, every: int) -> Sensor:
        parts = {part.name: getattr(outputs, part.name) for part in fields(OutputFunction)}
        return cls(R=R, every=every, **parts)

    def linearised(self) -> Sensor:
        """With each nonlinear output replaced by its gradient at observer.x0."""
        return Sensor(self.C, self.R, self.every)


def last_rows(outputs: Sequence[NonlinearOutput], p: int) -> dict[int, NonlinearOutput]:
    """Configs and run folders list a sensor's nonlinear outputs, which are the last of its p rows."""
    return dict(enumerate(outputs, p - len(outputs)))


def stacked(functions: Iterable[OutputFunction], n: int) -> OutputFunction:
    """The outputs of several sensors, one below the other."""
    parts = list(functions)
    nonlinear: dict[int, NonlinearOutput] = {}
    picks: dict[int, Pick] = {}
    angles: set[int] = set()
    first = 0
    for part in parts:
        nonlinear |= {first + row: output for row, output in part.nonlinear.items()}
        picks |= {first + row: pick for row, pick in part.picks.items()}
        angles |= {first + row for row in part.angles}
        first += part.p
    D = None
    if inputs := max((part.D.shape[1] for part in parts if part.D is not None), default=0):
        D = np.concatenate([np.zeros((part.p, inputs)) if part.D is None else part.D for part in parts])
    C = np.concatenate([np.zeros((0, n)), *(part.C for part in parts)])
    return OutputFunction(C, nonlinear=nonlinear, picks=picks, angles=frozenset(angles), D=D)


def less_offsets(readings: Array, y0: Array, D: Array, u: Array) -> Array:
    """Raw readings, a column for each of u, as the y that an `OutputFunction` is about."""
    y = readings - y0[:, None]
    return y - D @ u if D.any() else y
