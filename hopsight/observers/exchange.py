"""The shape of every method in which neighbours exchange estimates.

    x̂_i⁺ = A x̂_i + B u + K_i (y_i − C_i x̂_i) + Σ_j M_ij (x̂_j − x̂_i)

A term whose data did not come is skipped.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ..errors import Refused
from ..models.readings import Readings, values_of
from ..network.graph import Phase, routes_to
from ..network.view import View
from ..util.arrays import Array
from .base import Analysis, Observer, Problem
from .verification.error_rules import ErrorRule, Rules, Terms
from .verification.error_system import require_size
from .verification.settling import repeating, sensor_period
from .verification.stacked import StackedNetwork

_MOST_STATES_TO_REDESIGN = 600  # every agent verifies the whole network while the plant runs on
_MOST_GAIN_ENTRIES = 30_000_000


class Gains(NamedTuple):
    """K acts on the agent's innovation, and M[j] on the difference to neighbour j."""

    K: Array
    M: dict[str, Array]


class Exchange(Observer):
    """An observer that corrects by its own reading and by its neighbours' estimates.

    A subclass sets `gains`. For x̂(k|k) it also sets `filter_gains`, which correct x̂(k) itself.
    """

    can_ignore: ClassVar[bool] = False  # not if whole estimates are blended, with every sensor in them

    gains: Gains
    filter_gains: Gains | None = None

    def __init__(self, view: View) -> None:
        super().__init__(view)
        self.hears = view.spec.info.hears
        self.measures = self.name in self.sources

    @classmethod
    def prepare(cls, problem: Problem) -> dict[str, dict[str, Array]]:
        if not cls.can_ignore:
            refuse_ignoring(problem)
        require_room_for_gains(problem)
        return {}

    def step(self, step: int, u: Array, readings: Readings, shared: dict[str, bytes]) -> None:
        heard = {}
        for name in self.hears:
            if name in shared and (difference := self.difference(name, shared[name])) is not None:
                heard[name] = difference
        innovation = self.innovation(step, readings)
        self.correct(u, self.gains_for(len(heard), innovation is not None), innovation, heard)

    def gains_for(self, neighbours: int, measured: bool) -> Gains:
        """The gains of a step in which so many neighbours were heard."""
        return self.gains

    def correct(
        self, u: Array, gains: Gains, innovation: Array | None, differences: dict[str, Array]
    ) -> None:
        if self.filter_gains is not None:
            self.filtered = _corrected(self.estimate.copy(), self.filter_gains, innovation, differences)
        prediction = self.model.predict(self.estimate, u)
        self.estimate = _corrected(prediction, gains, innovation, differences)

    def innovation(self, step: int, readings: Readings) -> Array | None:
        reading = readings.get(self.name, step)
        if reading is None or not self.measures:
            return None
        innovation: Array = values_of([reading], self.estimate.shape[1]) - self.sensor.C.dot(self.estimate)
        if reading.gaps:
            innovation[list(reading.gaps)] = 0.0
        return innovation

    def share(self) -> bytes:
        return self.estimate.tobytes()

    def difference(self, sender: str, values: bytes) -> Array | None:
        """x̂_j − x̂_i, as far as the sender's values tell it."""
        if len(values) != self.estimate.nbytes:
            return None
        return np.ndarray(self.estimate.shape, float, values) - self.estimate

    def basis(self) -> Array | None:
        """Coordinates in which the network's error is a cascade, if the method has them."""
        return None

    def error_rule(self, gains: Gains, filter_gains: Gains | None, reads: bool = True) -> ErrorRule:
        """What a step with these gains does to the error. `reads` is false between a slow sensor's turns."""
        following = self._terms(self.model.A, gains, reads)
        if filter_gains is None:
            return ErrorRule(following)
        return ErrorRule(following, self._terms(np.eye(self.model.n), filter_gains, reads))

    def _terms(self, transition: Array, gains: Gains, reads: bool) -> Terms:
        K = gains.K if reads else np.zeros_like(gains.K)
        own = transition - K @ self.sensor.C - sum(gains.M.values())
        return Terms({self.name: own, **gains.M}, {self.name: K})

    def _redesigned(self, view: View) -> Self:
        if not view.complete:
            raise Refused("within observer.max_hops an agent knows too little of the network to verify one")
        require_size(self.model.n * len(view.infos), _MOST_STATES_TO_REDESIGN)
        return super()._redesigned(view)

    @classmethod
    def network(cls, observers: Mapping[str, Self]) -> StackedNetwork[frozenset[str]]:
        """The error system with constant gains. A step is described by the agents whose sensors read."""

        def rules(reading: frozenset[str]) -> Rules:
            return {
                name: observer.error_rule(observer.gains, observer.filter_gains, name in reading)
                for name, observer in observers.items()
            }

        bases = [basis for observer in observers.values() if (basis := observer.basis()) is not None]
        return StackedNetwork(observers, rules, bases)

    @classmethod
    def analyse(cls, observers: Mapping[str, Self], schedule: tuple[Phase, ...]) -> Analysis:
        period = sensor_period(observer.sensor for observer in observers.values())
        return cls.network(observers).analysis(repeating(lambda step: reading_at(observers, step), period))


def reading_at(observers: Mapping[str, Observer], step: int) -> frozenset[str]:
    """The agents for whose sensors `step` is a turn."""
    return frozenset(
        name for name, observer in observers.items() if observer.sensor.p and not step % observer.sensor.every
    )


def refuse_ignoring(problem: Problem) -> None:
    """For the methods that blend whole estimates."""
    for name, agent in problem.agents.items():
        if not agent.info.ignore:
            continue
        for ignored in routes_to(name, problem.graph).keys() & set(agent.info.ignore) - {name}:
            if problem.agents[ignored].info.sensor.p:
                raise Refused(f"agent {name} is to ignore {ignored}, whose readings are in all estimates")


def require_room_for_gains(problem: Problem) -> None:
    """Verification holds a square matrix for every agent and every link."""
    entries = problem.model.n**2 * sum(1 + len(heard) for heard in problem.graph.values())
    if entries > _MOST_GAIN_ENTRIES:
        raise Refused(
            f"it is too large to design: its gains have {entries:,} entries, and {_MOST_GAIN_ENTRIES:,} fit"
        )


def _corrected(x: Array, gains: Gains, innovation: Array | None, differences: dict[str, Array]) -> Array:
    """Adds the corrections to `x` in place."""
    if innovation is not None:
        x += gains.K.dot(innovation)
    for name, difference in differences.items():
        if name in gains.M:
            x += gains.M[name].dot(difference)
    return x
