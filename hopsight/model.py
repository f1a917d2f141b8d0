"""What an agent knows of the plant: its sampled model, and sensors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

LARGEST_VALUE = 1e100  # no sensor reads this, and an estimate beyond it has diverged


@dataclass(frozen=True, eq=False)
class Model:
    """x(k+1) = A x(k) + B (u(k) − u0) + w(k), with cov w = Q, one step per `period` seconds."""

    A: Array
    B: Array
    Q: Array
    u0: Array
    period: float
    states: tuple[str, ...]

    @property
    def n(self) -> int:
        return self.A.shape[0]

    @property
    def m(self) -> int:
        return self.B.shape[1]


@dataclass(frozen=True, eq=False)
class Sensor:
    """y(k) = C x(k) + v(k), with cov v = R. An agent with no sensor has a C with no rows."""

    C: Array
    R: Array

    @property
    def p(self) -> int:
        return self.C.shape[0]
