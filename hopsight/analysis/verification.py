"""Before anything runs: design every agent, work out the network's error dynamics, and refuse or predict."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from ..agent.core import Agent
from ..errors import Refused
from ..filters.error_bounds import limits_of
from ..network.messages import hold_rounds
from ..network.view import View
from ..observers import DEFAULT
from ..observers.base import Analysis
from ..observers.dynamics import ILL_CONDITIONED
from ..observers.options import declared_by
from ..observers.registry import all_options, observer_class
from ..observers.relay_kalman import RelayKalman
from ..scenario import Scenario
from ..util.arrays import Array
from ..util.blas_threads import one_thread
from .diagnosis import closed_loop, require_detectable, require_prior, warnings_for

_WORST_OVER_LIMIT = 1e10  # beyond it, the estimate has lost ten digits to its own gains


@dataclass(frozen=True)
class Check:
    """What `hopsight check --json` prints. Errors are mean squared, in the steady state and with no faults.

    Under each agent are `limit_mse`, `predicted_mse`, `sources` and, where they apply, `hop_dimensions`.
    """

    method: str
    central_mse: float
    decay: float
    agents: dict[str, dict[str, Any]]
    mu: float | None = None
    closed_loop: dict[str, Any] | None = None
    warnings: list[str] = field(default_factory=list)
    estimate: str = "predicted"
    hops_per_step: int | str = 1
    choices: list[dict[str, Any]] | None = None
    linearised_at: list[float] | None = None
    verified_by: str | None = None

    def as_dict(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if value is not None}


@dataclass(frozen=True, eq=False)
class Verified:
    """The agents have been through set-up, and stand at step 0."""

    scenario: Scenario
    check: Check
    agents: dict[str, Agent]
    analysis: Analysis


@one_thread()
def verify(
    scenario: Scenario,
    runs: int = 1,
    limits: dict[str, float] | None = None,
    *,
    progress: Callable[[str], None] | None = None,
    with_choices: bool = False,
) -> Verified:
    options = scenario.options
    views = full_views(scenario)
    require_detectable(scenario, views)
    if observer_class(options.method).uses_prior:
        require_prior(scenario)
    try:
        with np.errstate(all="ignore"):
            agents = set_up(scenario, runs)
            observers = {name: agent.observer for name, agent in agents.items()}
            analysis = observer_class(options.method).analyse(observers, scenario.schedule)
    except Refused as reason:
        raise _refusal(scenario, str(reason)) from None
    except np.linalg.LinAlgError as reason:
        raise _refusal(scenario, f"{ILL_CONDITIONED}: its design broke down ({reason})") from None
    predicted = _traces(analysis.reported)
    at_limit = (
        observer_class(options.method).optimal and options.max_hops is None and not options.own.get("within")
    )
    limits = limits or (predicted if at_limit else network_limits(scenario, views))
    for name in agents:
        if not predicted[name] <= _WORST_OVER_LIMIT * limits[name] and limits[name] > 0:
            ratio = predicted[name] / limits[name]
            raise _refusal(scenario, f"{ILL_CONDITIONED}: {name}'s error is {ratio:.1g} times its limit")
    rows = {
        name: {"limit_mse": limits[name], "predicted_mse": predicted[name], "sources": agent.source_table()}
        | agent.observer.facts()
        for name, agent in agents.items()
    }
    infos = next(iter(views.values())).infos
    sensors = [infos[name].sensor for name in sorted(infos) if infos[name].sensor.p]
    central = float(
        np.trace(limits_of(scenario.model).covariance(dict.fromkeys(sensors, 0), options.filtered))
    )
    loop = closed_loop(scenario, analysis)
    notes = scenario.warnings + analysis.warnings + warnings_for(scenario, limits, predicted, loop)
    check = Check(
        options.method,
        central,
        analysis.decay,
        rows,
        analysis.facts.get("mu"),
        loop,
        notes,
        options.estimate,
        scenario.hops_per_step or "all",
        verified_by=analysis.facts.get("verified_by"),
    )
    return Verified(scenario, check, agents, analysis)


def set_up(scenario: Scenario, runs: int) -> dict[str, Agent]:
    kind = observer_class(scenario.options.method)
    kind.require_abilities(scenario)
    for key in scenario.options.own.keys() - declared_by(kind).keys():
        if all_options()[key].essential:
            raise Refused(f"it has no observer.{key}")
    given = kind.prepare(scenario)
    agents = {
        name: Agent(replace(spec, given=given.get(name, {})), runs) for name, spec in scenario.agents.items()
    }
    infos = {name: spec.info for name, spec in scenario.agents.items()}
    hold_rounds({name: agent.set_up() for name, agent in agents.items()}, infos)
    return agents


def full_views(scenario: Scenario) -> dict[str, View]:
    """Each agent's view of the whole network, with no bound on hops."""
    infos = {name: spec.info for name, spec in scenario.agents.items()}
    options = replace(scenario.options, max_hops=None, hops_per_step=scenario.hops_per_step, own={})
    return {name: View(replace(spec, options=options), infos) for name, spec in scenario.agents.items()}


def network_limits(scenario: Scenario, views: dict[str, View]) -> dict[str, float]:
    filters = {name: RelayKalman(view) for name, view in views.items()}
    return _traces(
        {
            name: best.steady_covariance(scenario.schedule, scenario.options.filtered)
            for name, best in filters.items()
        }
    )


def _traces(covariances: dict[str, Array]) -> dict[str, float]:
    return {name: float(np.trace(P)) for name, P in covariances.items()}


class MethodRefused(Refused):
    """The scenario is sound, and this method is not for it."""

    reason: str


def _refusal(scenario: Scenario, reason: str) -> MethodRefused:
    method = scenario.options.method
    remedy = f"{DEFAULT} works here: --set observer.method={DEFAULT}"
    if observer_class(method).optimal:
        remedy = "Raise observer.max_hops, or take it out."
    stop = "" if "\n" in reason else "."
    where = scenario.document.where(("observer", "method"))
    refusal = MethodRefused(f"{where}{method} is refused: {reason}{stop}\n{remedy}")
    refusal.reason = reason
    return refusal
