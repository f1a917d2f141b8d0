"""A map of the plane: the anchors, the true and the estimated track, and error ellipses."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.patches import Ellipse

from ...errors import listing
from ...models.positions import named_positions
from ...records.smoothed import kept_smoothed
from ...util.arrays import Array
from ..binning import Bins
from ..run_data import NothingToDraw, RunData
from ..wording import shortened
from .style import BLUE, GREEN, INK, ORANGE, SKY, WIDE, Legend, Plot, add_legend, new_figure

_TRACK_POINTS = 2_500
_ELLIPSES = 24
_MOST_NAMED = 30
_MOST_OTHERS = 11  # positions, beside the first
_RADIUS = float(np.sqrt(-2 * np.log(0.05)))  # in standard deviations: 95% of a Gaussian in the plane


class _Tracks(NamedTuple):
    """Each has a row per point. `covariance` holds the two variances and then the covariance."""

    truth: Bins
    estimate: Bins
    covariance: Bins
    smoothed: Bins


def draw_map(run_data: RunData) -> Plot:
    run_data.require_steps()
    plane = _plane(run_data)
    tracks = _tracks(run_data, plane)
    anchors = _anchors(run_data, plane)
    others = {
        run_data.run.states[other[0]]: _tracks(run_data, other) for other in _other_planes(run_data, plane)
    }
    samples = [bins.sample for each in (tracks, *others.values()) for bins in (each.estimate, each.truth)]
    figure = new_figure(WIDE, _height(np.vstack([*samples, np.reshape(list(anchors), (-1, 2))])))
    axes = figure.subplots()
    label = f"{run_data.description.estimate} estimate of agent {run_data.agent}"
    legend = _draw_track(axes, tracks, label, run_data.run.states[plane[0]] if others else "")
    for name, other in others.items():
        legend |= _draw_track(axes, other, label, name)
    legend |= _draw_ellipses(axes, tracks) | _draw_anchors(axes, anchors)
    axes.set_xlabel(shortened(run_data.run.states[plane[0]]))
    axes.set_ylabel(shortened(run_data.run.states[plane[1]]))
    axes.set_aspect("equal", adjustable="datalim")
    add_legend(figure, legend)

    caption = (
        f"The track of the {run_data.description.estimate_name} of agent {run_data.agent}{run_data.why}."
    )
    if others:
        caption += f" It shows {len(others) + 1} positions, each named at its start by its first state."
    if "truth" not in legend:
        caption += " The true track is not known."
    if tracks.covariance.known:
        caption += " Each ellipse should hold the true position of its step with a chance of 95%."
    if tracks.estimate.size > 1:
        caption += f" One step in {tracks.estimate.size:,} is drawn."
    return Plot(figure, caption)


def _draw_track(axes: Axes, tracks: _Tracks, label: str, name: str) -> Legend:
    legend: Legend = {}
    estimate = tracks.estimate.sample
    (legend[label],) = axes.plot(*estimate.T, color=BLUE, linewidth=0.9, zorder=3)
    if not np.isnan(tracks.truth.sample).any(axis=1).all():
        (legend["truth"],) = axes.plot(*tracks.truth.sample.T, color=ORANGE, linewidth=1.8, zorder=2)
    if tracks.smoothed.known:
        (legend["smoothed"],) = axes.plot(*tracks.smoothed.sample.T, color=GREEN, linewidth=0.9, zorder=3.5)
    if len(known := estimate[~np.isnan(estimate).any(axis=1)]):
        (legend["start"],) = axes.plot(*known[0], "o", color=BLUE, markerfacecolor="white", zorder=4)
        if name:
            axes.annotate(shortened(name), known[0], (6, 6), textcoords="offset points", fontsize=8, zorder=6)
    return legend


def _other_planes(run_data: RunData, plane: list[int]) -> list[list[int]]:
    """The positions of further robots, unless the user has chosen one."""
    named = [list(pair) for pair in named_positions(run_data.run.states)]
    if run_data.states or plane not in named:
        return []
    return [pair for pair in named if pair != plane][:_MOST_OTHERS]


def _plane(run_data: RunData) -> list[int]:
    plane = run_data.states or list(run_data.description.plane or ())
    if len(plane) != 2 or plane[0] == plane[1]:
        raise NothingToDraw(
            "A map needs the two states of a position. Sensors that locate one name them, and "
            'otherwise you can, as in states=["x", "y"].'
        )
    return plane


def _tracks(run_data: RunData, plane: list[int]) -> _Tracks:
    tracks = _Tracks(*(run_data.bins(columns, _TRACK_POINTS) for columns in (2, 2, 3, 2)))
    description = run_data.description
    has_covariance = description.has_deviations and set(plane) == set(description.plane or ())
    for chunk, plant in run_data.read(run_data.steps):
        rows = run_data.stored.rows(run_data.agent, chunk)
        tracks.truth.add(chunk.start, plant["truth"][:, plane])
        tracks.estimate.add(chunk.start, rows["estimate"][:, plane])
        if kept := kept_smoothed(run_data.stored, chunk):
            smoothed, _ = kept
            tracks.smoothed.add(chunk.start, smoothed[:, plane])
        if has_covariance:
            tracks.covariance.add(
                chunk.start, np.hstack([rows["std"][:, plane] ** 2, rows["plane_covariance"]])
            )
    return tracks


def _anchors(run_data: RunData, plane: list[int]) -> dict[tuple[float, float], list[str]]:
    """The agents at each place. An anchor of another position than the map's is left out."""
    found: dict[tuple[float, float], list[str]] = {}
    for name, agent in run_data.description.agents.items():
        for output in agent.nonlinear:
            coordinates = output.landmark
            if all(state in coordinates for state in plane):
                names = found.setdefault((coordinates[plane[0]], coordinates[plane[1]]), [])
                if name not in names:
                    names.append(name)
    return found


def _height(points: Array) -> float:
    """Inches, so that a long and narrow track leaves little of the figure empty."""
    known = points[np.isfinite(points).all(axis=1)]
    width, height = np.ptp(known, axis=0) if len(known) else (0.0, 0.0)
    return float(np.clip(1 + (WIDE - 1) * height / width, 3.5, 7.0)) if width else 5.0


def _draw_ellipses(axes: Axes, tracks: _Tracks) -> Legend:
    rows = np.hstack([tracks.estimate.sample, tracks.covariance.sample])
    rows = rows[np.isfinite(rows).all(axis=1)]
    every = -(-len(rows) // _ELLIPSES) or 1
    legend: Legend = {}
    for x, y, variance_x, variance_y, covariance in rows[every // 2 :: every]:
        variances, directions = np.linalg.eigh([[variance_x, covariance], [covariance, variance_y]])
        short, long = 2 * _RADIUS * np.sqrt(variances.clip(0))
        angle = np.degrees(np.arctan2(directions[1, 1], directions[0, 1]))
        ellipse = Ellipse((x, y), long, short, angle=angle, facecolor=to_rgba(SKY, 0.55), edgecolor=BLUE)
        ellipse.set(linewidth=0.5, zorder=1.5, in_layout=False)
        # As an artist it leaves the scale alone, since an early ellipse can be vast.
        legend["95% ellipse"] = axes.add_artist(ellipse)
    return legend


def _draw_anchors(axes: Axes, anchors: dict[tuple[float, float], list[str]]) -> Legend:
    if not anchors:
        return {}
    places = np.array(list(anchors))
    (marks,) = axes.plot(*places.T, "^", color=INK, markersize=7, zorder=5)
    # Each name stands on the side away from the others, since anchors may be close together.
    for (place, names), (across, up) in zip(anchors.items(), places - places.mean(axis=0), strict=True):
        if len(anchors) <= _MOST_NAMED:
            angle = np.arctan2(up, across)
            axes.annotate(
                shortened(listing(names, 3), 24),
                place,
                (9 * np.cos(angle), 11 * np.sin(angle)),
                textcoords="offset points",
                ha="left" if across >= 0 else "right",
                va="center",
                fontsize=8,
                zorder=6,
            )
    return {"anchor": marks}
