"""What the agents sent and missed, and how long they took."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..run_data import RunData
from ..wording import seconds
from .style import (
    BAR,
    BLUE,
    GREY,
    ORANGE,
    RED,
    SKY,
    WIDE,
    Plot,
    add_legend,
    bar_thickness,
    log_ticks,
    name_rows,
    new_figure,
    rows_height,
)
from .timeline import shade_faults, step_axis

_MISHAPS = {"lost": RED, "late": ORANGE, "rejected": GREY}


def draw_traffic(run_data: RunData) -> Plot:
    run_data.require_steps()
    agents = run_data.run.agents
    timed = run_data.description.realtime and run_data.overview.latency.known
    heights = [rows_height(len(agents))] + [1.9] * timed
    figure = new_figure(WIDE, 0.8 + 0.7 * timed + sum(heights))
    grid = figure.add_gridspec(len(heights), 2, height_ratios=heights, hspace=0.08)
    rows, thickness = np.arange(len(agents)), bar_thickness(len(agents))
    sent, missed = figure.add_subplot(grid[0, 0]), figure.add_subplot(grid[0, 1])
    sent.set_title("Bytes sent per step")
    sent.barh(rows, run_data.column("bytes_sent") / run_data.run.steps, thickness, color=BAR)
    missed.set_title("Messages lost, late or rejected on the way in")
    legend, total = dict[str, Any](), np.zeros(len(agents))
    for key, colour in _MISHAPS.items():
        if (counts := run_data.column(key)).any():
            legend[key] = missed.barh(rows, counts, thickness, left=total, color=colour)
            total = total + counts
    missed.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    if not legend:
        missed.set_xticks([])
        missed.text(0.5, 0.5, "none", transform=missed.transAxes, ha="center", va="center", color=GREY)
    for axes in sent, missed:
        axes.set_xlim(left=0)
        name_rows(axes, agents)
    caption = "What each agent sent to its neighbours, and what did not reach it in good order."
    if timed:
        legend |= _draw_latency(figure.add_subplot(grid[1, :]), run_data)
        caption += " An agent misses its deadline if it finishes a step more than one period after it began."
        if latency := run_data.run.summary["latency_seconds"]:
            caption += (
                f" Half took under {seconds(latency['median'])}, and 99% under {seconds(latency['p99'])}."
            )
    if legend:
        add_legend(figure, legend)
    return Plot(figure, caption)


def _draw_latency(axes: Axes, run_data: RunData) -> dict[str, Any]:
    latency, deadline = run_data.overview.latency, 1000 * run_data.description.period
    low, mean, high = (1000 * values[:, 0].clip(1e-6) for values in (latency.low, latency.mean, latency.high))
    legend = {
        "fastest to slowest": axes.fill_between(latency.middles, low, high, color=SKY, linewidth=0.6),
        "mean": axes.plot(latency.middles, mean, color=BLUE, linewidth=0.8)[0],
        "deadline": axes.axhline(deadline, color=RED, linestyle="--", linewidth=0.9),
    }
    if (late := high > deadline).any():
        (legend["missed"],) = axes.plot(latency.middles[late], high[late], "x", color=RED, markersize=4)
    if shade := shade_faults(axes, run_data):
        legend["fault"] = shade
    axes.set_yscale("log")
    axes.set_ylim(min(np.nanmin(low), deadline) / 1.5, max(np.nanmax(high), deadline) * 1.5)
    log_ticks(axes.yaxis)
    axes.set_title("Milliseconds until an agent has finished the step")
    step_axis(axes, run_data)
    return legend
