"""One agent's estimates beside the truth, with their uncertainty."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba

from ...records.judging.innovations import readings_of
from ...records.judging.statistics import second_half
from ...records.smoothed import kept_smoothed
from ...util.arrays import Array
from ..binning import Bins
from ..run_data import RunData
from ..wording import shortened
from .style import BLUE, GREEN, ORANGE, SKY, WIDE, Legend, Plot, add_legend, new_figure
from .time_axis import mark_events, settled_range, time_axis

_MOST_STATES = 6
_BAND = "± 2 std"


class _Curves(NamedTuple):
    """What is drawn, with a column for each state that is shown."""

    truth: Bins
    estimate: Bins
    std: Bins
    error: Bins
    reading: Bins
    smoothed: Bins
    smoothed_error: Bins


class _Output(NamedTuple):
    """One row of an agent's sensor."""

    agent: str
    row: int


def draw_estimates(run_data: RunData) -> Plot:
    run_data.require_steps()
    states, choice = (run_data.states, "") if run_data.states else _telling_states(run_data)
    curves = _curves(run_data, states)
    has_truth = curves.truth.known
    # With a truth each state has a row, with its error on the right.
    columns = 2 if has_truth or len(states) > 3 else 1
    rows = len(states) if has_truth else -(-len(states) // columns)
    figure = new_figure(WIDE, 0.8 + rows * (1.25 if rows > 2 else 1.8))
    grid = figure.subplots(rows, columns, squeeze=False, width_ratios=(3, 2) if has_truth else None)
    panels = list(grid.flat)
    legend: Legend = {}
    for index, state in enumerate(states):
        axes = grid[index, 0] if has_truth else panels[index]
        axes.set_title(shortened(run_data.run.states[state]))
        legend |= _draw_state(axes, run_data, curves, index)
        if has_truth:
            _draw_error(grid[index, 1], run_data, curves, index)
    if not has_truth and len(panels) > len(states):
        panels.pop().remove()
    for index, axes in enumerate(panels):
        legend |= mark_events(axes, run_data)
        time_axis(axes, run_data, labelled=index >= len(panels) - columns)
    label = f"{run_data.description.estimate} estimate of agent {run_data.agent}"
    add_legend(figure, {label: legend.pop("estimate")} | legend)
    return Plot(figure, _caption(run_data, curves, choice))


def _caption(run_data: RunData, curves: _Curves, choice: str) -> str:
    description = run_data.description
    caption = f"The {description.estimate_name} of agent {run_data.agent}{run_data.why}. {choice}"
    if curves.std.known:
        caption += "The error should be inside the band of ± 2 std in 19 steps of 20. "
    elif not description.has_deviations:
        caption += f"There is no band, as {description.method} does not track its uncertainty. "
    if curves.smoothed.known:
        caption += "The smoothed estimate also draws on the readings of all later steps. "
    if not curves.truth.known:
        caption += "The truth is not known. "
    if (size := curves.truth.size) > 1:
        caption += f"The curves span the lowest and highest value of each {size:,} steps"
        caption += f", and the error is that of one step in {size:,}. " if curves.truth.known else ". "
    return caption.strip()


def _telling_states(run_data: RunData) -> tuple[list[int], str]:
    """All of a few states. Of many, those that move most and those that are known least."""
    n = len(run_data.run.states)
    if n <= _MOST_STATES:
        return list(range(n)), ""
    half = second_half(run_data.steps)
    estimate = Bins(half, n, 1)
    error = Bins(half, n, 1)
    std = Bins(half, n, 1)
    for chunk, plant in run_data.read(half):
        rows = run_data.stored.rows(run_data.agent, chunk)
        estimate.add(chunk.start, rows["estimate"])
        error.add(chunk.start, run_data.description.errors(rows["estimate"], plant["truth"]) ** 2)
        if rows["std"].size:
            std.add(chunk.start, rows["std"])
    if not estimate.known:
        return list(range(_MOST_STATES)), f"These are the first {_MOST_STATES} of {n:,} states. "
    by_movement = np.argsort(estimate.low[0] - estimate.high[0], kind="stable").tolist()
    if not error.known and not std.known:
        return by_movement[:_MOST_STATES], f"Of {n:,} states, these are the {_MOST_STATES} that move most. "
    doubt = error if error.known else std
    moving = by_movement[: _MOST_STATES // 2]
    doubtful = [state for state in np.argsort(-doubt.mean[0], kind="stable").tolist() if state not in moving]
    return moving + doubtful[: len(moving)], (
        f"Of {n:,} states, these are the {len(moving)} whose estimates move most, "
        f"then the {len(moving)} others with the largest {'error' if error.known else 'std'}. "
    )


def _curves(run_data: RunData, states: list[int]) -> _Curves:
    curves = _Curves(*(run_data.bins(len(states)) for _ in _Curves._fields))
    stand_ins = [
        None if state in run_data.with_truth else _direct_output(run_data, state) for state in states
    ]
    for chunk, plant in run_data.read(run_data.steps):
        rows = run_data.stored.rows(run_data.agent, chunk)
        estimate = rows["estimate"][:, states]
        errors = run_data.description.errors(rows["estimate"], plant["truth"])[:, states]
        # The truth of an angle is drawn on the turn that the estimate is on.
        is_turned = np.isin(states, run_data.description.angles) & ~np.isnan(estimate)
        truth = np.where(is_turned, estimate - errors, plant["truth"][:, states])
        if kept := kept_smoothed(run_data.stored, chunk):
            smoothed, _ = kept
            curves.smoothed.add(chunk.start, smoothed[:, states])
            after = run_data.description.errors(smoothed, plant["truth"])
            curves.smoothed_error.add(chunk.start, after[:, states])
        curves.truth.add(chunk.start, truth)
        curves.estimate.add(chunk.start, estimate)
        curves.error.add(chunk.start, errors)
        if rows["std"].size:
            curves.std.add(chunk.start, rows["std"][:, states])
        readings = np.full_like(truth, np.nan)
        for index, output in enumerate(stand_ins):
            if output is not None:
                name, row = output
                agent = run_data.description.agents[name]
                y = readings_of(run_data.description, name, plant, run_data.stored.rows(name, chunk))
                readings[:, index] = (y[:, row] - agent.y0[row]) / agent.C[row, states[index]]
        curves.reading.add(chunk.start, readings)
    return curves


def _direct_output(run_data: RunData, state: int) -> _Output | None:
    """An output that reads this state alone. Where the truth is unknown, it stands in."""
    for name in (run_data.agent, *run_data.run.agents):
        agent = run_data.description.agents[name]
        for row in agent.function.linear_rows:
            if np.flatnonzero(agent.C[row]).tolist() == [state] and not agent.D[row].any():
                return _Output(name, row)
    return None


def _draw_state(axes: Axes, run_data: RunData, curves: _Curves, index: int) -> Legend:
    times = run_data.at(curves.estimate.middles)
    low = curves.estimate.low[:, index]
    high = curves.estimate.high[:, index]
    band = 2 * curves.std.mean[:, index]
    readings = curves.reading.sample[:, index]
    legend = {"estimate": _trace(axes, times, curves.estimate, index, BLUE, width=0.9, order=3)}
    if curves.std.known:
        legend[_BAND] = axes.fill_between(times, low - band, high + band, color=SKY, linewidth=0)
    if curves.truth.known:
        legend["truth"] = _trace(axes, times, curves.truth, index, ORANGE, width=1.6, order=2)
    if curves.smoothed.known:
        legend["smoothed"] = _trace(axes, times, curves.smoothed, index, GREEN, width=0.9, order=4)
    if curves.reading.known:
        (legend["reading"],) = axes.plot(
            run_data.at(curves.reading.starts), readings, ".", color=ORANGE, markersize=2.5, zorder=2.5
        )
    room = _usual(band)
    shown = [
        low - room,
        high + room,
        curves.truth.low[:, index],
        curves.truth.high[:, index],
        _clipped(readings),
    ]
    _scale(axes, np.column_stack(shown), spare=6)
    return legend


def _draw_error(axes: Axes, run_data: RunData, curves: _Curves, index: int) -> None:
    times = run_data.at(curves.error.starts)
    error = curves.error.sample[:, index]
    band = 2 * curves.std.sample[:, index]
    has_truth = not np.isnan(curves.truth.low[:, index]).all()
    axes.set_title("estimate − truth" if has_truth else "no truth", fontweight="normal", fontsize=9)
    axes.fill_between(times, -band, band, color=SKY, linewidth=0)
    # A truth that is known only now and then would leave a line with nothing to join.
    is_sparse = np.sum(~np.isnan(error[:-1] + error[1:])) < 30
    axes.plot(times, error, color=BLUE, linewidth=0.6, marker="." if is_sparse else "")
    if curves.smoothed_error.known:
        after = curves.smoothed_error.sample[:, index]
        axes.plot(times, after, color=GREEN, linewidth=0.6, marker="." if is_sparse else "")
    reach = np.fmax(np.abs(error), _usual(band))
    _scale(axes, np.column_stack([-reach, reach]), spare=1.5)


def _trace(axes: Axes, times: Array, curve: Bins, index: int, colour: str, width: float, order: int) -> Any:
    low = curve.low[:, index]
    look: dict[str, Any] = {"color": colour, "zorder": order}
    if curve.size == 1:
        is_sparse = np.sum(~np.isnan(low[:-1] + low[1:])) < 30
        return axes.plot(times, low, linewidth=width, marker="." if is_sparse else "", **look)[0]
    envelope = axes.fill_between(times, low, curve.high[:, index], linewidth=0.7 * width, **look)
    envelope.set_facecolor(to_rgba(colour, 0.3) if colour == BLUE else "none")  # two fills would make mud
    return envelope


def _usual(band: Array) -> Array:
    """A band as far as the scale makes room for it: after a start or a restart it can be vast."""
    known = band[np.isfinite(band)]
    return np.nan_to_num(band.clip(max=1.5 * np.quantile(known, 0.9))) if known.size else np.zeros_like(band)


def _clipped(readings: Array) -> Array:
    """Readings as far as the scale makes room for them: an outlier would flatten all else."""
    known = readings[np.isfinite(readings)]
    if not known.size:
        return readings
    low, high = np.quantile(known, [0.05, 0.95])
    return readings.clip(low - (high - low), high + (high - low))


def _scale(axes: Axes, curves: Array, spare: float) -> None:
    low, high = settled_range(curves, spare) or (0.0, 0.0)
    margin = max(0.06 * (high - low), 1e-9 * abs(high)) or 1.0
    axes.set_ylim(low - margin, high + margin)
    axes.locator_params(axis="y", nbins=4)
