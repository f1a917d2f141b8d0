"""From a verified scenario to the files that a run folder starts with."""

from __future__ import annotations

import numpy as np

from ..errors import Suspicion
from ..observers.lookup import observer_class
from ..records.layout import CODE, AgentFacts, Description, RunMetadata
from ..scenario.sections.functions import kept_files
from ..util.arrays import Array
from ..util.reserved_names import PLANT
from .resilience.survey import weak_points
from .verification import Verified

_FIRST_REQUIREMENTS = ("max_mse", "max_over_limit", "max_missed_share", "max_innovations")


def describe(verified: Verified) -> RunMetadata:
    scenario = verified.scenario
    check = verified.check
    required = {name: value for name, value in scenario.requirements if value is not None}
    description = Description(
        name=scenario.name,
        method=check.method,
        states=scenario.model.states,
        period=scenario.model.period,
        u0=scenario.model.u0,
        steps=scenario.steps,
        realtime=scenario.realtime,
        live=scenario.live,
        model_is_exact=scenario.simulated and scenario.actual is scenario.model,
        has_deviations=observer_class(check.method).tracks_covariance,
        agents={name: _agent_facts(verified, name) for name in scenario.agents},
        plant_host=scenario.placement[PLANT],
        links=scenario.links,
        faults=scenario.fault_schedule.marks(),
        requirements={name: value for name, value in required.items() if name in _FIRST_REQUIREMENTS},
        newer_requirements={
            name: value for name, value in required.items() if name not in _FIRST_REQUIREMENTS
        },
        warnings=list(map(str, check.warnings)),
        estimate=scenario.options.estimate,
        plane=next(iter(scenario.agents.values())).plane,
        gate=scenario.options.own.get("gate"),
        angles=scenario.model.angles,
    )
    suspects = [warning.suspect for warning in check.warnings if isinstance(warning, Suspicion)]
    text, matrices = scenario.resolved()
    text += weak_points(scenario).as_comment()
    code = kept_files(scenario.functions, f"{CODE}/")[1]
    plan = scenario.plant.source.plan
    return RunMetadata(
        description, text, matrices, suspects if check.warnings else None, code, lag=plan.lag if plan else 0.0
    )


def _agent_facts(verified: Verified, name: str) -> AgentFacts:
    scenario = verified.scenario
    spec = scenario.agents[name]
    checked = verified.check.agents[name]
    return AgentFacts(
        host=scenario.placement[name],
        outputs=scenario.outputs[name].names,
        C=spec.info.C,
        D=scenario.outputs[name].D,
        y0=scenario.outputs[name].y0,
        noise_variance=np.diag(spec.info.R),
        prediction_variance=_prediction_variance(verified, name),
        own_source=name in scenario.own_sources,
        limit_mse=checked["limit_mse"],
        predicted_mse=checked["predicted_mse"],
        sources=checked["sources"],
        outages=scenario.fault_schedule.outages.get(name, []),
        every=spec.info.every,
        nonlinear=spec.info.nonlinear,
        form=spec.info.form,
        inputs=spec.info.inputs,
    )


def _prediction_variance(verified: Verified, name: str) -> Array:
    """The diagonal of C P Cᵀ in the steady state. It is NaN for a method with no error analysis."""
    C = verified.scenario.agents[name].info.C
    if verified.analysis is None:
        return np.full(len(C), np.nan)
    return np.sum(C @ verified.analysis.covariance[name] * C, axis=1)
