"""Each agent's error beside its limit."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from ...util.arrays import Array
from ..run_data import RunData
from ..wording import times
from .style import (
    BAR,
    BLUE,
    HALF,
    INK,
    NAMED_ROWS,
    ORANGE,
    PALE,
    Legend,
    Plot,
    add_legend,
    bar_thickness,
    log_ticks,
    name_rows,
    new_figure,
)


def top_height(run_data: RunData) -> float:
    """Of this plot and the network, which stand side by side."""
    return float(np.clip(1.9 + 0.14 * len(run_data.run.agents), 2.6, 4.8))


def draw_errors(run_data: RunData) -> Plot:
    errors = run_data.column("mse")
    limits = run_data.column("limit_mse")
    predicted = run_data.column("predicted_mse")
    rows = np.arange(len(errors))
    few = len(errors) <= NAMED_ROWS
    measured = not np.isnan(errors).all()
    figure = new_figure(HALF, top_height(run_data))
    axes = figure.subplots()
    legend: Legend = {}
    caption = (
        "The limit is the least mean squared error that the network allows for the agent's "
        f"{run_data.description.estimate_name}. "
    )
    if measured:
        legend["measured"] = axes.barh(rows, np.nan_to_num(errors), bar_thickness(len(rows)), color=BAR)
        caption += "The bar is the mean over the second half of the run"
        caption += (
            ", which chance or a well-known start can put below the limit."
            if (errors < limits).any()
            else "."
        )
    else:
        caption += "The error itself is not known, since that takes the truth of every state."
        if run_data.run.steps and (expected := run_data.overview.expected).known:
            errors = expected.late_mean
            legend["expected"] = axes.barh(rows, np.nan_to_num(errors), bar_thickness(len(rows)), color=PALE)
            caption += " The bar is what the agent expects it to be, in the second half of the run."
    if few:
        legend["limit"] = axes.vlines(limits, rows - 0.42, rows + 0.42, color=INK, linewidth=1.8)
    else:
        (legend["limit"],) = axes.plot(limits, rows, ".", color=INK, markersize=2.5)
    if (np.abs(predicted - limits) > 1e-3 * limits).any():
        (legend["the method's steady error"],) = axes.plot(
            predicted, rows, "D", color=ORANGE, markersize=4.5 if few else 1.5
        )
        caption += " The method's steady error is that with no faults."
    name_rows(axes, run_data.run.agents)
    fit_bars(axes, np.concatenate([errors, limits, predicted]))
    if few and not np.isnan(errors).all():
        label_rows(axes, [times(ratio) for ratio in errors / limits])
    axes.set_xlabel(f"mean squared error, {run_data.description.estimate} estimate")
    add_legend(figure, legend)
    return Plot(figure, caption)


def fit_bars(axes: Axes, values: Array) -> None:
    """From zero, unless the largest would dwarf the rest."""
    shown = values[values > 0]
    if shown.size and shown.max() > 50 * shown.min():
        axes.set_xscale("log")
        axes.set_xlim(shown.min() / 3, shown.max() * 1.5)
        log_ticks(axes.xaxis)
    else:
        axes.set_xlim(0, 1.05 * shown.max() if shown.size else 1)
        axes.locator_params(axis="x", nbins=4)


def label_rows(axes: Axes, labels: list[str]) -> None:
    """A column of figures to the right of the bars."""
    for row, label in enumerate(labels):
        axes.text(1.02, row, label, transform=axes.get_yaxis_transform(), va="center", color=BLUE)
