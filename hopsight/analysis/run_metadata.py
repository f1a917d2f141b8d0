"""From a verified scenario to the files that a run folder starts with."""

from __future__ import annotations

import numpy as np

from ..observers.registry import observer_class
from ..records.layout import AgentFacts, Description, RunMetadata
from ..util.reserved_names import PLANT
from .verification import Verified


def describe(verified: Verified) -> RunMetadata:
    scenario, check = verified.scenario, verified.check
    agents = {
        name: AgentFacts(
            host=scenario.placement[name],
            outputs=scenario.outputs[name].names,
            C=spec.info.C,
            D=spec.D,
            y0=spec.y0,
            noise_variance=np.diag(spec.info.R),
            prediction_variance=np.sum(spec.info.C @ verified.analysis.covariance[name] * spec.info.C, axis=1),
            own_source=name in scenario.own_sources,
            limit_mse=check.agents[name]["limit_mse"],
            predicted_mse=check.agents[name]["predicted_mse"],
            sources=check.agents[name]["sources"],
            outages=scenario.fault_schedule.outages.get(name, []),
            every=spec.info.every,
            anchored=spec.info.anchored,
        )
        for name, spec in scenario.agents.items()
    }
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
        agents=agents,
        plant_host=scenario.placement[PLANT],
        links=scenario.links,
        faults=scenario.fault_schedule.marks(),
        requirements={name: value for name, value in scenario.requirements if value is not None},
        warnings=check.warnings,
        estimate=scenario.options.estimate,
        plane=next(iter(scenario.agents.values())).plane,
        gate=scenario.options.own.get("gate"),
    )
    return RunMetadata(description, *scenario.resolved())
