"""What is wrong with a scenario as a whole, and what would help."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg

from ..errors import Refused, listing
from ..filters.error_bounds import describe_modes
from ..maths.linalg import spectral_radius
from ..maths.subspaces import MARGINAL, unreached_modes, unseen_modes
from ..maths.units import natural_scales
from ..network.schedule import longest_wait
from ..observers.base import Analysis
from ..scenario import Scenario
from .geometry import blind_spot
from .limits import UsableSensors, limits_for

_MOST_AGENTS_NAMED = 3
_MOST_STATES_NAMED = 12


def require_detectable(scenario: Scenario) -> None:
    """Refuses a scenario in which some agent cannot estimate the plant, whatever the method."""
    if scenario.model.functions:  # what is unseen at observer.x0 may be seen elsewhere, and gets a warning
        return
    usable = limits_for(scenario).usable
    blind = [name for name in scenario.agents if isinstance(usable[name].steady, Refused)]
    lines = [
        f"{scenario.document.where(('agents', name))}{name} cannot estimate the plant: "
        f"{usable[name].steady}. {_help(scenario, name, usable[name])}"
        for name in blind[:_MOST_AGENTS_NAMED]
    ]
    if len(blind) > len(lines):
        lines.append(f"Nor can {listing(blind[len(lines) :])}.")
    if lines:
        raise Refused("\n".join(lines))


def _help(scenario: Scenario, name: str, usable: UsableSensors) -> str:
    model = scenario.model
    outputs = np.vstack([np.zeros((0, model.n)), *(sensor.C for sensor in usable.by_name.values())])
    modes, subspace = unseen_modes(model.A, outputs, model.Q)
    if not modes.size and not usable.are_constant:
        return "Read more often, or at a rate that is not a multiple of the mode's half period."
    if not modes.size:
        return "Add a sensor that sees it directly."
    if advice := blind_spot(scenario, usable.by_name, subspace):
        return advice
    scales = natural_scales(model.A, model.Q)
    subspace = np.linalg.qr(subspace / scales[:, None])[0]
    ways: list[str] = []
    for other, spec in scenario.agents.items():
        C = spec.info.C * scales
        sees = np.abs(C @ subspace).max(initial=0) > 1e-8 * np.abs(C).max(initial=0)
        if sees and other not in usable.by_name and len(ways) < _MOST_AGENTS_NAMED:
            is_ignored = other in scenario.agents[name].info.ignore
            ways.append(
                f"take {other} out of its ignore list" if is_ignored else f"add the link {other} -> {name}"
            )
    states = []
    for state in linalg.qr(subspace.T, pivoting=True)[2][: min(subspace.shape[1], _MOST_STATES_NAMED)]:
        states.append(model.states[state])
        outputs = np.vstack([outputs, np.eye(1, model.n, state)])
        if not unseen_modes(model.A, outputs, model.Q)[0].size:
            break
    return f"It would help to {', or '.join([*ways, f'measure {listing(states)}'])}."


def require_prior(scenario: Scenario) -> None:
    """Refuses the default prior where it would claim to know a mode exactly."""
    model = scenario.model
    if scenario.options.P0 is not None or scenario.options.diffuse:
        return
    modes, subspace = unreached_modes(model.A, model.Q)
    on_circle = np.abs(modes) < 1 + 1e-7
    if on_circle.any():
        raise scenario.document.refusal(
            ("plant", "Q"),
            f"no process noise reaches {describe_modes(model, modes[on_circle], subspace)}, on the unit "
            "circle, so the steady filter would ignore its sensors there. "
            "Give observer.P0, or add some noise.",
        )


def require_window(scenario: Scenario) -> None:
    """Refuses a window that is too short for the readings that wait on a schedule."""
    if not scenario.schedule or scenario.file.observer.window is None:
        return
    wait = longest_wait(list(scenario.agents), scenario.schedule, scenario.hops_per_step)
    if scenario.options.window < wait:
        raise scenario.document.refusal(
            ("observer", "window"),
            f"readings wait up to {wait} steps on this schedule. Give that many, or leave it out.",
        )


def closed_loop(scenario: Scenario, analysis: Analysis) -> dict[str, Any] | None:
    """The spectral radius of plant, feedback and observers together, within the input's bounds."""
    model = scenario.model
    actual = scenario.actual
    law = scenario.plant.input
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
