"""The units in which a method designs its gains.

Orthonormal bases and identity weights depend on the units of the states. A design is made in the scenario's
units. If it is refused there, it is made again with each state divided by its natural scale.
"""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache

import numpy as np

from ..maths.units import balanced, natural_scales, power_of_two
from ..models.model import Model
from ..models.sensor import Sensor
from ..network.view import View
from ..util.arrays import Array
from .base import Problem

_ALIKE = 4  # scales within this factor of one another are not worth a second design
_TINY = 1e-2  # states that are all smaller than this are, since one gain divides by 1 + ‖P‖


class Units:
    """`model` and `sensor` give the plant in the design's units. `states` are those units."""

    def __init__(self, view: View) -> None:
        self.are_balanced = "units" in view.spec.given
        self.model = view.spec.model
        self.states = view.spec.given.get("units", np.ones(self.model.n))
        if self.are_balanced:
            A = balanced(self.model.A, self.states)
            Q = self.model.Q / np.outer(self.states, self.states)
            self.model = replace(self.model, A=A, B=self.model.B / self.states[:, None], Q=Q)

    @property
    def warnings(self) -> list[str]:
        if not self.are_balanced:
            return []
        return ["No design was found in the scenario's units, so the states were balanced for it."]

    def divide(self, states: Array) -> Array:
        """Columns of states, in the design's units."""
        return states / self.states[:, None] if self.are_balanced else states

    def multiply(self, states: Array) -> Array:
        """Columns of states, back in the scenario's units."""
        return states * self.states[:, None] if self.are_balanced else states

    def outputs(self, sensor: Sensor) -> Array:
        """The unit of each output."""
        return output_scales(sensor.C, self.states) if self.are_balanced else np.ones(sensor.p)

    def sensor(self, sensor: Sensor) -> Sensor:
        if not self.are_balanced:
            return sensor
        outputs = self.outputs(sensor)
        C = sensor.C * self.states / outputs[:, None]
        return replace(sensor, C=C, R=sensor.R / np.outer(outputs, outputs))

    def output_gain(self, gain: Array, sensor: Sensor) -> Array:
        """A gain from outputs to states, back in the scenario's units."""
        return self.multiply(gain) / self.outputs(sensor)

    def state_gain(self, gain: Array) -> Array:
        """A gain from states to states, back in the scenario's units."""
        return balanced(gain, 1 / self.states) if self.are_balanced else gain


def output_scales(C: Array, states: Array) -> Array:
    return power_of_two(np.linalg.norm(C * states, axis=1))


def in_balanced_units(problem: Problem) -> dict[str, dict[str, Array]]:
    """What each agent is given for a second design, or nothing if the plant is balanced as it is."""
    C = np.vstack([agent.info.C for agent in problem.agents.values()])
    states = natural_scales(problem.model.A, problem.model.Q, C)
    outputs = output_scales(C[C.any(axis=1)], states) / states.max()
    are_alike = states.max() <= _ALIKE * states.min() and (np.abs(np.log(outputs)) <= np.log(_ALIKE)).all()
    if are_alike and states.max() > _TINY:
        return {}
    return {name: {"units": states} for name in problem.agents}


@lru_cache(maxsize=2)
def scales_of(model: Model) -> Array:
    """The natural scale of each state."""
    return natural_scales(model.A, model.Q)
