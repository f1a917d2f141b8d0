"""What an agent is given at the start, and what it learns of the others."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..graph import Link, Route, both_ways, diameter, routes_to
from ..model import Array, Model, Sensor

DOWN = 10**6  # the delay of a silent link: routes avoid it, and wait on it when there is no other


@dataclass(frozen=True, eq=False)
class Options:
    """The scenario's `observer` section, which is the same for every agent."""

    method: str
    x0: Array
    P0: Array | None = None
    window: int = 16
    max_hops: int | None = None
    within: float | None = None
    stop: str | None = None
    tolerance: float | None = None
    rate: float = 0.9
    poles: dict[str, list[Array]] = field(default_factory=dict)  # per hop, rows of (real, imaginary)
    gamma: float = 1.0
    beta: float = 0.7
    p_min: float = 0.1
    chi_max: float = 200.0


@dataclass(frozen=True, eq=False)
class Card:
    """What an agent tells the network about itself."""

    name: str
    C: Array
    R: Array
    hears: tuple[str, ...]
    tells: tuple[str, ...]
    ignore: tuple[str, ...] = ()

    @cached_property
    def sensor(self) -> Sensor:
        return Sensor(self.C, self.R)

    @property
    def neighbours(self) -> list[str]:
        return sorted({*self.hears, *self.tells})


@dataclass(frozen=True, eq=False)
class AgentSpec:
    """All that one agent starts with. It holds nothing of any other agent's sensor.

    Its reading is y0 + C x + D (u − u0) + v. `given` holds the gains of a central design.
    """

    card: Card
    model: Model
    options: Options
    D: Array
    y0: Array
    scheduled: bool = False
    given: dict[str, Array] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class View:
    """The network as one agent knows it: the cards it has heard, and the links that are slow or silent."""

    spec: AgentSpec
    cards: dict[str, Card]
    delays: dict[Link, int] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.spec.card.name

    @cached_property
    def graph(self) -> dict[str, tuple[str, ...]]:
        return {name: self.cards[name].hears for name in sorted(self.cards)}

    @cached_property
    def complete(self) -> bool:
        return all(other in self.cards for card in self.cards.values() for other in card.hears + card.tells)

    @cached_property
    def reach(self) -> int:
        """The rounds in which news crosses a complete view, along links or against them."""
        return max(diameter(self.graph), diameter(both_ways(self.graph)))

    @cached_property
    def routes(self) -> dict[str, Route]:
        """The route from each agent with a sensor, even if it waits on a silent link."""
        most = self.spec.options.max_hops
        routes = routes_to(self.name, self.graph, self.delays)
        if most is not None:
            usual = routes_to(self.name, self.graph) if self.delays else routes
            routes = {
                origin: route if route.hops <= most else usual[origin]._replace(age=DOWN)
                for origin, route in routes.items()
                if usual[origin].hops <= most
            }
        return {origin: route for origin, route in routes.items() if self.cards[origin].sensor.p}

    @cached_property
    def sources(self) -> dict[str, Route]:
        """The agents whose readings can arrive and may be used, nearest first."""
        ignore = self.spec.card.ignore
        return {name: route for name, route in self.routes.items() if route.age < DOWN and name not in ignore}

    def outputs(self, names: list[str]) -> Array:
        return np.vstack([np.zeros((0, self.spec.model.n)), *(self.cards[name].C for name in names)])

    def seen_by(self, name: str) -> View:
        """The same network from another agent's place."""
        return View(replace(self.spec, card=self.cards[name]), self.cards)

    def without_faulty_links(self) -> View:
        """The part of the network that is still joined to this agent by links that are on time."""
        cards = {
            name: replace(
                card,
                hears=tuple(j for j in card.hears if j in self.cards and (j, name) not in self.delays),
                tells=tuple(j for j in card.tells if j in self.cards and (name, j) not in self.delays),
            )
            for name, card in self.cards.items()
        }
        joined = routes_to(self.name, both_ways({name: card.hears for name, card in cards.items()}))
        return View(self.spec, {name: cards[name] for name in joined}).seen_by(self.name)
