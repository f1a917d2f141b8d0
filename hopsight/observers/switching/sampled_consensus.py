"""The continuous observer for switching networks, sampled once per period h.

    dx̂_i/dt = A x̂_i + B u + L_i (C_i x̂_i − y_i) + χ P_i⁻¹ Σ_j a_ij(t) (x̂_j − x̂_i)

Euler's rule diverges with the paper's gains. With d_i neighbours heard in this step, this form holds up:

    x̂_i⁺ = A_d x̂_i + B_d u + Γ_i [L_i (C_i x̂_i − y_i) + χ P_i⁻¹ Σ_j (x̂_j − x̂_i)]
    Γ_i = ∫_0^h exp((A + L_i C_i − d_i χ P_i⁻¹) s) ds

It has no proof, so the sampled system is verified over the schedule.

Yang, Rezaee, Alessandri and Parisini, "State estimation using a network of distributed observers with
switching communication topology".
"""

from __future__ import annotations

import math
from abc import abstractmethod
from bisect import bisect
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import accumulate, chain
from typing import NamedTuple, Self

import numpy as np

from hopsight.errors import Refused
from hopsight.maths.linalg import spectral_radius
from hopsight.maths.sampling import hold
from hopsight.maths.subspaces import MARGINAL
from hopsight.maths.units import balanced
from hopsight.network.graph import Link, Phase, hearing, links_of, one_way_links
from hopsight.network.view import View
from hopsight.util.arrays import Array

from ...health.kinds.network import no_guarantee
from ..base import Analysis, Observer, Problem, Warn
from ..exchange import Exchange, Gains, reading_at
from ..units import Units, in_balanced_units, output_scales
from ..verification.error_rules import Rules
from ..verification.error_system import as_one
from ..verification.settling import GainSchedule, HeldGains, repeating, sensor_period
from ..verification.stacked import StackedNetwork

Design = dict[str, dict[str, Array]]

_MOST_STATES_TO_RETRY = 600


class Conditions(NamedTuple):
    """What a step has: the links whose messages arrive, and the agents whose sensors read."""

    links: tuple[Link, ...]
    reading: frozenset[str]


class SampledConsensus(Exchange):
    """A continuous consensus observer, sampled once per period.

    The design is central: each agent is given its `L` and its `coupling` χ P⁻¹.
    """

    on_schedule = True
    no_filtered_form = "it samples a continuous observer, which corrects as it predicts and has no x̂(k|k)"

    def __init__(self, view: View) -> None:
        super().__init__(view)
        self._gains: dict[tuple[int, bool], Gains] = {}

    @classmethod
    @abstractmethod
    def designs(cls, A: Array, outputs: dict[str, Array], problem: Problem) -> Iterator[Design]:
        """Each agent's `L` and `coupling` for the continuous A: the paper's design, and then gentler ones."""

    @classmethod
    def prepare(cls, problem: Problem) -> dict[str, dict[str, Array]]:
        return cls._first_stable(problem, cls.designs(*cls._continuous_plant(problem), problem))

    @classmethod
    def prepare_again(cls, problem: Problem) -> dict[str, dict[str, Array]]:
        A, outputs = cls._continuous_plant(problem)
        given = in_balanced_units(problem)
        if not given:
            return {}
        states = given[next(iter(given))]["units"]
        units = {name: output_scales(C, states) for name, C in outputs.items()}
        outputs = {name: C * states / units[name][:, None] for name, C in outputs.items()}

        def unscaled(design: Design) -> Design:
            return {
                name: gains
                | given[name]
                | {"L": states[:, None] * gains["L"] / units[name]}
                | {"coupling": balanced(gains["coupling"], 1 / states)}
                for name, gains in design.items()
            }

        return cls._first_stable(problem, map(unscaled, cls.designs(balanced(A, states), outputs, problem)))

    @classmethod
    def _continuous_plant(cls, problem: Problem) -> tuple[Array, dict[str, Array]]:
        """A, and each agent's C. Refuses a scenario that these methods are not for."""
        if problem.continuous_A is None:
            raise Refused("it is for continuous plants (plant.time: continuous), and this one is discrete")
        for graph in problem.graphs:
            for sender, receiver in one_way_links(graph):
                raise Refused(f"it needs two-way links, and {sender} -> {receiver} is one-way")
        super().prepare(problem)
        outputs = {
            name: np.zeros_like(agent.info.C) if name in agent.info.ignore else agent.info.C
            for name, agent in problem.agents.items()
        }
        return problem.continuous_A, outputs

    @classmethod
    def _first_stable(cls, problem: Problem, designs: Iterator[Design]) -> Design:
        """The first design that survives sampling, or else the very first."""
        A = problem.continuous_A
        assert A is not None
        numbered = (
            {name: {"A": A, "gentler": np.array([float(index)]), **gains} for name, gains in design.items()}
            for index, design in enumerate(designs)
        )
        first = next(numbered)
        if len(A) * len(problem.agents) > _MOST_STATES_TO_RETRY:
            return first
        return next((d for d in chain([first], numbered) if cls._survives_sampling(d, problem)), first)

    @classmethod
    def _survives_sampling(cls, design: Design, problem: Problem) -> bool:
        infos = {name: spec.info for name, spec in problem.agents.items()}
        specs = {name: replace(spec, given=design[name]) for name, spec in problem.agents.items()}
        observers = {name: cls(View(spec, infos)) for name, spec in specs.items()}
        network = cls._network(observers)
        whole = as_one(_conditions(observers, problem.schedule).cycle_segments(network.segment, network.size))
        return spectral_radius(whole.F) ** (1 / whole.steps) < MARGINAL

    def gains_for(self, neighbours: int, measured: bool) -> Gains:
        if (neighbours, measured) not in self._gains:
            given = self.view.spec.given
            L = given["L"] if measured and self.measures else np.zeros_like(given["L"])
            coupling = given["coupling"]
            drift = given["A"] + L @ self.sensor.C - neighbours * coupling
            _, held = hold(drift, np.eye(self.model.n), self.model.period)
            self._gains[neighbours, measured] = Gains(-held @ L, dict.fromkeys(self.hears, held @ coupling))
        return self._gains[neighbours, measured]

    def adapted(self, view: View, step: int, warn: Warn) -> Observer:
        if any(receiver == self.name for _, receiver in view.delays):
            warn(step, no_guarantee("the central design was not verified without this link"))
        return self

    @classmethod
    def _network(cls, observers: Mapping[str, Self]) -> StackedNetwork[Conditions]:
        def rules(conditions: Conditions) -> Rules:
            found = {}
            for name, heard in hearing(observers, conditions.links).items():
                K, M = observers[name].gains_for(len(heard), name in conditions.reading)
                found[name] = observers[name].error_rule(
                    Gains(K, {sender: M[sender] for sender in heard}), None
                )
            return found

        return StackedNetwork(observers, rules)

    @classmethod
    def analyse(cls, observers: Mapping[str, Self], schedule: tuple[Phase, ...]) -> Analysis:
        try:
            analysis = cls._network(observers).analysis(_conditions(observers, schedule))
        except Refused as reason:
            raise Refused(f"once sampled, {reason}. A shorter plant.period may do") from None
        view = next(iter(observers.values())).view
        if view.spec.given["gentler"].item():
            analysis.warnings.append("The paper's gains are unstable at this period, so they were lowered.")
        # In other units than the scenario's, the bound would be taken for what it is not.
        if "mu" in view.spec.given and not Units(view).are_balanced:
            analysis.facts["mu"] = view.spec.given["mu"].item()
        return analysis


def _conditions(observers: Mapping[str, Exchange], schedule: tuple[Phase, ...]) -> GainSchedule[Conditions]:
    """Those of each step of a run. A step gets the messages of the one before, so step 0 gets none."""
    all_links = tuple(links_of({name: observer.hears for name, observer in observers.items()}))
    phases = schedule or (Phase(1, all_links),)
    period = sensor_period(observer.sensor for observer in observers.values())
    if period == 1:
        reading = reading_at(observers, 0)
        cycle = [HeldGains(Conditions(phase.links, reading), phase.steps) for phase in phases]
        return GainSchedule(lambda: [HeldGains(Conditions((), reading))], cycle)
    ends = list(accumulate(phase.steps for phase in phases))

    def conditions_at(step: int) -> Conditions:
        links = phases[bisect(ends, (step - 1) % ends[-1])].links if step else ()
        return Conditions(links, reading_at(observers, step))

    return repeating(conditions_at, math.lcm(period, ends[-1]), after=1)
