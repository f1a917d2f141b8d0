"""What a sensor reads in a given state. Everything that predicts or judges a reading asks this."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..util.arrays import Array
from .nonlinear.output import NonlinearOutput


@dataclass(frozen=True, eq=False)
class OutputFunction:
    """y = h(x, u), with no noise and no offsets. `u` is the input less its operating point.

    An output is its row of C times x, unless `nonlinear` has one for that row. Such a row of C holds the
    gradient at observer.x0, for the figures that are worked out before a run.
    """

    C: Array
    nonlinear: Mapping[int, NonlinearOutput] = field(default_factory=dict, kw_only=True)

    @property
    def p(self) -> int:
        return self.C.shape[0]

    @property
    def is_linear(self) -> bool:
        return not self.nonlinear

    @property
    def linear_rows(self) -> list[int]:
        return [row for row in range(self.p) if row not in self.nonlinear]

    def expect(self, x: Array, u: Array) -> Array:
        """h, for a vector or for each column of x and u."""
        outputs: Array = self.C.dot(x)
        for row, output in self.nonlinear.items():
            outputs[row] = output.expect(x, u)
        return outputs

    def jacobian(self, x: Array, u: Array) -> Array:
        """∂h/∂x at the vectors x and u."""
        if not self.nonlinear:
            return self.C
        H = self.C.copy()
        for row, output in self.nonlinear.items():
            H[row] = output.gradient(x, u)
        return H

    def wrapped(self, outputs: Array) -> Array:
        """These outputs, a row for each, with the angles among them brought within ±π in place."""
        for row, output in self.nonlinear.items():
            if output.is_angle:
                outputs[row] = (outputs[row] + np.pi) % (2 * np.pi) - np.pi
        return outputs

    def difference(self, y: Array, expected: Array) -> Array:
        """The innovation of the readings y, with a row per output. Angles differ the short way round."""
        return self.wrapped(y - expected)

    def select(self, rows: np.ndarray) -> OutputFunction:
        """Only these outputs."""
        chosen = enumerate(rows.tolist()) if self.nonlinear else ()
        nonlinear = {index: self.nonlinear[row] for index, row in chosen if row in self.nonlinear}
        return OutputFunction(self.C.take(rows, axis=0), nonlinear=nonlinear)


@dataclass(frozen=True, eq=False)
class Sensor(OutputFunction):
    """y(k) = h(x(k), u(k)) + v(k), with cov v = R, in steps 0, `every`, 2 `every`…

    An agent with no sensor has a C with no rows.
    """

    R: Array
    every: int = 1

    def linearised(self) -> Sensor:
        """With each nonlinear output replaced by its gradient at observer.x0."""
        return Sensor(self.C, self.R, self.every)


def last_rows(outputs: Sequence[NonlinearOutput], p: int) -> dict[int, NonlinearOutput]:
    """Configs and run folders list a sensor's nonlinear outputs, which are the last of its p rows."""
    return dict(enumerate(outputs, p - len(outputs)))


def stacked(functions: Iterable[OutputFunction], n: int) -> OutputFunction:
    """The outputs of several sensors, one below the other."""
    blocks = [np.zeros((0, n))]
    nonlinear: dict[int, NonlinearOutput] = {}
    first = 0
    for function in functions:
        blocks.append(function.C)
        nonlinear |= {first + row: output for row, output in function.nonlinear.items()}
        first += function.p
    return OutputFunction(np.concatenate(blocks), nonlinear=nonlinear)


def less_offsets(readings: Array, y0: Array, D: Array, u: Array) -> Array:
    """Raw readings, a column for each of u, as the y that an `OutputFunction` is about."""
    y = readings - y0[:, None]
    return y - D @ u if D.any() else y
