"""What is wrong with a scenario as a whole, or worth a warning, and what would help."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..errors import Refused, listing
from ..filters.error_bounds import describe_modes, limits_of
from ..maths.linalg import spectral_radius
from ..maths.subspaces import MARGINAL, unseen_modes
from ..network.view import View
from ..observers import DEFAULT
from ..observers.base import Analysis
from ..observers.registry import observer_class
from ..scenario import Scenario

_MOST_AGENTS_NAMED = 3


def require_detectable(scenario: Scenario, views: dict[str, View]) -> None:
    limits, problems = limits_of(scenario.model), {}
    for name, view in views.items():
        try:
            limits.steady([view.infos[source].sensor for source in sorted(view.sources)])
        except Refused as reason:
            problems[name] = reason
    where = scenario.document.where
    lines = [
        f"{where(('agents', name))}{name} cannot estimate the plant: {reason}. {_help(views[name])}"
        for name, reason in list(problems.items())[:_MOST_AGENTS_NAMED]
    ]
    if len(problems) > len(lines):
        lines.append(f"Nor can {listing(list(problems)[len(lines) :])}.")
    if lines:
        raise Refused("\n".join(lines))


def _help(view: View) -> str:
    from scipy.linalg import qr

    model = view.spec.model
    modes, subspace = unseen_modes(model.A, view.outputs(list(view.sources)))
    if not modes.size:
        return "Add a sensor that sees it directly, or rescale the states."
    subspace = np.linalg.qr(subspace)[0]
    seeing = [
        name
        for name, info in view.infos.items()
        if name not in view.sources
        and np.abs(info.C @ subspace).max(initial=0) > 1e-8 * np.abs(info.C).max(initial=0)
    ]
    ways = [
        f"take {name} out of its ignore list"
        if name in view.spec.info.ignore
        else f"add the link {name} -> {view.name}"
        for name in seeing[:_MOST_AGENTS_NAMED]
    ]
    outputs, states = view.outputs(list(view.sources)), []
    for state in qr(subspace.T, pivoting=True)[2][: min(subspace.shape[1], 12)]:
        states.append(model.states[state])
        outputs = np.vstack([outputs, np.eye(1, model.n, state)])
        if not unseen_modes(model.A, outputs)[0].size:
            break
    return f"It would help to {', or '.join([*ways, f'measure {listing(states)}'])}."


def require_prior(scenario: Scenario) -> None:
    model = scenario.model
    if scenario.options.P0 is not None or scenario.options.diffuse:
        return
    modes, subspace = unseen_modes(model.A.T, model.Q)
    on_circle = np.abs(modes) < 1 + 1e-7
    if on_circle.any():
        raise scenario.document.refusal(
            ("plant", "Q"),
            f"no process noise reaches {describe_modes(model, modes[on_circle], subspace)}, on the unit "
            "circle, so the steady filter would ignore its sensors there. "
            "Give observer.P0, or add some noise.",
        )


def closed_loop(scenario: Scenario, analysis: Analysis) -> dict[str, Any] | None:
    """The spectral radius of plant, feedback and observers together, within the input's limits."""
    model, actual, law = scenario.model, scenario.actual, scenario.plant.input
    if law.feedback is None or law.agent is None:
        return None
    controlled = actual.A + actual.B @ law.feedback
    if np.array_equal(actual.A, model.A) and np.array_equal(actual.B, model.B):
        radius = max(spectral_radius(controlled), analysis.decay)
    elif analysis.response is None:
        return {"stable": None, "radius": None}
    else:
        # What the model gets wrong enters the error just as process noise does.
        F, E, H = analysis.response(law.agent)
        from_state = controlled - model.A - model.B @ law.feedback
        from_error = -(actual.B - model.B) @ law.feedback @ H
        radius = spectral_radius(
            np.block([[controlled, -actual.B @ law.feedback @ H], [E @ from_state, F + E @ from_error]])
        )
    return {"stable": radius < MARGINAL, "radius": radius}


def warnings_for(
    scenario: Scenario, limits: dict[str, float], predicted: dict[str, float], loop: dict[str, Any] | None
) -> list[str]:
    method, notes = scenario.options.method, []
    optimal = observer_class(method).optimal
    over = {name: predicted[name] / limit for name, limit in limits.items() if limit > 0}
    if over and max(over.values()) > 10:
        worst = max(over, key=over.__getitem__)
        remedy = "More hops would help." if optimal else f"{DEFAULT} reaches the limit."
        notes.append(
            f"The design is sound, but the error of {worst} is {over[worst]:,.0f} times its limit. {remedy}"
        )
    if loop and loop["stable"] is False:
        notes.append(
            f"The closed loop is unstable: its spectral radius is {loop['radius']:.6g}. Feedback is u = +F x̂."
        )
    if scenario.actual is not scenario.model:
        notes.append("Limits and predictions are for the model, and plant.actual differs from it.")
    if scenario.fault_schedule and not optimal:
        notes.append(f"{method} is verified with no faults: with data lost or late, the guarantee is gone.")
    if idle := [
        label for label, first, _ in scenario.fault_schedule.marks() if first >= (scenario.steps or np.inf)
    ]:
        notes.append(f"The run ends at step {scenario.steps:,}, before these faults begin: {listing(idle)}.")
    longest = max((faults.delay for faults in scenario.fault_schedule.links.values()), default=0)
    if longest > scenario.options.window and optimal:
        notes.append(
            f"A delay of {longest} steps is beyond observer.window, so those readings may go unused. "
            "Raise it."
        )
    horizon = _float_horizon(scenario) if scenario.simulated and loop is None else np.inf
    if horizon < (scenario.steps or np.inf):
        notes.append(
            f"The plant is unstable: it will outgrow float64 near step {horizon:,.0f}, "
            "and the run will stop there."
        )
    return notes


def _float_horizon(scenario: Scenario) -> float:
    growth = spectral_radius(scenario.actual.A)
    infos = [spec.info for spec in scenario.agents.values() if spec.info.C.any()]
    spread = np.sqrt(np.abs(scenario.initial_covariance + scenario.actual.Q).max())
    start = np.abs(scenario.initial_state).max() + spread
    if growth < 1 + 1e-6 or not infos or not start:
        return np.inf
    finest = min(np.sqrt(np.diag(info.R).min()) / np.abs(info.C).max() for info in infos)
    return max(float(np.log(0.1 * finest / (np.finfo(float).eps * start)) / np.log(growth)), 0.0)
