"""The report of a run: its verdict first, then the plots, then the tables."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hopsight.records.reader import Run
from hopsight.records.verdict import explain

from .errors import draw_errors
from .estimates import draw_estimates
from .history import draw_history
from .innovations import draw_innovations
from .markup import Html, document, picture, section, tag, tiles
from .network import draw_network
from .style import Plot, styled
from .survey import POINTS, NothingToDraw, Survey
from .tables import agent_table, event_table, fault_table
from .traffic import draw_traffic
from .wording import counted, number, seconds, times

_OPEN_WARNINGS = 4
_CLOSE_UP = 200  # steps, of a run so long that its curves are only envelopes


def run_page(run: Run) -> str:
    survey = Survey(run)
    with styled():
        pair = (
            _shown("Network and routes", draw_network, survey),
            _shown("Error and limit", draw_errors, survey),
        )
        return document(
            f"{survey.description.name}: hopsight report",
            _header(survey),
            tiles(_headlines(survey)),
            *_findings(run),
            tag("div", *pair, kind="pair"),
            *(_over_time(survey) if run.steps else [tag("section", "The run has no steps to draw.")]),
            agent_table(survey),
            fault_table(survey),
            event_table(run),
        )


def _over_time(survey: Survey) -> list[Html]:
    estimates = [_shown("Estimates", draw_estimates, survey)]
    if (steps := survey.run.steps) > 10 * POINTS:
        end = Survey(survey.run, steps=range(steps - _CLOSE_UP, steps))
        estimates.append(_shown(f"Estimates in the last {_CLOSE_UP} steps", draw_estimates, end))
    history = _shown("Error over time", draw_history, survey)
    innovations = _shown("Does the model fit the readings?", draw_innovations, survey)
    if not survey.overview.error.known:
        ordered = [innovations, *estimates, history]
    elif survey.description.faults:
        ordered = [history, *estimates, innovations]
    else:
        ordered = [*estimates, history, innovations]
    return [*ordered, _shown("Traffic and timing", draw_traffic, survey)]


def _shown(title: str, draw: Callable[[Survey], Plot], survey: Survey) -> Html:
    try:
        return section(title, picture(draw(survey)))
    except NothingToDraw as reason:
        return section(title, tag("p", str(reason), kind="aside"))


def _header(survey: Survey) -> Html:
    run, description = survey.run, survey.description
    facts = [description.method, counted(len(run.agents), "agent"), counted(len(run.states), "state")]
    if description.realtime:
        facts.append(f"real time, {seconds(description.period)} per step")
    if run.summary["setup_seconds"] is not None:
        facts.append(f"set up in {seconds(run.summary['setup_seconds'])}")
    status = tag("span", run.status, kind=f"status {run.status}")
    return tag("header", tag("h1", description.name), status, tag("p", " · ".join(facts)))


def _headlines(survey: Survey) -> dict[str, str]:
    summary, steps, planned = survey.run.summary, survey.run.steps, survey.description.steps
    figures = {f"of {planned:,} steps" if planned and planned != steps else "steps": f"{steps:,}"}
    errors, limits = survey.column("mse"), survey.column("limit_mse")
    squares = [
        value for agent in survey.accounts.values() for value in agent["innovations"] if value is not None
    ]
    if (known := ~np.isnan(errors)).any():
        figures["mean squared error"] = number(errors[known].mean())
        figures["the limit"] = times(errors[known].sum() / limits[known].sum())
    elif squares:
        figures["mean square of innovations, ideally 1"] = number(float(np.mean(squares)))
    if steps:
        figures["bytes per agent and step"] = number(survey.column("bytes_sent").mean() / steps)
        figures["messages lost"] = f"{survey.column('lost').sum():,.0f}"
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
