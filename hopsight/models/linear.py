"""What an agent knows of the plant: its sampled model, and sensors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

from ..util.arrays import Array
from ..util.serialization import Key, keyed
from .range_bearing import AnchoredOutput


@keyed
@dataclass(frozen=True, eq=False)
class Model:
    """x(k+1) = A x(k) + B (u(k) − u0) + w(k), with cov w = Q, one step per `period` seconds."""

    A: Annotated[Array, Key("A")]
    B: Annotated[Array, Key("B")]
    Q: Annotated[Array, Key("Q")]
    u0: Annotated[Array, Key("u0")]
    period: Annotated[float, Key("period")]
    states: Annotated[tuple[str, ...], Key("states")]

    @property
    def n(self) -> int:
        return self.A.shape[0]

    @property
    def m(self) -> int:
        return self.B.shape[1]

    def predict(self, x: Array, u: Array) -> Array:
        """A x + B u, with a column per run. `u` is the input less its operating point."""
        following: Array = self.A.dot(x)  # on small matrices, `dot` takes half the time of `@`
        if len(u):
            following += self.B.dot(u)
        return following


@dataclass(frozen=True, eq=False)
class Sensor:
    """y(k) = C x(k) + v(k), with cov v = R. An agent with no sensor has a C with no rows.

    It reads in steps 0, `every`, 2 `every`… Its last rows are the `anchored` outputs, which are not linear.
    """

    C: Array
    R: Array
    every: int = 1
    anchored: tuple[AnchoredOutput, ...] = ()

    @property
    def p(self) -> int:
        return self.C.shape[0]
