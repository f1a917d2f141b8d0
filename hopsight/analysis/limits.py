"""Each agent's limit: the least error that the network allows it, whatever the method."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ..errors import Refused
from ..filters.error_bounds import SteadyCovariances, SteadyFilter, limits_of
from ..filters.first_root import sees_all
from ..filters.plan import ArrivalPlan
from ..models.sensor import Sensor
from ..network.graph import Graph, hearing, links_of
from ..network.schedule import arrival_ages
from ..progress.reports import counted
from ..scenario import Scenario
from .central.track_limits import NominalTrack

_AGREEMENT = 1e-10  # between the two bounds on a limit, from which the sensors further away cannot matter
_FIRST_LAG = 8


class Errors(NamedTuple):
    """The steady mean squared errors of x̂(k|k−1) and x̂(k|k)."""

    predicted: float
    filtered: float

    @classmethod
    def of(cls, covariances: SteadyCovariances) -> Errors:
        return cls(float(np.trace(covariances.predicted)), float(np.trace(covariances.filtered)))


class UsableSensors:
    """The sensors whose readings can reach some agents, in the order of their names."""

    def __init__(self, scenario: Scenario, names: set[str]) -> None:
        infos = (scenario.agents[name].info for name in sorted(names))
        self.by_name = {info.name: info.sensor for info in infos if info.sensor.p}
        self.are_constant = all(sensor.every == 1 for sensor in self.by_name.values())
        self._limits = limits_of(scenario.model)

    @cached_property
    def steady(self) -> SteadyFilter | Refused:
        """Their steady filter, or the reason why there is none."""
        try:
            return self._limits.steady(list(self.by_name.values()))
        except Refused as reason:
            return reason

    @cached_property
    def at_once(self) -> Errors:
        """The errors if no reading takes any time."""
        return Errors.of(
            self._limits.covariances(ArrivalPlan(self.by_name, dict.fromkeys(self.by_name, (0,))))
        )


class NetworkLimits:
    """The limits of one scenario. The work grows with the agents, and not with their square, where it can."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._limits = limits_of(scenario.model)
        self._known: dict[int | None, dict[str, Errors]] = {}
        self.usable: dict[str, UsableSensors] = {}
        graph = scenario.graph
        backwards = hearing(graph, [(receiver, sender) for sender, receiver in links_of(graph)])
        for name in scenario.agents:
            if name in self.usable:
                continue
            # Agents that can reach each other are reached by the same others.
            upstream = set().union(*_layers(graph, name))
            shared = UsableSensors(scenario, upstream)
            for alike in upstream & set().union(*_layers(backwards, name)):
                ignored = scenario.agents[alike].info.ignore
                self.usable[alike] = UsableSensors(scenario, upstream - set(ignored)) if ignored else shared

    @cached_property
    def track(self) -> NominalTrack | None:
        """What the figures follow, where a model with functions is not well told by one linearisation."""
        scenario = self._scenario
        if not scenario.model.functions:
            return None
        is_sparse = any(spec.info.sensor.is_sparse for spec in scenario.agents.values())
        groups = (list(usable.by_name.values()) for usable in set(self.usable.values()))
        if is_sparse or scenario.options.max_hops is not None:
            return NominalTrack(scenario)
        return (
            None if all(sees_all(scenario.model, sensors) for sensors in groups) else NominalTrack(scenario)
        )

    @cached_property
    def central(self) -> Errors:
        """Of one filter that gets every reading at once."""
        if self.track is not None:
            return Errors(*self.track.errors(dict.fromkeys(self._scenario.agents, 0)))
        return UsableSensors(self._scenario, set(self._scenario.agents)).at_once

    def errors(self, hops_per_step: int | None) -> dict[str, Errors]:
        """Each agent's limits, if a reading may cross that many links in a step."""
        if hops_per_step not in self._known:
            agents = counted(self._scenario.agents, "Working out the limits")
            self._known[hops_per_step] = {name: self._errors_of(name, hops_per_step) for name in agents}
        return self._known[hops_per_step]

    def _errors_of(self, name: str, hops_per_step: int | None) -> Errors:
        usable = self.usable[name]
        scenario = self._scenario
        if self.track is not None:
            return Errors(*self.track.errors(self.ages(name, usable.by_name, hops_per_step)))
        if scenario.schedule:
            series = arrival_ages(list(scenario.agents), scenario.schedule, name, hops_per_step)
            ages = {source: tuple(series[source].tolist()) for source in usable.by_name}
            return Errors.of(self._limits.covariances(ArrivalPlan(usable.by_name, ages)))
        if hops_per_step is None:
            return usable.at_once
        ages = {}
        lag = _FIRST_LAG
        for hops, layer in enumerate(_layers(scenario.graph, name)):
            if hops == lag * hops_per_step:
                if errors := self._from_the_nearest(usable, ages):
                    return errors
                lag *= 2
            ages |= {source: (hops // hops_per_step,) for source in layer if source in usable.by_name}
        return Errors.of(self._limits.covariances(ArrivalPlan(usable.by_name, ages)))

    def ages(self, name: str, sources: Collection[str], hops_per_step: int | None) -> dict[str, int]:
        """At which these agents' readings reach an agent. On a schedule it is their mean."""
        scenario = self._scenario
        if scenario.schedule:
            series = arrival_ages(list(scenario.agents), scenario.schedule, name, hops_per_step)
            return {source: round(series[source].mean()) for source in sources}
        hops = {
            source: count for count, layer in enumerate(_layers(scenario.graph, name)) for source in layer
        }
        return {source: hops[source] // hops_per_step if hops_per_step else 0 for source in sources}

    def _from_the_nearest(self, usable: UsableSensors, ages: dict[str, tuple[int, ...]]) -> Errors | None:
        """The limits, if it makes no difference whether the other sensors come just after these or never."""
        worthwhile = len(usable.by_name) > max(4 * len(ages), self._scenario.model.n)
        if not (worthwhile and usable.are_constant) or isinstance(usable.steady, Refused):
            return None
        plan = ArrivalPlan({source: usable.by_name[source] for source in sorted(ages)}, ages)
        worst_start = self._with_no_sensor or self._steady_or_none(list(plan.sensors.values()))
        if worst_start is None:
            return None
        best = Errors.of(self._limits.rolled_forward(usable.steady.root, plan))
        worst = Errors.of(self._limits.rolled_forward(worst_start.root, plan))
        agree = all(high - low <= _AGREEMENT * low for low, high in zip(best, worst, strict=True))
        return best if agree else None

    @cached_property
    def _with_no_sensor(self) -> SteadyFilter | None:
        return self._steady_or_none([])

    def _steady_or_none(self, sensors: list[Sensor]) -> SteadyFilter | None:
        try:
            return self._limits.solve(sensors)
        except Refused:
            return None


@lru_cache(maxsize=1)
def limits_for(scenario: Scenario) -> NetworkLimits:
    return NetworkLimits(scenario)


def _layers(graph: Graph, name: str) -> Iterator[set[str]]:
    """The agents that are 0, 1, 2… hops upstream."""
    layer = {name}
    seen = {name}
    while layer:
        yield layer
        layer = {sender for agent in layer for sender in graph[agent]} - seen
        seen |= layer
