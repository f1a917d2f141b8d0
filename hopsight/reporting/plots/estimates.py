"""One agent's estimates beside the truth, with their uncertainty."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba

from hopsight.util.arrays import Array

from ..binning import Stretches
from ..run_data import RunData
from ..wording import shortened
from .style import BLUE, ORANGE, SKY, WIDE, Plot, add_legend, new_figure
from .timeline import settled_range, shade_faults, step_axis

_MOST_STATES = 6
_BAND = "± 2 std"
_PARTS = ("truth", "estimate", "std", "error", "reading")


def draw_estimates(run_data: RunData) -> Plot:
    run_data.require_steps()
    states, choice = (run_data.states, "") if run_data.states else _telling_states(run_data)
    curves = _curves(run_data, states)
    has_truth, size = curves["truth"].known, curves["truth"].size
    # With a truth each state has a row, with its error on the right.
    columns = 2 if has_truth or len(states) > 3 else 1
    rows = len(states) if has_truth else -(-len(states) // columns)
    figure = new_figure(WIDE, 0.8 + rows * (1.25 if rows > 2 else 1.8))
    grid = figure.subplots(rows, columns, squeeze=False, width_ratios=(3, 2) if has_truth else None)
    panels, legend = list(grid.flat), dict[str, Any]()
    for index, state in enumerate(states):
        axes = grid[index, 0] if has_truth else panels[index]
        axes.set_title(shortened(run_data.run.states[state]))
        legend |= _draw_state(axes, curves, index)
        if has_truth:
            _draw_error(grid[index, 1], curves, index)
    if not has_truth and len(panels) > len(states):
        panels.pop().remove()
    for index, axes in enumerate(panels):
        if shade := shade_faults(axes, run_data):
            legend["fault"] = shade
        step_axis(axes, run_data, labelled=index >= len(panels) - columns)
    add_legend(figure, {f"estimate of agent {run_data.agent}": legend.pop("estimate")} | legend)

    caption = f"The estimates of agent {run_data.agent}{run_data.why}. {choice}"
    if curves["std"].known:
        caption += "The error should be inside the band of ± 2 std in 19 steps of 20. "
    elif not run_data.description.has_deviations:
        caption += f"There is no band, as {run_data.description.method} does not track its uncertainty. "
    if not has_truth:
        caption += "The truth is not known. "
    if size > 1:
        caption += f"The curves span the lowest and highest value of each {size:,} steps"
        caption += f", and the error is that of one step in {size:,}. " if has_truth else ". "
    return Plot(figure, caption.strip())


def _telling_states(run_data: RunData) -> tuple[list[int], str]:
    """All of a few states. Of many, those that move most and those that are known least."""
    n = len(run_data.run.states)
    if n <= _MOST_STATES:
        return list(range(n)), ""
    half = range(run_data.steps.start + len(run_data.steps) // 2, run_data.steps.stop)
    estimate, error, std = (Stretches(half, n, 1) for _ in range(3))
    for first, last, plant in run_data.read(half):
        rows = run_data.stored.rows(run_data.agent, first, last)
        estimate.add(first, rows["estimate"])
        error.add(first, (plant["truth"] - rows["estimate"]) ** 2)
        if rows["std"].size:
            std.add(first, rows["std"])
    if not estimate.known:
        return list(range(_MOST_STATES)), f"These are the first {_MOST_STATES} of {n:,} states. "
    ranked = np.argsort(estimate.low[0] - estimate.high[0], kind="stable").tolist()
    if not error.known and not std.known:
        return ranked[:_MOST_STATES], f"Of {n:,} states, these are the {_MOST_STATES} that move most. "
    doubt, word = (error, "error") if error.known else (std, "std")
    moving = ranked[: _MOST_STATES // 2]
    doubtful = [state for state in np.argsort(-doubt.mean[0], kind="stable").tolist() if state not in moving]
    return moving + doubtful[: len(moving)], (
        f"Of {n:,} states, these are the {len(moving)} whose estimates move most, "
        f"then the {len(moving)} others with the largest {word}. "
    )


def _curves(run_data: RunData, states: list[int]) -> dict[str, Stretches]:
    curves = {part: run_data.summed(len(states)) for part in _PARTS}
    sensors = [_direct_sensor(run_data, state) for state in states]
    for first, last, plant in run_data.read(run_data.steps):
        rows = run_data.stored.rows(run_data.agent, first, last)
        truth, estimate = plant["truth"][:, states], rows["estimate"][:, states]
        curves["truth"].add(first, truth)
        curves["estimate"].add(first, estimate)
        curves["error"].add(first, estimate - truth)
        if rows["std"].size:
            curves["std"].add(first, rows["std"][:, states])
        readings = np.full_like(truth, np.nan)
        for index, sensor in enumerate(sensors):
            if sensor and np.isnan(truth[:, index]).all():
                name, row = sensor
                agent = run_data.description.agents[name]
                y = (run_data.stored.rows(name, first, last) if agent.own_source else plant)[f"y_{name}"]
                readings[:, index] = (y[:, row] - agent.y0[row]) / agent.C[row, states[index]]
        curves["reading"].add(first, readings)
    return curves


def _direct_sensor(run_data: RunData, state: int) -> tuple[str, int] | None:
    """An agent and its output that reads this state alone. Where the truth is unknown, it stands in."""
    for name in (run_data.agent, *run_data.run.agents):
        agent = run_data.description.agents[name]
        for row in np.flatnonzero(agent.C[:, state]):
            if np.count_nonzero(agent.C[row]) == 1 and not agent.D[row].any():
                return name, int(row)
    return None


def _draw_state(axes: Axes, curves: dict[str, Stretches], index: int) -> dict[str, Any]:
    truth, estimate, reading = curves["truth"], curves["estimate"], curves["reading"]
    legend = {"estimate": _trace(axes, estimate, index, BLUE, 0.9, 3)}
    low, high, band = estimate.low[:, index], estimate.high[:, index], 2 * curves["std"].mean[:, index]
    if curves["std"].known:
        legend[_BAND] = axes.fill_between(estimate.middles, low - band, high + band, color=SKY, linewidth=0)
    if truth.known:
        legend["truth"] = _trace(axes, truth, index, ORANGE, 1.6, 2)
    if reading.known:
        (legend["reading"],) = axes.plot(
            reading.starts, reading.sample[:, index], ".", color=ORANGE, markersize=2.5, zorder=2.5
        )
    room = _usual(band)
    shown = [low - room, high + room, truth.low[:, index], truth.high[:, index], reading.sample[:, index]]
    _scale(axes, np.column_stack(shown), spare=6)
    return legend


def _draw_error(axes: Axes, curves: dict[str, Stretches], index: int) -> None:
    steps, error = curves["error"].starts, curves["error"].sample[:, index]
    band = 2 * curves["std"].sample[:, index]
    axes.set_title("estimate − truth", fontweight="normal", fontsize=9)
    axes.fill_between(steps, -band, band, color=SKY, linewidth=0)
    axes.plot(steps, error, color=BLUE, linewidth=0.6, marker="." if len(steps) < 30 else "")
    reach = np.fmax(np.abs(error), _usual(band))
    _scale(axes, np.column_stack([-reach, reach]), spare=1.5)


def _trace(axes: Axes, curve: Stretches, index: int, colour: str, width: float, order: int) -> Any:
    steps, low, high = curve.middles, curve.low[:, index], curve.high[:, index]
    look: dict[str, Any] = {"color": colour, "zorder": order}
    if curve.size == 1:
        return axes.plot(steps, low, linewidth=width, marker="." if len(steps) < 30 else "", **look)[0]
    envelope = axes.fill_between(steps, low, high, linewidth=0.7 * width, **look)
    envelope.set_facecolor(to_rgba(colour, 0.3) if colour == BLUE else "none")  # two fills would make mud
    return envelope


def _usual(band: Array) -> Array:
    """A band as far as the scale makes room for it: after a start or a restart it can be vast."""
    known = band[np.isfinite(band)]
    return np.nan_to_num(band.clip(max=1.5 * np.quantile(known, 0.9))) if known.size else np.zeros_like(band)


def _scale(axes: Axes, curves: Array, spare: float) -> None:
    low, high = settled_range(curves, spare) or (0.0, 0.0)
    margin = max(0.06 * (high - low), 1e-9 * abs(high)) or 1.0
    axes.set_ylim(low - margin, high + margin)
    axes.locator_params(axis="y", nbins=4)
