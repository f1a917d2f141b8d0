"""The shape of every method in which neighbours exchange estimates, and its error system.

    x̂_i⁺ = A x̂_i + B u + K_i (y_i − C_i x̂_i) + Σ_j M_ij (x̂_j − x̂_i)

A term whose data did not come is skipped.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ..errors import Refused
from ..models.readings import Readings, values_of
from ..network.graph import Phase, routes_to
from ..network.view import View
from ..util.arrays import Array
from .base import Analysis, Observer, Problem
from .dynamics import Stretch, cascade_decay, mean_covariance, require_size, verified_covariance

_MOST_STATES_TO_REDESIGN = 600  # every agent verifies the whole network while the plant runs on


class Gains(NamedTuple):
    K: Array
    M: dict[str, Array]


class Exchange(Observer):
    can_ignore: ClassVar[bool] = False  # not if whole estimates are blended, with every sensor in them

    gains: Gains

    def __init__(self, view: View) -> None:
        super().__init__(view)
        self.hears = view.spec.info.hears
        self.measures = self.name in self.sources

    @classmethod
    def prepare(cls, problem: Problem) -> dict[str, dict[str, Array]]:
        if not cls.can_ignore:
            _refuse_ignoring(problem)
        require_size(problem.model.n * len(problem.agents))
        return {}

    def step(self, step: int, u: Array, readings: Readings, shared: dict[str, bytes]) -> None:
        differences = {name: self.difference(name, shared[name]) for name in self.hears if name in shared}
        heard = {name: difference for name, difference in differences.items() if difference is not None}
        innovation = self.innovation(step, readings)
        self.correct(u, self.gains_for(len(heard), innovation is not None), innovation, heard)

    def gains_for(self, neighbours: int, measured: bool) -> Gains:
        return self.gains

    def correct(
        self, u: Array, gains: Gains, innovation: Array | None, differences: dict[str, Array]
    ) -> None:
        x = self.model.A @ self.estimate + self.model.B @ u
        if innovation is not None:
            x += gains.K @ innovation
        for name, difference in differences.items():
            if name in gains.M:
                x += gains.M[name] @ difference
        self.estimate = x

    def innovation(self, step: int, readings: Readings) -> Array | None:
        reading = readings.get(self.name, step)
        if reading is None or not self.measures:
            return None
        innovation = values_of([reading], self.estimate.shape[1]) - self.sensor.C @ self.estimate
        if reading.gaps:
            innovation[list(reading.gaps)] = 0.0
        return innovation

    def share(self) -> bytes:
        return self.estimate.tobytes()

    def difference(self, sender: str, values: bytes) -> Array | None:
        """x̂_j − x̂_i, as far as the sender's values tell it."""
        if len(values) != self.estimate.nbytes:
            return None
        return np.frombuffer(values).reshape(self.estimate.shape) - self.estimate

    def basis(self) -> Array | None:
        """Coordinates in which the network's error is a cascade, if the method has them."""
        return None

    def _redesigned(self, view: View) -> Self:
        require_size(self.model.n * len(view.infos), _MOST_STATES_TO_REDESIGN)
        return super()._redesigned(view)

    @classmethod
    def analyse(cls, observers: Mapping[str, Self], schedule: tuple[Phase, ...]) -> Analysis:
        network = Network(observers)
        steady = network.stretch({name: observer.gains for name, observer in observers.items()})
        return network.analysis(steady, lambda steps: [steady._replace(steps=steps)])


class Network:
    """The errors of all agents, stacked in one vector."""

    def __init__(self, observers: Mapping[str, Exchange]) -> None:
        self.observers = observers
        self.model = next(iter(observers.values())).model
        n = self.model.n
        self.rows = {name: slice(index * n, (index + 1) * n) for index, name in enumerate(observers)}

    def stretch(self, gains: Mapping[str, Gains], steps: int = 1) -> Stretch:
        N = self.tiled(self.model.Q)
        F = np.zeros_like(N)
        for name, (K, M) in gains.items():
            own, sensor = self.rows[name], self.observers[name].sensor
            F[own, own] = self.model.A - K @ sensor.C - sum(M.values())
            N[own, own] += K @ sensor.R @ K.T
            for sender, gain in M.items():
                F[own, self.rows[sender]] = gain
        return Stretch(F, N, steps)

    def tiled(self, covariance: Array) -> Array:
        """The covariance of the stack when every agent has the same error."""
        return np.tile(covariance, (len(self.rows), len(self.rows)))

    def per_agent(self, P: Array) -> dict[str, Array]:
        return {name: P[rows, rows].copy() for name, rows in self.rows.items()}

    def over_run(self, stretches: Iterable[Stretch], initial: Array, steps: int) -> dict[str, float]:
        mean = mean_covariance(stretches, self.tiled(initial), steps // 2, steps)
        return {name: float(np.trace(P)) for name, P in self.per_agent(mean).items()}

    def analysis(self, steady: Stretch, history: Callable[[int], Iterable[Stretch]]) -> Analysis:
        """For gains that are, or settle at, those of `steady`. `history` gives the first so many steps."""
        bases = [basis for observer in self.observers.values() if (basis := observer.basis()) is not None]
        decay = cascade_decay(steady.F, bases)
        P = verified_covariance(steady.F, steady.N, decay)
        E = np.tile(np.eye(self.model.n), (len(self.rows), 1))
        return Analysis(
            decay,
            self.per_agent(P),
            lambda initial, steps: self.over_run(history(steps), initial, steps),
            lambda name: (steady.F, E, np.eye(len(E))[self.rows[name]]),
        )


def _refuse_ignoring(problem: Problem) -> None:
    for name, agent in problem.agents.items():
        for ignored in routes_to(name, problem.graph).keys() & set(agent.info.ignore) - {name}:
            if problem.agents[ignored].info.sensor.p:
                raise Refused(f"agent {name} is to ignore {ignored}, whose readings are in all estimates")
