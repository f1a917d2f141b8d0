"""The error over time, with the faults."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from ...errors import listing
from ...util.arrays import Array
from ..run_data import NothingToDraw, RunData
from .style import (
    BLUE,
    INK,
    ORANGE,
    SERIES,
    SKY,
    Legend,
    Plot,
    add_legend,
    log_ticks,
    rows_height,
    stacked_panels,
)
from .time_axis import draw_faults, draw_ratios, lanes_height, mark_events, settled_range, shared_time_axis


def draw_history(run_data: RunData) -> Plot:
    agents = run_data.run.agents
    measured = run_data.overview.error.known
    bins = run_data.overview.error if measured else run_data.overview.expected
    if not bins.known:
        raise NothingToDraw(
            "The error over time needs the true state, or a method with a covariance. This run has neither."
        )
    errors = bins.mean
    limits = run_data.column("limit_mse")
    many = len(agents) > len(SERIES)
    # The limit is for the whole state, and says nothing of a part of it.
    has_limit = not (measured and run_data.has_partial_truth)
    heights = {
        "curves": 2.3,
        "agents": rows_height(len(agents)) if many and has_limit else 0,
        "faults": lanes_height(run_data),
    }
    figure, panels = stacked_panels(heights, margin=1.0)
    axes = panels["curves"]
    draw = _draw_range if many else _draw_each
    legend = draw(axes, run_data, run_data.at(bins.middles), errors)
    if has_limit:
        label = "limit" if len(agents) == 1 else "mean limit"
        legend[label] = axes.axhline(limits.mean(), color=INK, linestyle="--", linewidth=0.9)
    legend |= mark_events(axes, run_data)
    _scale(axes, errors, float(limits.mean()) if has_limit else np.nan)
    axes.set_title(f"Error of the {run_data.description.estimate} estimate")
    axes.set_ylabel("squared error" if measured else "expected squared error")
    if "agents" in panels:
        draw_ratios(panels["agents"], run_data, bins, errors / limits, agents, "over its limit")
    if "faults" in panels:
        draw_faults(panels["faults"], run_data)
    shared_time_axis(panels.values(), run_data)
    add_legend(figure, legend, columns=9)

    caption = _what_is_shown(run_data, measured)
    caption += f", as means over {bins.size:,} steps. " if bins.size > 1 else ". "
    if "agents" in panels:
        caption += "Below is a row for each agent, which is grey where the error is not known. "
    return Plot(figure, caption.strip())


def _what_is_shown(run_data: RunData, measured: bool) -> str:
    if not measured:
        return (
            "With no truth to measure it by, this is the error that each agent expects: the sum of its std²"
        )
    if run_data.has_partial_truth:
        states = listing((run_data.run.states[state] for state in run_data.with_truth), 6)
        return f"Each agent's squared error, summed over the states that have a truth ({states})"
    return "Each agent's squared error, summed over the states"


def _draw_each(axes: Axes, run_data: RunData, times: Array, errors: Array) -> Legend:
    marker = "." if len(times) < 30 else ""
    return {
        name: axes.plot(times, error, color=colour, marker=marker)[0]
        for name, error, colour in zip(run_data.run.agents, errors.T, SERIES, strict=False)
    }


def _draw_range(axes: Axes, run_data: RunData, times: Array, errors: Array) -> Legend:
    best = np.fmin.reduce(errors, axis=1)
    worst = np.fmax.reduce(errors, axis=1)
    mean = np.nansum(errors, axis=1) / np.sum(~np.isnan(errors), axis=1)
    own = errors[:, run_data.run.agents.index(run_data.agent)]
    return {
        "best to worst agent": axes.fill_between(times, best, worst, color=SKY, linewidth=0),
        "mean of the agents": axes.plot(times, mean, color=BLUE, linewidth=1.5)[0],
        f"agent {run_data.agent}": axes.plot(times, own, color=ORANGE, linewidth=0.9)[0],
    }


def _scale(axes: Axes, errors: Array, limit: float) -> None:
    decades = np.log10(np.column_stack([errors, np.full(len(errors), limit)]))
    low, high = settled_range(decades, spare=2) or (0.0, 0.0)
    margin = max(0.08 * (high - low), (0.8 - (high - low)) / 2)
    # The range comes first, since a log scale warns if no error is above zero.
    axes.set_ylim(10 ** max(low - margin, -150), 10 ** (high + margin))
    axes.set_yscale("log")
    log_ticks(axes.yaxis)
