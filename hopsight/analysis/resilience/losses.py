"""What the loss of one node or one link does to the agents that are left."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from hopsight.errors import Refused
from hopsight.filters.error_bounds import Limits
from hopsight.filters.plan import ArrivalPlan, common_period
from hopsight.maths.redundancy import Redundancy
from hopsight.network.graph import Graph, Link, Phase, diameter, routes_to
from hopsight.network.schedule import arrival_ages
from hopsight.progress.reports import counted
from hopsight.scenario import Scenario

_MOST_SECONDS = 2.0  # for the errors. The work is estimated, so that every machine gives the same answer
_UPDATES_TO_SETTLE = 40  # what a Riccati equation is worth
_Ages = dict[str, tuple[int, ...]]


class Loss(NamedTuple):
    """A node with all its links, or a link in both its directions."""

    name: str
    node: str | None
    links: frozenset[Link]


class Losses:
    """Each single loss that a scenario's network can suffer. `redundancy` is that of all its sensors."""

    def __init__(self, scenario: Scenario, redundancy: Redundancy) -> None:
        self._scenario = scenario
        self._redundancy = redundancy
        self._bits = {name: 1 << index for index, name in enumerate(scenario.agents)}
        self._ignored = {
            name: sum(self._bits[other] for other in set(spec.info.ignore))
            for name, spec in scenario.agents.items()
        }
        # Nobody else knows the inputs that these measure.
        self._needed = sum(self._bits[name] for name, spec in scenario.agents.items() if spec.info.inputs)
        self._verdicts: dict[int, bool] = {}
        self.of_nodes = list(self._of_nodes())
        self.of_links = list(self._of_links())

    @cached_property
    def blinded(self) -> dict[Loss, list[str]]:
        """The agents that can no longer estimate after a loss, for each loss that has any."""
        if self._redundancy.detects(()) and not self._needed:
            return {}
        whole = self._reached(self._scenario.graph)
        found = {}
        for loss in counted([*self.of_nodes, *self.of_links], "Looking for weak points", "losses"):
            if loss.node is None and self._has_way_round(loss):
                continue
            reached = self._reached(self._graph_after(loss))
            if blind := [
                name for name in sorted(reached) if self._is_blinded(name, whole[name], reached[name])
            ]:
                found[loss] = blind
        return found

    def worst_error(self, losses: list[Loss]) -> dict[str, Any] | None:
        """The highest limit after one of these, among the agents that can still estimate.

        If there are too many cases, it is the highest of those that are likely to be the worst.
        """
        ranked = sorted(losses, key=self._likely_harm, reverse=True)
        most = max(int(_MOST_SECONDS / self._seconds_for_case), 1)
        agents = list(self._scenario.agents)
        is_exact = len(losses) * len(agents) <= most
        cases = ((loss, name) for loss in ranked for name in (agents if is_exact else _beside(loss)))
        sighted = (case for case in cases if case[1] not in (case[0].node, *self.blinded.get(case[0], ())))
        limits = Limits(self._scenario.model)
        known: dict[tuple[Any, ...], float | None] = {}
        worst: dict[str, Any] | None = None
        for loss, name in counted(list(islice(sighted, most)), "Working out the errors", "cases"):
            ages = self._ages_after(loss, name)
            key = tuple(ages.items())
            if key not in known:
                known[key] = self._error(limits, ages)
            if (error := known[key]) is not None and (worst is None or error > worst["mse"]):
                worst = {"mse": error, "agent": name, "lost": loss.name, "is_exact": is_exact}
        return worst

    def _of_nodes(self) -> Iterator[Loss]:
        touching: dict[str, set[Link]] = {name: set() for name in self._scenario.agents}
        for link in self._scenario.links:
            for name in link:
                touching[name].add(link)
        for name, links in touching.items():
            yield Loss(name, name, frozenset(links))

    def _of_links(self) -> Iterator[Loss]:
        links = set(self._scenario.links)
        for sender, receiver in sorted(links):
            if (receiver, sender) not in links:
                yield Loss(f"{sender} -> {receiver}", None, frozenset([(sender, receiver)]))
            elif sender < receiver:
                both = frozenset([(sender, receiver), (receiver, sender)])
                yield Loss(f"{sender} <-> {receiver}", None, both)

    def _graph_after(self, loss: Loss) -> Graph:
        graph = dict(self._scenario.graph)
        for sender, receiver in loss.links:
            graph[receiver] = tuple(other for other in graph[receiver] if other != sender)
        return {name: heard for name, heard in graph.items() if name != loss.node}

    def _has_way_round(self, loss: Loss) -> bool:
        """Whether every reading still gets everywhere, since each lost link has a detour of two hops."""
        graph = self._scenario.graph
        return self._scenario.options.max_hops is None and all(
            any(sender in graph[between] for between in graph[receiver]) for sender, receiver in loss.links
        )

    def _reached(self, graph: Graph) -> dict[str, int]:
        """For each agent, a bit for each agent whose readings can get to it."""
        most = self._scenario.options.max_hops
        reached = {name: self._bits[name] for name in graph}
        order = list(graph)
        for _ in range(len(graph) if most is None else most):
            before = dict(reached)
            # With no bound a round may cover many hops, and sweeps to and fro settle sooner.
            known = reached if most is None else before
            for name in order:
                for sender in graph[name]:
                    reached[name] |= known[sender]
            if reached == before:
                break
            order.reverse()
        return reached

    def _is_blinded(self, name: str, before: int, after: int) -> bool:
        if before & ~after & self._needed:
            return True
        return self._detects(name, before) and not self._detects(name, after)

    def _detects(self, name: str, reached: int) -> bool:
        usable = reached & ~self._ignored[name]
        if usable not in self._verdicts:
            sensors = {other for other, bit in self._bits.items() if usable & bit}
            self._verdicts[usable] = self._redundancy.detects(sensors)
        return self._verdicts[usable]

    def _likely_harm(self, loss: Loss) -> tuple[int, float]:
        graph = self._scenario.graph
        fewest_links = min((len(graph[receiver]) for _, receiver in loss.links), default=len(graph))
        if loss.node is None:
            return -fewest_links, 0.0
        info = self._scenario.agents[loss.node].info
        return -fewest_links, float(np.sum(info.C**2 / info.R.diagonal()[:, None]))

    @cached_property
    def _seconds_for_case(self) -> float:
        """For the limit of one agent after one loss."""
        scenario = self._scenario
        agents = len(scenario.agents)
        cycle = sum(phase.steps for phase in scenario.schedule) or 1
        period = common_period({cycle, *(spec.info.every for spec in scenario.agents.values())})
        lag = diameter(scenario.graph) + cycle
        updates = (lag if period == 1 else lag * (period + lag)) + _UPDATES_TO_SETTLE / agents
        return updates * (3e-5 + 1e-9 * scenario.model.n**3) + 2e-6 * (5 * agents + len(scenario.links))

    def _ages_after(self, loss: Loss, name: str) -> _Ages:
        """How old the readings of each sensor that an agent can still use are when they come."""
        scenario = self._scenario
        graph = self._graph_after(loss)
        most = scenario.options.max_hops
        routes = routes_to(name, graph, None, scenario.hops_per_step)
        usable = [
            source
            for source, route in sorted(routes.items())
            if scenario.agents[source].info.sensor.p
            and source not in scenario.agents[name].info.ignore
            and (most is None or route.hops <= most)
        ]
        if not scenario.schedule:
            return {source: (routes[source].age,) for source in usable}
        schedule = tuple(
            Phase(phase.steps, tuple(link for link in phase.links if link not in loss.links))
            for phase in scenario.schedule
        )
        series = arrival_ages(list(graph), schedule, name, scenario.hops_per_step)
        return {source: tuple(series[source].tolist()) for source in usable}

    def _error(self, limits: Limits, ages: _Ages) -> float | None:
        sensors = {source: self._scenario.agents[source].info.sensor for source in ages}
        try:
            covariances = limits.covariances(ArrivalPlan(sensors, ages))
        except Refused:
            return None
        return float(np.trace(covariances.of(self._scenario.options.filtered)))


def _beside(loss: Loss) -> list[str]:
    return sorted({receiver for _, receiver in loss.links})
