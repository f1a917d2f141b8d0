"""What the agents sent and missed, and how long they took."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ...util.arrays import Array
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
    Legend,
    Plot,
    add_legend,
    bar_thickness,
    log_ticks,
    name_rows,
    new_figure,
    rows_height,
)
from .time_axis import mark_events, time_axis

_MISHAPS = {"lost": RED, "late": ORANGE, "rejected": GREY}


def draw_traffic(run_data: RunData) -> Plot:
    run_data.require_steps()
    agents = run_data.run.agents
    timed = run_data.description.realtime and run_data.overview.latency.known
    heights = [rows_height(len(agents))]
    if timed:
        heights.append(1.9)
    figure = new_figure(WIDE, 0.1 + 0.7 * len(heights) + sum(heights))
    grid = figure.add_gridspec(len(heights), 2, height_ratios=heights, hspace=0.08)
    rows = np.arange(len(agents))
    thickness = bar_thickness(len(agents))
    sent = figure.add_subplot(grid[0, 0])
    missed = figure.add_subplot(grid[0, 1])
    sent.set_title("Bytes sent per step")
    sent.barh(rows, run_data.column("bytes_sent") / run_data.run.steps, thickness, color=BAR)
    missed.set_title("Messages lost, late or rejected on the way in")
    legend: Legend = {}
    total = np.zeros(len(agents))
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
    add_legend(figure, legend)
    return Plot(figure, caption)


def _draw_latency(axes: Axes, run_data: RunData) -> Legend:
    latency = run_data.overview.latency
    deadline = 1000 * run_data.description.period
    times = run_data.at(latency.middles)
    low = _milliseconds(latency.low)
    mean = _milliseconds(latency.mean)
    high = _milliseconds(latency.high)
    legend: Legend = {
        "fastest to slowest": axes.fill_between(times, low, high, color=SKY, linewidth=0.6),
        "mean": axes.plot(times, mean, color=BLUE, linewidth=0.8)[0],
        "deadline": axes.axhline(deadline, color=RED, linestyle="--", linewidth=0.9),
    }
    if (late := high > deadline).any():
        (legend["missed"],) = axes.plot(times[late], high[late], "x", color=RED, markersize=4)
    axes.set_yscale("log")
    axes.set_ylim(min(np.nanmin(low), deadline) / 1.5, max(np.nanmax(high), deadline) * 1.5)
    log_ticks(axes.yaxis)
    axes.set_title("Milliseconds until an agent has finished the step")
    legend |= mark_events(axes, run_data)
    time_axis(axes, run_data)
    return legend


def _milliseconds(latencies: Array) -> Array:
    return 1000 * latencies[:, 0].clip(1e-6)
