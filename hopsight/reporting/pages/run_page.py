"""The report of a run: its verdict first, then the plots, then the tables."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hopsight.records.reader import Run
from hopsight.records.requirements import explain

from ..plots.errors import draw_errors
from ..plots.estimates import draw_estimates
from ..plots.history import draw_history
from ..plots.innovations import draw_innovations
from ..plots.network import draw_network
from ..plots.style import Plot, styled
from ..plots.traffic import draw_traffic
from ..run_data import POINTS, NothingToDraw, RunData
from ..wording import counted, number, seconds, times
from .markup import Html, document, picture, section, tag, tiles
from .tables import agent_table, event_table, fault_table

_OPEN_WARNINGS = 4
_CLOSE_UP = 200  # steps, of a run so long that its curves are only envelopes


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
            tiles(_headlines(run_data)),
            *_findings(run),
            tag("div", *pair, kind="pair"),
            *(_over_time(run_data) if run.steps else [tag("section", "The run has no steps to draw.")]),
            agent_table(run_data),
            fault_table(run_data),
            event_table(run),
        )


def _over_time(run_data: RunData) -> list[Html]:
    estimates = [_shown("Estimates", draw_estimates, run_data)]
    if (steps := run_data.run.steps) > 10 * POINTS:
        end = RunData(run_data.run, steps=range(steps - _CLOSE_UP, steps))
        estimates.append(_shown(f"Estimates in the last {_CLOSE_UP} steps", draw_estimates, end))
    history = _shown("Error over time", draw_history, run_data)
    innovations = _shown("Does the model fit the readings?", draw_innovations, run_data)
    if not run_data.overview.error.known:
        ordered = [innovations, *estimates, history]
    elif run_data.description.faults:
        ordered = [history, *estimates, innovations]
    else:
        ordered = [*estimates, history, innovations]
    return [*ordered, _shown("Traffic and timing", draw_traffic, run_data)]


def _shown(title: str, draw: Callable[[RunData], Plot], run_data: RunData) -> Html:
    try:
        return section(title, picture(draw(run_data)))
    except NothingToDraw as reason:
        return section(title, tag("p", str(reason), kind="aside"))


def _header(run_data: RunData) -> Html:
    run, description = run_data.run, run_data.description
    facts = [description.method, counted(len(run.agents), "agent"), counted(len(run.states), "state")]
    if description.realtime:
        facts.append(f"real time, {seconds(description.period)} per step")
    if run.summary["setup_seconds"] is not None:
        facts.append(f"set up in {seconds(run.summary['setup_seconds'])}")
    status = tag("span", run.status, kind=f"status {run.status}")
    return tag("header", tag("h1", description.name), status, tag("p", " · ".join(facts)))


def _headlines(run_data: RunData) -> dict[str, str]:
    summary, steps, planned = run_data.run.summary, run_data.run.steps, run_data.description.steps
    figures = {f"of {planned:,} steps" if planned and planned != steps else "steps": f"{steps:,}"}
    errors, limits = run_data.column("mse"), run_data.column("limit_mse")
    squares = [
        value for agent in run_data.processes.values() for value in agent["innovations"] if value is not None
    ]
    if (known := ~np.isnan(errors)).any():
        figures["mean squared error"] = number(errors[known].mean())
        figures["the limit"] = times(errors[known].sum() / limits[known].sum())
    elif squares:
        figures["mean square of innovations, ideally 1"] = number(float(np.mean(squares)))
    if steps:
        figures["bytes per agent and step"] = number(run_data.column("bytes_sent").mean() / steps)
        figures["messages lost"] = f"{run_data.column('lost').sum():,.0f}"
    if summary["latency_seconds"]:
        figures["missed deadlines"] = f"{summary['missed_deadlines']:,}"
    elif summary["steps_per_second"]:
        figures["steps per second"] = number(summary["steps_per_second"])
    return figures


def _findings(run: Run) -> list[Html]:
    summary = run.summary
    items = [tag("li", summary["reason"], kind="bad")] if summary["reason"] else []
    items += [
        tag("li", explain(one), kind="good" if one["met"] else "bad") for one in summary["requirements"]
    ]
    warnings = [tag("li", text) for text in dict.fromkeys(summary["warnings"])]
    items, rest = items + warnings[:_OPEN_WARNINGS], warnings[_OPEN_WARNINGS:]
    parts = [tag("ul", *items)] if items else []
    if rest:
        parts.append(tag("details", tag("summary", counted(len(rest), "more warning")), tag("ul", *rest)))
    return parts
