"""What an agent knows of the plant: its sampled model."""

from __future__ import annotations

import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np

from ..user_code.functions import FunctionCode
from ..util.arrays import Array
from ..util.serialization import Key, keyed
from .dynamics import Dynamics, FunctionDynamics, LinearDynamics
from .user_function import UserFunction


@keyed
@dataclass(frozen=True, eq=False)
class Model:
    """x(k+1) = A x(k) + B (u(k) − u0) + w(k), with cov w = Q, one step per `period` seconds.

    With a user's `f`, A and B are its Jacobians at observer.x0, for the figures that are worked out before a
    run.
    """

    A: Annotated[Array, Key("A")]
    B: Annotated[Array, Key("B")]
    Q: Annotated[Array, Key("Q")]
    u0: Annotated[Array, Key("u0")]
    period: Annotated[float, Key("period")]
    states: Annotated[tuple[str, ...], Key("states")]
    f: Annotated[str | None, Key("f", since=3)] = None  # the identity of one of the `functions`
    intensity: Annotated[Array | None, Key("intensity", since=3)] = None  # of w, if f gives dx/dt
    angles: Annotated[tuple[int, ...], Key("angles", since=3)] = ()  # among the states
    measured: Annotated[tuple[int, ...], Key("measured", since=3)] = ()  # the inputs that agents measure
    functions: Annotated[tuple[FunctionCode, ...], Key("functions", since=3)] = ()  # f, and every agent's h

    @property
    def n(self) -> int:
        return self.A.shape[0]

    @property
    def m(self) -> int:
        return self.B.shape[1]

    @property
    def is_linear(self) -> bool:
        return self.f is None

    @cached_property
    def digests(self) -> dict[str, int]:
        """One for each part, by which neighbours compare their models. Numbers count to seven digits."""
        numbers = {"A": self.A, "B": self.B, "Q": self.Q, "u0": self.u0, "period": np.array([self.period])}
        parts = {name: _rounded(values) for name, values in numbers.items()}
        parts |= {"states": ascii(self.states).encode(), "f": ascii(self.f).encode()}
        return {name: zlib.crc32(content) for name, content in parts.items()}

    @cached_property
    def dynamics(self) -> Dynamics:
        return self.dynamics_with({})

    def dynamics_with(self, parameters: Mapping[str, float]) -> Dynamics:
        """With other values for some of plant.parameters."""
        if self.f is None:
            return LinearDynamics(self.A, self.B)
        f = UserFunction(self.f, self.n, parameters)
        if self.intensity is None:
            return FunctionDynamics(f, self.angles)
        from .continuous import ContinuousDynamics  # SciPy's integrators are slow to import

        return ContinuousDynamics(f, self.intensity, self.period)

    def predict(self, x: Array, u: Array) -> Array:
        """The next state, with a column per run. `u` is the input less its operating point."""
        return self.dynamics.predict(x, u)


def _rounded(values: Array) -> bytes:
    bits = (values + 0.0).astype("<f8").view("<i8")  # adding 0 turns −0 into 0
    return ((bits + 2**28) >> 29).astype("<i8").tobytes()
