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

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import chain, cycle
from typing import Self

import numpy as np

from hopsight.errors import Refused
from hopsight.maths.sampling import hold
from hopsight.maths.subspaces import MARGINAL
from hopsight.network.graph import Link, Phase, hearing, links_of, one_way_links
from hopsight.network.view import View
from hopsight.util.arrays import Array

from ..base import Analysis, Observer, Problem, Warn
from ..dynamics import Stretch, over_period, periodic_covariance
from ..exchange import Exchange, Gains, Network

Design = dict[str, dict[str, Array]]

_MOST_STATES_TO_RETRY = 600


class SampledConsensus(Exchange):
    """The design is central: each agent is given its `L` and its `coupling` χ P⁻¹."""

    on_schedule = True

    def __init__(self, view: View) -> None:
        super().__init__(view)
        self._gains: dict[tuple[int, bool], Gains] = {}

    @classmethod
    @abstractmethod
    def designs(cls, A: Array, outputs: dict[str, Array], problem: Problem) -> Iterator[Design]:
        """Each agent's `L` and `coupling` for the continuous A: the paper's design, and then gentler ones."""

    @classmethod
    def prepare(cls, problem: Problem) -> dict[str, dict[str, Array]]:
        A = problem.continuous_A
        if A is None:
            raise Refused("it is for continuous plants (plant.time: continuous), and this one is discrete")
        for graph in problem.graphs:
            for sender, receiver in one_way_links(graph):
                raise Refused(f"it needs two-way links, and {sender} -> {receiver} is one-way")
        super().prepare(problem)
        outputs = {
            name: agent.info.C * (name not in agent.info.ignore) for name, agent in problem.agents.items()
        }
        designs = (
            {name: {"A": A, "gentler": np.array([float(index)]), **gains} for name, gains in design.items()}
            for index, design in enumerate(cls.designs(A, outputs, problem))
        )
        first = next(designs)
        if len(A) * len(outputs) > _MOST_STATES_TO_RETRY:
            return first
        return next((d for d in chain([first], designs) if cls._survives_sampling(d, problem)), first)

    @classmethod
    def _survives_sampling(cls, design: Design, problem: Problem) -> bool:
        infos = {name: spec.info for name, spec in problem.agents.items()}
        specs = {name: replace(spec, given=design[name]) for name, spec in problem.agents.items()}
        observers = {name: cls(View(spec, infos)) for name, spec in specs.items()}
        phases = problem.schedule or (Phase(1, tuple(problem.links)),)
        _, decay = over_period([cls._stretch(observers, phase.links, phase.steps) for phase in phases])
        return decay < MARGINAL

    def gains_for(self, neighbours: int, measured: bool) -> Gains:
        if (neighbours, measured) not in self._gains:
            given = self.view.spec.given
            L, coupling = given["L"] * (measured and self.measures), given["coupling"]
            drift = given["A"] + L @ self.sensor.C - neighbours * coupling
            held = hold(drift, np.eye(self.model.n), self.model.period)[1]
            self._gains[neighbours, measured] = Gains(-held @ L, dict.fromkeys(self.hears, held @ coupling))
        return self._gains[neighbours, measured]

    def adapted(self, view: View, step: int, warn: Warn) -> Observer:
        if any(receiver == self.name for _, receiver in view.delays):
            warn(step, "the guarantee is gone: the central design was not verified without this link")
        return self

    @classmethod
    def _stretch(cls, observers: Mapping[str, Self], links: Iterable[Link], steps: int) -> Stretch:
        gains = {}
        for name, heard in hearing(observers, links).items():
            K, M = observers[name].gains_for(len(heard), True)
            gains[name] = Gains(K, {sender: M[sender] for sender in heard})
        return Network(observers).stretch(gains, steps)

    @classmethod
    def analyse(cls, observers: Mapping[str, Self], schedule: tuple[Phase, ...]) -> Analysis:
        try:
            analysis = cls._sampled(observers, schedule)
        except Refused as reason:
            raise Refused(f"once sampled, {reason}. A shorter plant.period may do") from None
        given = next(iter(observers.values())).view.spec.given
        if given["gentler"].item():
            analysis.warnings.append("The paper's gains are unstable at this period, so they were lowered.")
        return replace(analysis, facts={"mu": given["mu"].item()}) if "mu" in given else analysis

    @classmethod
    def _sampled(cls, observers: Mapping[str, Self], schedule: tuple[Phase, ...]) -> Analysis:
        network, first = Network(observers), cls._stretch(observers, (), 1)
        if not schedule:
            steady = cls._stretch(observers, links_of({name: o.hears for name, o in observers.items()}), 1)
            return network.analysis(steady, lambda steps: [first, steady._replace(steps=steps)])
        period = [cls._stretch(observers, phase.links, phase.steps) for phase in schedule]
        decay, P = periodic_covariance(period)
        return Analysis(
            decay,
            network.per_agent(P),
            lambda initial, steps: network.over_run(chain([first], cycle(period)), initial, steps),
            None,
        )
