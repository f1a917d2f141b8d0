"""How the state moves from one step to the next, with no noise."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

from ..util.arrays import Array
from .user_function import UserFunction


class Transition(NamedTuple):
    """One step from a given state: the next state, and its Jacobian."""

    x: Array
    F: Array
    noise_root: Array | None = None  # where this step's process noise is not the model's Q, but root' root


class Dynamics(ABC):
    """x(k+1) = f(x(k), u(k)). `u` is the input less its operating point."""

    @abstractmethod
    def predict(self, x: Array, u: Array) -> Array:
        """f, for a vector or for each column of x and u."""

    @abstractmethod
    def linearise(self, x: Array, u: Array, std: Array | None = None) -> Transition:
        """At the vectors x and u. `std` is that of the error of x, and sets the scale of differences."""

    def jacobian(self, x: Array, u: Array) -> Array:
        """∂f/∂x at the vectors x and u."""
        return self.linearise(x, u).F


@dataclass(frozen=True, eq=False)
class LinearDynamics(Dynamics):
    """f = A x + B u."""

    A: Array
    B: Array

    def predict(self, x: Array, u: Array) -> Array:
        following: Array = self.A.dot(x)  # on small matrices, `dot` takes half the time of `@`
        if len(u):
            following += self.B.dot(u)
        return following

    def linearise(self, x: Array, u: Array, std: Array | None = None) -> Transition:
        return Transition(self.predict(x, u), self.A)

    def jacobian(self, x: Array, u: Array) -> Array:
        return self.A


@dataclass(frozen=True, eq=False)
class FunctionDynamics(Dynamics):
    """A user's f that gives the next state. It may wrap the states that are `angles`."""

    f: UserFunction
    angles: tuple[int, ...]

    def predict(self, x: Array, u: Array) -> Array:
        return self.f.of_columns(x, u)

    def linearise(self, x: Array, u: Array, std: Array | None = None) -> Transition:
        return Transition(*self.f.linearise(x, u, std, self.angles))
