"""Before anything runs: design every agent, work out the network's error dynamics, and refuse or predict."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..agent.core import Agent
from ..agent.freshness import FEEDBACK
from ..agent.rows import OUTPUT_VARIANCE
from ..errors import Refused, override
from ..network.messages import Rounds, hold_rounds
from ..network.view import AgentSpec
from ..observers import DEFAULT
from ..observers.base import Analysis
from ..observers.lookup import all_options, observer_class
from ..observers.options import declared_by
from ..observers.verification.error_system import ILL_CONDITIONED
from ..progress.reports import report, reporting_to
from ..scenario import Scenario
from ..util.arrays import Array
from ..util.blas_threads import one_thread
from .cautions import warnings_for
from .central.track_limits import NominalTrack
from .check import Check
from .diagnosis import closed_loop, require_detectable, require_prior, require_window
from .limits import Errors, limits_for
from .resilience.survey import resilience
from .run_error import unsettled_run_error

_WORST_OVER_LIMIT = 1e10  # beyond it, the estimate has lost ten digits to its own gains

Given = dict[str, dict[str, Array]]  # each agent's share of a central design


@dataclass(frozen=True, eq=False)
class Verified:
    """A scenario that has passed, with agents that have been through set-up and stand at step 0."""

    scenario: Scenario
    check: Check
    agents: dict[str, Agent]
    analysis: Analysis | None  # None for a method that has no error analysis


class MethodRefused(Refused):
    """The scenario is sound, and this method is not for it."""

    reason: str


class _Design(NamedTuple):
    agents: dict[str, Agent]
    analysis: Analysis | None
    errors: dict[str, float]  # empty with no analysis
    limits: dict[str, float]


@one_thread()
def verify(
    scenario: Scenario,
    runs: int = 1,
    limits: dict[str, float] | None = None,
    *,
    progress: Callable[[str], None] | None = None,
    in_full: bool = False,
) -> Verified:
    """Raises Refused unless the scenario can run. `limits` are its `network_limits`, if they are at hand.

    `in_full` adds the figures that only `check` shows.
    """
    with reporting_to(progress):
        require_detectable(scenario)
        _require_settings(scenario)
        try:
            design = _best_design(scenario, runs, limits)
        except Refused as reason:
            raise _refusal(scenario, str(reason)) from None
        _give_output_variances(design)
        check = _check(scenario, design)
        if in_full:
            check = replace(
                check,
                choices=_choices(scenario, design.analysis),
                run_mse=unsettled_run_error(scenario, design.analysis),
                resilience=resilience(scenario),
            )
    return Verified(scenario, check, design.agents, design.analysis)


def set_up(scenario: Scenario, runs: int, given: Given | None = None) -> dict[str, Agent]:
    """The scenario's agents, ready for step 0. `given` takes the place of the method's own central design."""
    kind = observer_class(scenario.options.method)
    if given is None:
        _require_abilities(scenario)
        given = kind.prepare(scenario)
    specs = {name: replace(spec, given=given.get(name, {})) for name, spec in scenario.agents.items()}
    law = scenario.plant.input
    if law.agent is not None and law.feedback is not None and kind.relays:
        specs[law.agent] = replace(specs[law.agent], given=specs[law.agent].given | {FEEDBACK: law.feedback})
    return start_agents(specs, runs)


def start_agents(specs: Mapping[str, AgentSpec], runs: int) -> dict[str, Agent]:
    """New agents, taken through set-up in this process."""
    agents = {name: Agent(spec, runs) for name, spec in specs.items()}
    talks = {
        name: _reported(agent.set_up(), index, len(agents))
        for index, (name, agent) in enumerate(agents.items())
    }
    hold_rounds(talks, {name: spec.info for name, spec in specs.items()})
    return agents


def network_limits(scenario: Scenario) -> dict[str, float]:
    """Each agent's limit, for the scenario's estimate and hops per step."""
    errors = limits_for(scenario).errors(scenario.hops_per_step)
    return {name: getattr(both, scenario.options.estimate) for name, both in errors.items()}


def _reported(talk: Rounds, index: int, agents: int) -> Rounds:
    """An agent's set-up, with word of how far it has come."""
    said = next(talk, None)
    rounds = 0
    while said is not None:
        heard = yield said
        rounds += 1
        report(f"Designing: round {rounds:,}, agent {index + 1:,} of {agents:,}")
        try:
            said = talk.send(heard)
        except StopIteration:
            return


def _require_settings(scenario: Scenario) -> None:
    kind = observer_class(scenario.options.method)
    if kind.uses_prior:
        require_prior(scenario)
    if kind.optimal:
        require_window(scenario)


def _require_abilities(scenario: Scenario) -> None:
    kind = observer_class(scenario.options.method)
    kind.require_abilities(scenario)
    if scenario.plant.input.blind is not None and not kind.relays:
        raise Refused("its agents do not learn which sensors are reading, so it has no plant.input.blind")
    for key in scenario.options.own.keys() - declared_by(kind).keys():
        if all_options()[key].essential:
            raise Refused(f"it has no observer.{key}")


def _best_design(scenario: Scenario, runs: int, limits: dict[str, float] | None) -> _Design:
    """The method's design, or else its second try. If that fails too, the first refusal stands."""
    kind = observer_class(scenario.options.method)
    _require_abilities(scenario)
    try:
        return _design(scenario, runs, limits, kind.prepare)
    except Refused as first:

        def second_try(problem: Scenario, reason: Refused = first) -> Given:
            if given := kind.prepare_again(problem):
                return given
            raise reason

        try:
            return _design(scenario, runs, limits, second_try)
        except Refused:
            raise first from None


def _design(
    scenario: Scenario, runs: int, limits: dict[str, float] | None, prepare: Callable[[Scenario], Given]
) -> _Design:
    kind = observer_class(scenario.options.method)
    try:
        with np.errstate(all="ignore"):
            agents = set_up(scenario, runs, prepare(scenario))
            report("Verifying the design")
            observers = {name: agent.observer for name, agent in agents.items()}
            track = limits_for(scenario).track if scenario.model.functions else None
            analysis = None if track else kind.analyse(observers, scenario.schedule)
    except np.linalg.LinAlgError as reason:
        raise Refused(f"{ILL_CONDITIONED}: its design broke down ({reason})") from None
    errors = _traces(analysis.reported) if analysis else {}
    if track:
        errors = {name: _error_along(track, scenario, agent) for name, agent in agents.items()}
    limits = limits or (errors if _is_at_limit(scenario) else network_limits(scenario))
    for name, error in errors.items():
        if not error <= _WORST_OVER_LIMIT * limits[name] and limits[name] > 0:
            raise Refused(f"{ILL_CONDITIONED}: {name}'s error is {error / limits[name]:.1g} times its limit")
    return _Design(agents, analysis, errors, limits)


def _error_along(track: NominalTrack, scenario: Scenario, agent: Agent) -> float:
    ages = limits_for(scenario).ages(agent.name, agent.observer.sources, scenario.hops_per_step)
    error: float = getattr(Errors(*track.errors(ages)), scenario.options.estimate)
    return error


def _is_at_limit(scenario: Scenario) -> bool:
    options = scenario.options
    return (
        observer_class(options.method).optimal and options.max_hops is None and not options.own.get("within")
    )


def _give_output_variances(design: _Design) -> None:
    """A method that keeps no covariance needs them for its alarm."""
    if design.analysis is None:
        return
    for name, agent in design.agents.items():
        C = agent.spec.info.C
        if len(C) and not agent.observer.tracks_covariance:
            variances = np.sum(C @ design.analysis.covariance[name] * C, axis=1)
            agent.spec = replace(agent.spec, given=agent.spec.given | {OUTPUT_VARIANCE: variances})


def _check(scenario: Scenario, design: _Design) -> Check:
    options = scenario.options
    analysis = design.analysis
    rows = {
        name: {
            "limit_mse": design.limits[name],
            "predicted_mse": design.errors.get(name),
            "sources": agent.source_table(),
            **agent.observer.facts(),
        }
        for name, agent in design.agents.items()
    }
    loop = closed_loop(scenario, analysis) if analysis else None
    warnings = [*scenario.warnings, *(analysis.warnings if analysis else ())]
    warnings += warnings_for(scenario, design.agents, design.limits, design.errors, loop)
    facts = analysis.facts if analysis else {}
    is_linear = not (
        scenario.model.functions or any(spec.info.nonlinear for spec in scenario.agents.values())
    )
    track = limits_for(scenario).track
    return Check(
        method=options.method,
        central_mse=getattr(limits_for(scenario).central, options.estimate),
        decay=analysis.decay if analysis else None,
        agents=rows,
        mu=facts.get("mu"),
        closed_loop=loop,
        warnings=warnings,
        estimate=options.estimate,
        hops_per_step=scenario.hops_per_step or "all",
        linearised_at=None if is_linear else options.x0.tolist(),
        linearised_along=track.name if track else None,
        verified=analysis is not None,
        verified_by=facts.get("verified_by"),
        recordings=scenario.recordings or None,
    )


def _choices(scenario: Scenario, analysis: Analysis | None) -> list[dict[str, Any]]:
    """The mean limit of each estimate, with the scenario's hops per step and with all. Its own is first."""
    estimates = sorted(("predicted", "filtered"), key=lambda name: name != scenario.options.estimate)
    choices = []
    for hops in dict.fromkeys([scenario.hops_per_step, None]):
        if analysis and hops == scenario.hops_per_step and _is_at_limit(scenario):
            means = Errors(**analysis.facts["mean_errors"])  # they have been worked out already
        else:
            means = Errors(*np.mean(list(limits_for(scenario).errors(hops).values()), axis=0).tolist())
        for estimate in estimates:
            limit = getattr(means, estimate)
            choices.append({"estimate": estimate, "hops_per_step": hops or "all", "limit_mse": limit})
    return choices


def _traces(covariances: dict[str, Array]) -> dict[str, float]:
    return {name: float(np.trace(P)) for name, P in covariances.items()}


def _refusal(scenario: Scenario, reason: str) -> MethodRefused:
    method = scenario.options.method
    stop = "" if "\n" in reason else "."
    where = scenario.document.where(("observer", "method"))
    refusal = MethodRefused(f"{where}{method} is refused: {reason}{stop}\n{_remedy(scenario)}".rstrip())
    refusal.reason = reason
    return refusal


def _remedy(scenario: Scenario) -> str:
    if observer_class(scenario.options.method).optimal:
        return "" if scenario.options.max_hops is None else "Raise observer.max_hops, or take it out."
    default = scenario.with_method(DEFAULT)
    try:
        _require_settings(default)
        if not (
            _is_at_limit(default) or default.model.functions
        ):  # with every usable sensor, it is known to be stable
            for agent in set_up(default, 1).values():
                agent.observer.steady_filter()
        _require_abilities(default)
    except Refused as reason:
        return f"{DEFAULT} is refused too, as the scenario stands: {reason}"
    return f"{DEFAULT} works here: {override('observer.method', DEFAULT)}"
