"""What an agent is given at the start, and what it learns of the others."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, Any

import numpy as np

from ..models.model import Model
from ..models.nonlinear.output import NonlinearOutput
from ..models.screen import Screen
from ..models.sensor import Sensor
from ..models.sensor_form import SensorForm, output_function
from ..util.arrays import Array
from ..util.serialization import REST, Key, keyed
from .graph import DOWN, Link, Route, both_ways, diameter, routes_to


@keyed
@dataclass(frozen=True, eq=False)
class Options:
    """The settings that all agents share. `own` holds those that methods declare, in their stored form."""

    method: Annotated[str, Key("method")]
    x0: Annotated[Array, Key("x0")]
    P0: Annotated[Array | None, Key("P0")] = None
    window: Annotated[int, Key("window")] = 16
    max_hops: Annotated[int | None, Key("max_hops")] = None
    diffuse: Annotated[bool, Key("diffuse", since=2)] = False  # nothing is known at the start, and P0 is None
    estimate: Annotated[str, Key("estimate", since=2)] = "predicted"
    hops_per_step: Annotated[int | None, Key("hops_per_step", since=2)] = 1  # None stands for all
    resend: Annotated[bool, Key("resend", since=2)] = False
    code: Annotated[bytes | None, Key("code", since=2)] = None  # the file of a user's method
    own: Annotated[dict[str, Any], REST] = field(default_factory=dict)

    @property
    def filtered(self) -> bool:
        """Whether an agent gives out x̂(k|k), and not x̂(k|k−1)."""
        return self.estimate == "filtered"


@keyed
@dataclass(frozen=True, eq=False)
class AgentInfo:
    """What an agent tells the network about itself."""

    name: Annotated[str, Key("name")]
    C: Annotated[Array, Key("C")]
    R: Annotated[Array, Key("R")]
    hears: Annotated[tuple[str, ...], Key("hears")]
    tells: Annotated[tuple[str, ...], Key("tells")]
    ignore: Annotated[tuple[str, ...], Key("ignore")] = ()
    every: Annotated[int, Key("every", since=2)] = 1
    nonlinear: Annotated[tuple[NonlinearOutput, ...], Key("anchored", since=2)] = ()
    form: Annotated[SensorForm | None, Key("form", since=3)] = None
    inputs: Annotated[tuple[int, ...], Key("inputs", since=3)] = ()  # those that it measures, by index in u

    @cached_property
    def sensor(self) -> Sensor:
        return Sensor.of(output_function(self.C, self.nonlinear, self.form), self.R, self.every)

    @property
    def width(self) -> int:
        """The numbers in its sample of one step: its readings, and then the inputs that it measures."""
        return len(self.C) + len(self.inputs)

    @property
    def neighbours(self) -> list[str]:
        return sorted({*self.hears, *self.tells})


@keyed
@dataclass(frozen=True, eq=False)
class AgentSpec:
    """All that one agent starts with. It holds nothing of any other agent's sensor.

    Its reading is y0 + C x + D (u − u0) + v. `given` holds the gains of a central design.
    """

    info: Annotated[AgentInfo, Key("card")]
    model: Annotated[Model, Key("model")]
    options: Annotated[Options, Key("options")]
    D: Annotated[Array, Key("D")]
    y0: Annotated[Array, Key("y0")]
    scheduled: Annotated[bool, Key("scheduled")] = False
    given: Annotated[dict[str, Array], Key("given")] = field(default_factory=dict)
    # The two states that a map shows, if a sensor locates a position.
    plane: Annotated[tuple[int, int] | None, Key("plane", since=2)] = None
    # With all hops per step, the neighbours further from the middle.
    outer: Annotated[tuple[str, ...] | None, Key("outer", since=2)] = None
    screen: Annotated[Screen | None, Key("screen", since=3)] = None  # for a sensor at its own node
    blind: Annotated[int | None, Key("blind", since=3)] = None  # plant.input.blind, if this agent steers


@dataclass(frozen=True, eq=False)
class View:
    """The network as one agent knows it: the agents it has heard of, and the slow or silent links."""

    spec: AgentSpec
    infos: dict[str, AgentInfo]
    delays: dict[Link, int] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.spec.info.name

    @cached_property
    def graph(self) -> dict[str, tuple[str, ...]]:
        return {name: self.infos[name].hears for name in sorted(self.infos)}

    @cached_property
    def complete(self) -> bool:
        return all(other in self.infos for info in self.infos.values() for other in info.hears + info.tells)

    @cached_property
    def reach(self) -> int:
        """The rounds in which a message crosses a complete view, along links or against them."""
        return max(diameter(self.graph), diameter(both_ways(self.graph)))

    @cached_property
    def routes(self) -> dict[str, Route]:
        """The route from each agent with a sensor, even if it waits on a silent link."""
        most = self.spec.options.max_hops
        per_step = self.spec.options.hops_per_step
        routes = routes_to(self.name, self.graph, self.delays, per_step)
        if most is not None:
            usual = routes_to(self.name, self.graph) if self.delays else routes
            routes = {
                origin: route if route.hops <= most else usual[origin]._replace(age=DOWN)
                for origin, route in routes.items()
                if usual[origin].hops <= most
            }
        return {origin: route for origin, route in routes.items() if self.infos[origin].width}

    @cached_property
    def sources(self) -> dict[str, Route]:
        """The agents whose readings can arrive and may be used, nearest first."""
        ignore = self.spec.info.ignore
        return {name: route for name, route in self.routes.items() if route.age < DOWN and name not in ignore}

    def outputs(self, names: list[str]) -> Array:
        return np.vstack([np.zeros((0, self.spec.model.n)), *(self.infos[name].C for name in names)])

    def seen_by(self, name: str) -> View:
        """The same network from another agent's place."""
        return View(replace(self.spec, info=self.infos[name]), self.infos)

    def without_faulty_links(self) -> View:
        """The part of the network that is still joined to this agent by links that are on time."""
        infos = {
            name: replace(
                info,
                hears=tuple(j for j in info.hears if j in self.infos and (j, name) not in self.delays),
                tells=tuple(j for j in info.tells if j in self.infos and (name, j) not in self.delays),
            )
            for name, info in self.infos.items()
        }
        joined = routes_to(self.name, both_ways({name: info.hears for name, info in infos.items()}))
        return View(self.spec, {name: infos[name] for name in joined}).seen_by(self.name)
