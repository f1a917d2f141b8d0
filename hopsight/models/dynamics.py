"""How the state moves from one step to the next, with no noise."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

from ..util.arrays import Array


class Dynamics(ABC):
    """x(k+1) = f(x(k), u(k)). `u` is the input less its operating point."""

    @abstractmethod
    def predict(self, x: Array, u: Array) -> Array:
        """f, for a vector or for each column of x and u."""

    @abstractmethod
    def jacobian(self, x: Array, u: Array) -> Array:
        """∂f/∂x at the vectors x and u."""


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

    def jacobian(self, x: Array, u: Array) -> Array:
        return self.A
