"""The `resilience` of `check`, the weak points for a run's picture, and the warning of too many `liars`."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from functools import lru_cache
from typing import Any

from hopsight.errors import listing
from hopsight.maths.redundancy import Redundancy, SearchTooLarge
from hopsight.records.weak_points import WeakPoints
from hopsight.scenario import Scenario
from hopsight.util.number_text import counted

from ..limits import limits_for
from .losses import Losses


def resilience(scenario: Scenario) -> dict[str, Any]:
    redundancy, losses = _survey(scenario)
    tolerated = redundancy.tolerated()
    blinded = losses.blinded
    has_limits = limits_for(scenario).track is None  # else those at observer.x0 would mislead
    return {
        "liars": tolerated.liars,
        "liars_is_exact": tolerated.is_exact,
        "unchecked": redundancy.unchecked(),
        "blinds": {loss.name: blinded[loss] for loss in losses.of_nodes if loss in blinded},
        "link_blinds": {loss.name: blinded[loss] for loss in losses.of_links if loss in blinded},
        "worst_node_loss": losses.worst_error(losses.of_nodes) if has_limits else None,
        "worst_link_loss": losses.worst_error(losses.of_links) if has_limits else None,
    }


def weak_points(scenario: Scenario) -> WeakPoints:
    redundancy, losses = _survey(scenario)
    return WeakPoints(
        unchecked=tuple(redundancy.unchecked()),
        nodes=tuple(loss.node for loss in losses.blinded if loss.node is not None),
        links=tuple(min(loss.links) for loss in losses.blinded if loss.node is None),
    )


def beyond_help(scenario: Scenario, sources: Mapping[str, Collection[str]]) -> Iterator[str]:
    """Warns if some agents, with the `sources` that each uses, cannot tell `observer.liars` sensors apart."""
    liars = scenario.options.own.get("liars")
    if not liars:
        return
    users: dict[frozenset[str], list[str]] = {}
    for name, used in sources.items():
        users.setdefault(frozenset(used), []).append(name)
    helpless: set[str] = set()
    agents = []
    fewest = liars
    is_complete = True
    for used, names in users.items():
        redundancy = _redundancy_of(scenario, used)
        tolerated = redundancy.tolerated()
        if tolerated.liars >= liars or not used:
            continue
        agents += names
        fewest = min(fewest, tolerated.liars)
        try:
            helpless.update(redundancy.in_cuts(2 * liars))
        except SearchTooLarge:
            helpless.update(redundancy.unchecked())
            is_complete = False
    if not helpless and is_complete:
        return
    who = "the agents" if len(agents) == len(sources) else listing(agents)
    where = "" if scenario.model.is_linear else "at observer.x0 "
    text = f"observer.liars is {liars}, but {where}{who} can be sure to single out "
    text += f"only {counted(fewest, 'wrong sensor')}. " if fewest else "no wrong sensor. "
    if helpless:
        text += (
            f"Beyond help: {listing(sorted(helpless))}. "
            "A lie of theirs may go unseen, or be blamed on another. "
        )
    if not is_complete:
        text += "The search was too large to finish, so this is a bound. "
    yield f"{text}Add sensors that see the same states{', or lower observer.liars' if fewest else ''}."


@lru_cache(maxsize=1)
def _survey(scenario: Scenario) -> tuple[Redundancy, Losses]:
    redundancy = _redundancy_of(scenario, scenario.agents)
    return redundancy, Losses(scenario, redundancy)


def _redundancy_of(scenario: Scenario, agents: Collection[str]) -> Redundancy:
    outputs = {name: scenario.agents[name].info.C for name in sorted(agents)}
    return Redundancy(scenario.model.A, scenario.model.Q, {name: C for name, C in outputs.items() if len(C)})
