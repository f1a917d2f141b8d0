"""What `check` says of functions and measured inputs: where its figures hold, and what is unseen."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from ..errors import listing
from ..filters.first_root import sees_all
from ..maths.subspaces import involved, unseen_modes
from ..maths.units import natural_scales
from ..scenario import Scenario
from .limits import limits_for


def linearisation_warnings(scenario: Scenario, sources: Mapping[str, Collection[str]]) -> Iterator[str]:
    """`sources` are the agents whose samples each agent uses."""
    yield from _inputs_out_of_reach(scenario, sources)
    if scenario.model.measured and scenario.hops_per_step is not None and len(scenario.agents) > 1:
        yield (
            "Measured inputs take steps to cross the network, and their last values stand in until then. "
            "Neither these figures nor std allow for that. network.hops_per_step: all avoids it."
        )
    if not scenario.model.functions:
        return
    track = limits_for(scenario).track
    if track is None:
        yield "The model is linearised at observer.x0 and u0 for these figures, which hold only near there."
    else:
        yield f"The model is linearised along {track.name} for these figures, which hold only there."
    users: dict[frozenset[str], list[str]] = {}
    for name, used in sources.items():
        users.setdefault(frozenset(used), []).append(name)
    for used, names in users.items():
        yield from _unseen(scenario, sorted(used), "the agents" if len(users) == 1 else listing(names))


def _unseen(scenario: Scenario, used: list[str], who: str) -> Iterator[str]:
    model = scenario.model
    sensors = [sensor for name in used if (sensor := scenario.agents[name].info.sensor).p]
    if sees_all(model, sensors):
        return
    C = np.vstack([np.zeros((0, model.n)), *(sensor.C for sensor in sensors)])
    modes, subspace = unseen_modes(model.A, C, model.Q)
    states = involved(subspace, natural_scales(model.A, model.Q)) if modes.size else []
    what = listing(model.states[state] for state in states) or "every state"
    text = (
        f"At observer.x0 and u0, {who} cannot see {what}. That may change once the plant moves. "
        "If it does not, the std will grow, and it takes another sensor."
    )
    if scenario.options.P0 is None and not scenario.options.diffuse:
        text += " With no steady filter to start from, observer.P0 is taken to be 1. Give it."
    yield text


def _inputs_out_of_reach(scenario: Scenario, sources: Mapping[str, Collection[str]]) -> Iterator[str]:
    for owner, outputs in scenario.outputs.items():
        if outputs.inputs and (deprived := [name for name, used in sources.items() if owner not in used]):
            yield (
                f"{listing(deprived)} will not get {listing(outputs.inputs)}, which {owner} measures, and "
                "will take it to stay at u0. Their estimates will be worse than these figures and their "
                f"std say. Give {owner} a route there, within observer.max_hops and not under ignore."
            )
