"""Each sensor's health over time."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from ...health.alarm import OUTLIER_DEVIATIONS
from ...records.judging.innovations import normalised_innovations
from ...util.number_text import counted
from ..run_data import NothingToDraw, RunData
from .errors import label_rows
from .style import (
    BAR,
    GREY,
    INK,
    NAMED_ROWS,
    ORANGE,
    PURPLE,
    RED,
    Legend,
    Plot,
    add_legend,
    name_rows,
    stacked_panels,
)
from .time_axis import draw_faults, lanes_height, shared_time_axis

_HEALTHY = "#cdebdc"
_COLOURS = {
    "silent": GREY,
    "gated": "#e3c23c",
    "outlier": "#f2a891",
    "start": BAR,
    "stuck": RED,
    "biased": ORANGE,
    "noisy": PURPLE,
    "lost": INK,
    "outvoted": "#7a1f3d",
}
_LABELS = {
    "outlier": "after an outlier",
    "start": "far from observer.x0",
    "gated": "down-weighted",
    "lost": "track lost",
}
_THICKNESS = 0.64
_MARKS = 250  # in a row


def draw_health(run_data: RunData) -> Plot:
    run_data.require_steps()
    sensors = [name for name, agent in run_data.description.agents.items() if agent.outputs]
    if not sensors:
        raise NothingToDraw("No agent has a sensor.")
    names = _most_troubled(run_data, sensors)
    heights = {"health": 0.2 + 0.24 * len(names), "faults": lanes_height(run_data)}
    figure, panels = stacked_panels(heights, margin=0.85)
    axes = panels["health"]
    legend: Legend = {"healthy": Patch(color=_HEALTHY)}
    for row, name in enumerate(names):
        _draw_bars(axes, run_data, row, [run_data.steps], _HEALTHY)
        for health, colour in _COLOURS.items():
            if spells := [spell.steps for spell in run_data.alarms.spells[name] if spell.health == health]:
                _draw_bars(axes, run_data, row, spells, colour)
                legend[_LABELS.get(health, health)] = Patch(color=colour)
        outages = [range(*span) for span in run_data.description.agents[name].outages]
        _draw_bars(axes, run_data, row, outages, "white")
        legend |= _draw_outliers(axes, run_data, row, name)
    name_rows(axes, names)
    if run_data.steps == run_data.all_steps:
        label_rows(axes, [counted(run_data.agents[name]["outliers"], "outlier") for name in names])
    if "faults" in panels:
        draw_faults(panels["faults"], run_data)
    shared_time_axis(panels.values(), run_data)
    add_legend(figure, legend)

    caption = (
        "Each sensor as its own agent judged it. A cross is a reading more than six standard deviations from "
        "its prediction. One wrong sensor misleads the others, so suspect the one whose alarm came first."
    )
    if "outvoted" in legend:
        caption += " The other sensors contradict one that is outvoted, so the agents leave it out."
    if len(names) < len(sensors):
        caption += f" Of {len(sensors):,} sensors, these are the {len(names)} with the earliest alarms."
    return Plot(figure, caption)


def _most_troubled(run_data: RunData, sensors: list[str]) -> list[str]:
    """As many as can be named, in their usual order."""

    def first_trouble(name: str) -> int:
        return min((spell.steps.start for spell in run_data.alarms.spells[name]), default=run_data.steps.stop)

    chosen = set(sorted(sensors, key=first_trouble)[:NAMED_ROWS])
    return [name for name in sensors if name in chosen]


def _draw_bars(axes: Axes, run_data: RunData, row: int, spans: list[range], colour: str) -> None:
    bars = [
        run_data.at((span.start, min(span.stop, run_data.steps.stop) - span.start))
        for span in spans
        if span.start < run_data.steps.stop
    ]
    # The edge keeps a short spell visible in a long run.
    axes.broken_barh(bars, (row - _THICKNESS / 2, _THICKNESS), color=colour, linewidth=0.8)


def _draw_outliers(axes: Axes, run_data: RunData, row: int, name: str) -> Legend:
    """From the data, since the events name only the first few."""
    if not run_data.agents[name]["outliers"]:
        return {}
    outlier_steps = run_data.bins(1, _MARKS)
    for chunk, plant in run_data.read(run_data.steps):
        innovations = normalised_innovations(
            run_data.description, name, plant, run_data.stored.rows(name, chunk)
        )
        is_outlier = np.any(np.abs(innovations) > OUTLIER_DEVIATIONS, axis=1)
        outlier_steps.add(chunk.start, np.where(is_outlier, chunk, np.nan)[:, None])
    times = run_data.at(outlier_steps.sample[~np.isnan(outlier_steps.sample)])
    (marks,) = axes.plot(times, np.full(len(times), row), "x", color=INK, markersize=4, markeredgewidth=0.8)
    return {"outlier": marks}
