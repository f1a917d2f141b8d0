"""What is worth a warning in a scenario that can run."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..agent.core import Agent
from ..errors import Suspicion, listing
from ..maths.linalg import spectral_radius
from ..network.graph import DOWN
from ..network.schedule import arrival_ages
from ..network.view import View
from ..observers import DEFAULT
from ..observers.lookup import observer_class
from ..scenario import Scenario
from ..util.arrays import Array
from .geometry import geometry_warnings
from .limits import limits_for
from .linearisation import linearisation_warnings
from .resilience.survey import beyond_help
from .scripted_faults import script_warnings
from .workload import workload_warnings

_MOST_DOUBLINGS = 40
_MOSTLY_GAPS = 0.5


def warnings_for(
    scenario: Scenario,
    agents: Mapping[str, Agent],
    limits: Mapping[str, float],
    errors: Mapping[str, float],
    loop: dict[str, Any] | None,
) -> list[str]:
    """`errors` are the method's steady ones, and `loop` is what `closed_loop` gave."""
    notes = list(_far_from_limit(scenario, limits, errors))
    if loop and loop["stable"] is False:
        notes.append(
            f"The closed loop is unstable: its spectral radius is {loop['radius']:.6g}. Feedback is u = +F x̂."
        )
    if scenario.actual is not scenario.model:
        notes.append("Limits and predictions are for the model, and plant.actual differs from it.")
    if scenario.options.diffuse and not observer_class(scenario.options.method).uses_prior:
        notes.append(
            f"{scenario.options.method} has fixed gains, so observer.P0: diffuse changes nothing. "
            "Its estimate sets out from observer.x0."
        )
    notes += _unused_relaying(scenario)
    notes += _about_faults(scenario, is_verified=bool(errors))
    if scenario.fault_schedule:
        notes += script_warnings(scenario, {name: agent.observer.sources for name, agent in agents.items()})
    notes += _recorded_gaps(scenario)
    if observer_class(scenario.options.method).optimal:
        notes += _beyond_window(scenario, agents)
        sources = {name: agent.observer.sources for name, agent in agents.items()}
        notes += beyond_help(scenario, sources)
        notes += linearisation_warnings(scenario, sources)
    has_feedback = scenario.plant.input.feedback is not None
    horizon = _float_horizon(scenario) if scenario.simulated and not has_feedback else np.inf
    if horizon < (scenario.steps or np.inf):
        notes.append(
            f"The plant is unstable: it will outgrow float64 near step {horizon:,.0f}, "
            "and the run will stop there."
        )
    return notes + geometry_warnings(scenario) + workload_warnings(scenario, agents, horizon)


def _far_from_limit(
    scenario: Scenario, limits: Mapping[str, float], errors: Mapping[str, float]
) -> Iterator[str]:
    over = {name: error / limits[name] for name, error in errors.items() if limits[name] > 0}
    if over and max(over.values()) > 10:
        worst = max(over, key=over.__getitem__)
        if observer_class(scenario.options.method).optimal:
            remedy = "More hops would help."
        elif scenario.asked_options.max_hops is None:
            remedy = f"{DEFAULT} reaches the limit."
        else:
            remedy = f"{DEFAULT} with no observer.max_hops reaches the limit."
        yield f"The design is sound, but the error of {worst} is {over[worst]:,.0f} times its limit. {remedy}"


def _unused_relaying(scenario: Scenario) -> Iterator[str]:
    """With such keys the limit falls, and the error of any other method does not."""
    asked = scenario.asked_options
    keys = []
    if asked.hops_per_step != scenario.options.hops_per_step:
        keys.append("network.hops_per_step")
    if asked.resend != scenario.options.resend:
        keys.append("observer.resend")
    if keys:
        yield f"Only {DEFAULT} makes use of {' and '.join(keys)}. Other methods exchange once per step."


def _about_faults(scenario: Scenario, is_verified: bool) -> Iterator[str]:
    method = scenario.options.method
    faults = scenario.fault_schedule
    loses_data = faults.links or faults.sensor_off or faults.outages or faults.withholding
    if loses_data and is_verified and not observer_class(method).optimal:
        yield f"{method} is verified with no faults: with data lost or late, the guarantee is gone."
    if faults.withholding and not observer_class(method).relays:
        yield f"{method} passes on no readings anyway, so the fault withholds changes nothing."
    if idle := [label for label, first, _ in faults.marks() if first >= (scenario.steps or np.inf)]:
        yield f"The run ends at step {scenario.steps:,}, before these faults begin: {listing(idle)}."


def _recorded_gaps(scenario: Scenario) -> Iterator[str]:
    """Gaps that the scenario has declared are no news, and figures along the recording allow for them."""
    if limits_for(scenario).track is not None:
        return
    shares = {
        name: share
        for report in scenario.recordings
        for name, share in report["gaps"].items()
        if report["key"].endswith("source") and _MOSTLY_GAPS < share < 1 and not _expects_gaps(scenario, name)
    }
    if shares:
        worst = max(shares, key=shares.__getitem__)
        yield (
            f"{shares[worst]:.0%} of the recorded readings of {worst} are gaps. The limit is that of sensors "
            "with no gaps, so the errors will be larger. Each std allows for the gaps."
        )


def _expects_gaps(scenario: Scenario, name: str) -> bool:
    section = scenario.file.agents[name]
    source = (section and section.source) or scenario.file.plant.source
    is_screened = source.repeats == "gap" or bool(section and section.saturates)
    return is_screened or scenario.agents[name].info.sensor.is_sparse


def _beyond_window(scenario: Scenario, agents: Mapping[str, Agent]) -> Iterator[str]:
    """Delays add up along a route, and a reading that is too old by then is dropped."""
    delays = {link: faults.delay for link, faults in scenario.fault_schedule.links.items() if faults.delay}
    if not delays:
        return
    late = []
    for name, agent in agents.items():
        view = agent.view
        if scenario.schedule:
            series = arrival_ages(list(view.infos), scenario.schedule, name, scenario.hops_per_step, delays)
            ages = {source: int(series[source].max()) for source in agent.observer.sources}
        else:
            routes = View(view.spec, view.infos, delays).routes
            ages = {source: routes[source].age for source in agent.observer.sources}
        late += [
            (age - agent.readings.depth, age, source, name) for source, age in ages.items() if age < DOWN
        ]
    excess, age, source, name = max(late, default=(0, 0, "", ""))
    if excess > 0:
        yield Suspicion.of(
            "observer.window",
            f"With their delays, the readings of {source} take {age:,} steps to reach {name}. That is beyond "
            f"observer.window, so they go unused. Raise it to {scenario.options.window + excess:,} or more.",
        )


def _float_horizon(scenario: Scenario) -> float:
    """The step at which the rounding of some output is expected to reach a tenth of its noise."""
    plant = scenario.actual
    sensors = [spec.info.sensor for spec in scenario.agents.values() if spec.info.sensor.p]
    if not sensors or not plant.is_linear or spectral_radius(plant.A) < 1 + 1e-6:
        return np.inf
    coarseness = np.vstack([np.abs(s.C) / np.sqrt(s.R.diagonal())[:, None] for s in sensors])

    def is_safe(moment: Array) -> bool:
        size = np.sqrt(np.abs(moment.diagonal()))
        return bool((np.finfo(float).eps * coarseness @ size).max() < 0.1 and size.max() < 1e99)

    # E[x x'] is carried over 1, 2, 4… steps, and the last safe step is then found bit by bit.
    moment = scenario.initial_covariance + np.outer(scenario.initial_state, scenario.initial_state)
    leaps = [(plant.A, plant.Q)]
    with np.errstate(all="ignore"):
        while True:
            A, Q = leaps[-1]
            if not is_safe(A @ moment @ A.T + Q):
                break
            squared = A @ A
            too_far = len(leaps) > _MOST_DOUBLINGS or 2 ** (len(leaps) - 1) >= (scenario.steps or np.inf)
            if too_far or not np.isfinite(squared).all():
                return np.inf
            leaps.append((squared, A @ Q @ A.T + Q))
        step = 0
        for power, (A, Q) in reversed(list(enumerate(leaps))):
            later = A @ moment @ A.T + Q
            if is_safe(later):
                moment = later
                step += 2**power
    return step
