"""What an agent knows of the plant: its sampled model."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

from ..util.arrays import Array
from ..util.serialization import Key, keyed
from .dynamics import Dynamics, LinearDynamics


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

    @cached_property
    def dynamics(self) -> Dynamics:
        return LinearDynamics(self.A, self.B)

    def predict(self, x: Array, u: Array) -> Array:
        """The next state, with a column per run. `u` is the input less its operating point."""
        return self.dynamics.predict(x, u)
