"""The report of a run: its verdict first, then the plots, then the tables."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...health.earlier_releases import diagnoses_in
from ...records.judging.requirements import explain
from ...records.losses import shortfalls, state_notes
from ...records.overview import scored_states
from ...records.run import Run, storage_of
from ...util.number_text import counted
from ..binning import drawable
from ..plots.errors import draw_errors
from ..plots.estimates import draw_estimates
from ..plots.health import draw_health
from ..plots.history import draw_history
from ..plots.innovations import draw_innovations
from ..plots.inputs import draw_inputs
from ..plots.network import draw_network
from ..plots.style import Plot, styled
from ..plots.track_map import draw_map
from ..plots.traffic import draw_traffic
from ..run_data import POINTS, NothingToDraw, RunData
from ..wording import number, seconds, shortened, times
from .markup import Html, document, picture, section, tag, tiles
from .tables import agent_table, event_table, fault_table, state_table

_OPEN_WARNINGS = 4
_CLOSE_UP = 200  # steps, of a run so long that its curves are only envelopes
_MOST_STATE_TILES = 3


def run_page(run: Run) -> str:
    run_data = RunData(run)
    with styled():
        pair = (
            _shown("Network and routes", draw_network, run_data),
            _shown("Error and limit", draw_errors, run_data),
        )
        return document(
            f"{run_data.description.name}: hopsight report",
            _header(run_data),
            _state(run),
            tiles(_headlines(run_data)),
            *_findings(run),
            tag("div", *pair, kind="pair"),
            *(_over_time(run_data) if run.steps else [tag("section", "The run has no steps to draw.")]),
            agent_table(run_data),
            state_table(run_data),
            fault_table(run_data),
            event_table(run_data),
        )


def _over_time(run_data: RunData) -> list[Html]:
    """What says most about this run comes first."""
    description = run_data.description
    leading = []
    if description.plane is not None and len(set(description.plane)) == 2:
        leading.append(_shown("Map", draw_map, run_data))
    if run_data.alarms.steps or run_data.column("outliers").any():
        leading.append(_shown("Health of the sensors", draw_health, run_data))
    estimates = [_shown("Estimates", draw_estimates, run_data)]
    if len(run_data.steps) > 10 * POINTS:
        end = RunData(run_data.run, steps=run_data.steps[-_CLOSE_UP:])
        estimates.append(_shown(f"Estimates in the last {_CLOSE_UP} steps", draw_estimates, end))
    if len(description.u0):
        estimates.append(_shown("Input", draw_inputs, run_data))
    history = _shown("Error over time", draw_history, run_data)
    innovations = _shown("Does the model fit the readings?", draw_innovations, run_data)
    if not run_data.overview.error.known:
        ordered = [innovations, *estimates, history]
    elif description.faults:
        ordered = [history, *estimates, innovations]
    else:
        ordered = [*estimates, history, innovations]
    return [*leading, *ordered, _shown("Traffic and timing", draw_traffic, run_data)]


def _shown(title: str, draw: Callable[[RunData], Plot], run_data: RunData) -> Html:
    try:
        return section(title, picture(draw(run_data)))
    except NothingToDraw as reason:
        return section(title, tag("p", str(reason), kind="aside"))


def _header(run_data: RunData) -> Html:
    run = run_data.run
    description = run_data.description
    facts = [description.method, f"{description.estimate} estimate"]
    if description.gate is not None:
        facts.append(f"gate at {description.gate:g} std")
    facts += [counted(len(run.agents), "agent"), counted(len(run.states), "state")]
    if description.has_period:
        pace = f"{seconds(description.period)} per step"
        facts.append(f"real time, {pace}" if description.realtime else pace)
    if run.summary["setup_seconds"] is not None:
        facts.append(f"set up in {seconds(run.summary['setup_seconds'])}")
    return tag("header", tag("h1", description.name), _badge(run), tag("p", " · ".join(facts)))


def _badge(run: Run) -> Html:
    """Green only if all is well."""
    if run.status != "completed":
        return tag("span", run.status, kind=f"status {run.status}")
    if run.unmet:
        return tag("span", f"{counted(len(run.unmet), 'requirement')} not met", kind="status unmet")
    if _shortfalls(run):
        return tag("span", "completed, but not whole", kind="status")
    return tag("span", run.status, kind="status completed")


def _shortfalls(run: Run) -> list[str]:
    return [*shortfalls(run.summary, storage_of(run).description), *run.damage]


def _headlines(run_data: RunData) -> dict[str, str]:
    run = run_data.run
    summary = run.summary
    planned = run_data.description.steps
    label = f"of {planned:,} steps" if planned and planned != run.steps else "steps"
    if run.first_step:
        label += f", from step {run.first_step:,}"
    figures = {label: f"{run.steps:,}"} | _error_tiles(run_data)
    if outliers := run_data.column("outliers").sum():
        figures["outliers"] = f"{outliers:,.0f}"
    if run.steps:
        figures["bytes per agent and step"] = number(run_data.column("bytes_sent").mean() / run.steps)
        figures["messages lost"] = f"{run_data.column('lost').sum():,.0f}"
    if summary["latency_seconds"]:
        figures["missed deadlines"] = f"{summary['missed_deadlines']:,}"
    elif summary["steps_per_second"]:
        figures["steps per second"] = number(summary["steps_per_second"])
    return figures


def _error_tiles(run_data: RunData) -> dict[str, str]:
    """Means over the agents."""
    agents = run_data.agents.values()
    errors = run_data.column("mse")
    if (known := ~np.isnan(errors)).any():
        limits = run_data.column("limit_mse")
        return {
            "mean squared error": number(errors[known].mean()),
            "the limit": times(errors[known].sum() / limits[known].sum()),
        }
    figures = {}
    for state in scored_states(run_data.run.summary)[:_MOST_STATE_TILES]:
        if values := [agent["rmse"][state] for agent in agents if agent["rmse"].get(state) is not None]:
            figures[f"rmse of {shortened(state, 20)}"] = number(float(np.mean(values)))
    if squares := [value for agent in agents for value in agent["innovations"] if value is not None]:
        figures["innovations², ideally 1"] = number(float(drawable(squares).mean()))
    return figures


def _state(run: Run) -> Html:
    """What the run has lost comes before any figure."""
    items = [tag("li", text, kind="bad") for text in _shortfalls(run)]
    items += [tag("li", text) for text in state_notes(run.summary, storage_of(run).description)]
    return tag("ul", *items) if items else Html()


def _findings(run: Run) -> list[Html]:
    summary = run.summary
    items = [tag("li", explain(one), kind="good" if one["met"] else "bad") for one in summary["requirements"]]
    warnings = list(dict.fromkeys(summary["warnings"]))
    # What the innovations say of the whole run comes last, and matters too much to be hidden.
    diagnoses = summary.get("diagnoses") or diagnoses_in(warnings)
    shown = [text for place, text in enumerate(warnings) if place < _OPEN_WARNINGS or text in diagnoses]
    items += [tag("li", text) for text in shown]
    parts = [tag("ul", *items)] if items else []
    if rest := [tag("li", text) for text in warnings if text not in shown]:
        parts.append(tag("details", tag("summary", counted(len(rest), "more warning")), tag("ul", *rest)))
    return parts
