"""The error over time, with the faults."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from hopsight.util.arrays import Array

from ..run_data import NothingToDraw, RunData
from .style import BLUE, INK, ORANGE, SERIES, SKY, WIDE, Plot, add_legend, log_ticks, new_figure, rows_height
from .timeline import draw_faults, draw_ratios, lanes_height, settled_range, shade_faults, step_axis


def draw_history(run_data: RunData) -> Plot:
    overview, agents = run_data.overview, run_data.run.agents
    measured = overview.error.known
    stretches = overview.error if measured else overview.expected
    if not stretches.known:
        raise NothingToDraw(
            "The error over time needs the true state, or the std of relay-kalman. This run has neither."
        )
    errors, limits, many = stretches.mean, run_data.column("limit_mse"), len(agents) > len(SERIES)
    heights = {
        "curves": 2.3,
        "map": rows_height(len(agents)) * many,
        "faults": lanes_height(run_data),
    }
    heights = {name: height for name, height in heights.items() if height}
    figure = new_figure(WIDE, 0.8 + sum(heights.values()))
    panels = figure.subplot_mosaic([[name] for name in heights], height_ratios=list(heights.values()))
    axes = panels["curves"]
    legend = (_draw_spread if many else _draw_each)(axes, run_data, stretches.middles, errors)
    legend["limit" if len(agents) == 1 else "mean limit"] = axes.axhline(
        limits.mean(), color=INK, linestyle="--", linewidth=0.9
    )
    if shade := shade_faults(axes, run_data):
        legend["fault"] = shade
    _scale(axes, errors, float(limits.mean()))
    axes.set_ylabel("squared error" if measured else "expected squared error")
    if many:
        draw_ratios(panels["map"], stretches, errors / limits, agents, "over its limit")
    if "faults" in panels:
        draw_faults(panels["faults"], run_data)
    for name, panel in panels.items():
        step_axis(panel, run_data, labelled=name == list(panels)[-1])
    add_legend(figure, legend)

    caption = (
        "Each agent's squared error, summed over the states"
        if measured
        else "With no truth to measure it by, this is the error that each agent expects: the sum of its std²"
    )
    caption += f", as means over {stretches.size:,} steps. " if stretches.size > 1 else ". "
    if many:
        caption += "The map has a row per agent, which is grey where the error is not known. "
    return Plot(figure, caption.strip())


def _draw_each(axes: Axes, run_data: RunData, steps: Array, errors: Array) -> dict[str, Any]:
    marker = "." if len(steps) < 30 else ""
    return {
        name: axes.plot(steps, error, color=colour, marker=marker)[0]
        for name, error, colour in zip(run_data.run.agents, errors.T, SERIES, strict=False)
    }


def _draw_spread(axes: Axes, run_data: RunData, steps: Array, errors: Array) -> dict[str, Any]:
    best, worst = np.fmin.reduce(errors, axis=1), np.fmax.reduce(errors, axis=1)
    mean = np.nansum(errors, axis=1) / np.sum(~np.isnan(errors), axis=1)
    own = errors[:, run_data.run.agents.index(run_data.agent)]
    return {
        "best to worst agent": axes.fill_between(steps, best, worst, color=SKY, linewidth=0),
        "mean of the agents": axes.plot(steps, mean, color=BLUE, linewidth=1.5)[0],
        f"agent {run_data.agent}": axes.plot(steps, own, color=ORANGE, linewidth=0.9)[0],
    }


def _scale(axes: Axes, errors: Array, limit: float) -> None:
    decades = np.log10(np.column_stack([errors, np.full(len(errors), limit)]))
    low, high = settled_range(decades, spare=2) or (0.0, 0.0)
    margin = max(0.08 * (high - low), (0.8 - (high - low)) / 2)
    # The limits come first, since a log scale warns if no error is above zero.
    axes.set_ylim(10 ** max(low - margin, -150), 10 ** (high + margin))
    axes.set_yscale("log")
    log_ticks(axes.yaxis)
