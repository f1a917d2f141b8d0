"""The plots by name, and the choices that each takes."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from numbers import Integral
from typing import Any, NamedTuple

from ...errors import Refused, suggest
from ...records.run import Run
from ..run_data import RunData
from .errors import draw_errors
from .estimates import draw_estimates
from .health import draw_health
from .history import draw_history
from .innovations import draw_innovations
from .inputs import draw_inputs
from .network import draw_network
from .style import Plot, styled
from .track_map import draw_map
from .traffic import draw_traffic

_MOST_STATES = 40


class PlotKind(NamedTuple):
    """A kind of plot."""

    draw: Callable[[RunData], Plot]
    choices: tuple[str, ...] = ()


KINDS = {
    "network": PlotKind(draw_network, ("agent",)),
    "estimates": PlotKind(draw_estimates, ("agent", "states", "steps")),
    "errors": PlotKind(draw_errors),
    "history": PlotKind(draw_history, ("steps",)),
    "innovations": PlotKind(draw_innovations, ("agent", "steps")),
    "health": PlotKind(draw_health, ("steps",)),
    "inputs": PlotKind(draw_inputs, ("steps",)),
    "map": PlotKind(draw_map, ("agent", "states", "steps")),
    "traffic": PlotKind(draw_traffic),
}


def chosen_plot(run: Run, kind: str, choices: dict[str, Any]) -> Plot:
    draw, allowed = KINDS[_known(kind, KINDS, "There is no plot")]
    for choice in choices:
        _known(choice, allowed, f"The {kind} plot has no choice")
    agent = choices.get("agent")
    states = choices.get("states")
    steps = choices.get("steps")
    run_data = RunData(
        run,
        None if agent is None else _known(agent, run.agents, "This run has no agent"),
        None if states is None else _states(run, states),
        None if steps is None else _steps(run, steps),
    )
    with styled():
        return draw(run_data)


def _known(given: object, known: Iterable[str], complaint: str) -> str:
    """Names are text, also when they are given as numbers."""
    if (name := str(given)) not in known:
        raise Refused(f"{complaint} '{name}'. {suggest(name, known)}")
    return name


def _states(run: Run, given: object) -> list[int]:
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not 1 <= len(names) <= _MOST_STATES:
        raise Refused(f"states has {len(names):,} names. One figure can show from 1 to {_MOST_STATES}.")
    return [run.states.index(_known(name, run.states, "This run has no state")) for name in names]


def _steps(run: Run, given: object) -> range:
    end = run.first_step + run.steps
    match (given.start, given.stop) if isinstance(given, range) and given.step == 1 else given:
        case (Integral() as first, Integral() as last) if run.first_step <= int(first) < min(int(last), end):
            return range(int(first), min(int(last), end))
    since = f" from step {run.first_step:,}" if run.first_step else ""
    raise Refused(
        f"steps is {given!r}. Give (first, last) as whole numbers within the run's {run.steps:,} steps"
        f"{since}. The last is left out."
    )
