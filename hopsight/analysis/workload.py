"""A rough forecast of a run's computing, so that a slow one is no surprise.

It counts operations at the speed of an ordinary core, and times nothing, so it says the same on every try.
"""

from __future__ import annotations

import math
import os
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from ..agent.core import Agent
from ..filters import kernel
from ..filters.kalman_updates import SMALL_PLANT
from ..maths.work import VECTOR_FLOPS, update_seconds
from ..scenario import Scenario

_MESSAGES_SECONDS = 100e-6  # of an agent's step, apart from its filter
_LOOK_UP_SECONDS = 8e-6  # of a settled update in NumPy, apart from its arithmetic
_SETTLING_STEPS = 100
_LONG_SECONDS = 180


class _Cost(NamedTuple):
    """One agent's seconds of computing."""

    usual_step: float
    start: float  # what its first steps take beyond that


def workload_warnings(scenario: Scenario, agents: Mapping[str, Agent], last_step: float) -> list[str]:
    """Whether the run will take many minutes, or cannot keep its period. It stops by `last_step`."""
    steps = min(scenario.steps or math.inf, last_step)
    usual: dict[str, float] = defaultdict(float)
    start: dict[str, float] = defaultdict(float)
    longest_step = 0.0
    for name, agent in agents.items():
        cost = _cost(scenario, agent, steps)
        host = scenario.placement[name]
        usual[host] += cost.usual_step
        start[host] += cost.start
        longest_step = max(longest_step, cost.usual_step)
    cores = _cores()
    step_seconds = max(longest_step, max(usual.values()) / cores)
    start_seconds = max(start.values()) / cores
    remedies = _remedies(scenario, agents)
    machine = f"with {cores} core{'s' if cores > 1 else ''} to a host"
    if scenario.realtime:
        period = scenario.model.period
        if step_seconds > period:
            return [
                f"The run may not keep its period of {period:.3g} s: {machine}, a step takes about "
                f"{step_seconds:.2g} s. It would help to {', or '.join(['raise plant.period', *remedies])}."
            ]
        if start_seconds > max(10.0, 100 * period):
            return [
                f"The run may not keep its period at first: {machine}, the filters take about "
                f"{start_seconds:,.0f} s of computing to settle. "
                f"It would help to {', or '.join([*remedies, 'raise plant.period'])}."
            ]
    elif steps < math.inf and (seconds := steps * step_seconds + start_seconds) > _LONG_SECONDS:
        return [
            f"The run will take about {seconds / 60:,.0f} minutes {machine}. "
            f"It would help to {', or '.join([*remedies, 'lower run.steps'])}."
        ]
    return []


def _cost(scenario: Scenario, agent: Agent, steps: float) -> _Cost:
    observer = agent.observer
    n = scenario.model.n
    routes = observer.sources if observer.relays else {}
    outputs = sum(agent.view.infos[source].sensor.p for source in routes) or agent.spec.info.sensor.p
    is_linear = not any(agent.view.infos[source].nonlinear for source in routes)
    is_compiled = observer.optimal and is_linear and n <= SMALL_PLANT and not kernel.why_unused()
    update = update_seconds(n, outputs, is_compiled)
    if not observer.optimal:
        own = update if observer.tracks_covariance else 2 * n * (n + outputs) / VECTOR_FLOPS
        return _Cost(_MESSAGES_SECONDS + own, 0.0)
    updates = max((route.age for route in routes.values()), default=0) + 1
    loses = any(faults.losses for faults in scenario.fault_schedule.links.values())
    if loses or scenario.schedule or any(agent.view.infos[source].nonlinear for source in routes):
        return _Cost(_MESSAGES_SECONDS + updates * update, 0.0)
    settled = updates * (2 * n * (n + outputs) / VECTOR_FLOPS + (0.0 if is_compiled else _LOOK_UP_SECONDS))
    # The recomputation grows by an update in each step. Then any prior but the default still has to settle.
    has_own_prior = scenario.options.P0 is not None or scenario.options.diffuse
    starting = min(steps, updates + _SETTLING_STEPS if has_own_prior else updates)
    growing = min(starting, updates)
    return _Cost(_MESSAGES_SECONDS + settled, update * (growing**2 / 2 + (starting - growing) * updates))


def _remedies(scenario: Scenario, agents: Mapping[str, Agent]) -> list[str]:
    observer = next(iter(agents.values())).observer
    routes = [route for agent in agents.values() for route in agent.observer.sources.values()]
    remedies = []
    if observer.optimal and any(route.age > 1 for route in routes):
        remedies.append("set network.hops_per_step to all")
    if observer.bounds_hops and any(route.hops > 1 for route in routes):
        remedies.append("lower observer.max_hops" if scenario.options.max_hops else "set observer.max_hops")
    if len(agents) > _cores():
        remedies.append("spread the agents over more hosts")
    return remedies


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
