"""What the plots over time share: the time axis, the faults and alarms on it, and a fitting scale."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, LogNorm
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from ...network.faults import Span, crash_label
from ...util.arrays import Array
from ..binning import Bins
from ..run_data import RunData
from ..wording import shortened
from .style import BLUE, RED, Legend, name_rows

_MOST_LANES = 8
_MOST_SHADES = 12
_MAP = LinearSegmentedColormap.from_list("ratio", [BLUE, "#9cc3e6", "#f7f7f5", "#f2a891", RED])


def time_axis(axes: Axes, run_data: RunData, labelled: bool = True) -> None:
    """In seconds where the plant has a period, and else in steps."""
    description = run_data.description
    steps = run_data.steps
    start, end = run_data.at([steps.start, max(steps.stop - 1, steps.start + 1)])
    axes.set_xlim(start, end)
    ticks = 5 if end > 10_000 or steps.stop > 100 * len(steps) else 8  # long numbers need more room
    axes.xaxis.set_major_locator(MaxNLocator(ticks, integer=description.period == 1, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.12g}"))
    axes.tick_params(labelbottom=labelled)
    if labelled:
        axes.set_xlabel("time (s)" if description.has_period else "step")


def shared_time_axis(panels: Collection[Axes], run_data: RunData) -> None:
    """For panels that stand one above the other. Only the lowest is labelled."""
    for number, axes in enumerate(panels, 1):
        time_axis(axes, run_data, labelled=number == len(panels))


def mark_events(axes: Axes, run_data: RunData) -> Legend:
    """Tints the scripted faults, and marks the alarms."""
    return _shade_faults(axes, run_data) | mark_alarms(axes, run_data)


def mark_alarms(axes: Axes, run_data: RunData) -> Legend:
    legend: Legend = {}
    if steps := run_data.alarms.steps:
        (legend["alarm"],) = axes.plot(
            run_data.at(steps),
            np.ones(len(steps)),
            "v",
            color=RED,
            markersize=5,
            transform=axes.get_xaxis_transform(),
            clip_on=False,
            in_layout=False,
        )
    return legend


def fault_lanes(run_data: RunData) -> dict[str, list[Span]]:
    """The faults within the steps that are drawn, by label. Those that find no room share the last lane."""
    lanes: dict[str, list[Span]] = {}
    for label, first, last in run_data.description.faults_in_order:
        first = max(first, run_data.steps.start)
        last = min(last, run_data.steps.stop)
        if first < last:
            lanes.setdefault(label, []).append((first, last))
    if len(lanes) > _MOST_LANES:
        rest = [lanes.pop(label) for label in list(lanes)[_MOST_LANES - 1 :]]
        lanes[f"{len(rest)} more faults"] = sorted({span for spans in rest for span in spans})
    return lanes


def lanes_height(run_data: RunData) -> float:
    return 0.19 * len(fault_lanes(run_data))


def draw_faults(axes: Axes, run_data: RunData) -> None:
    lanes = fault_lanes(run_data)
    for row, (label, spans) in enumerate(lanes.items()):
        colour = RED if label in map(crash_label, run_data.description.agents) else "#e8948c"
        bars = [run_data.at((first, last - first)) for first, last in spans]
        # The edge keeps a short fault visible in a long run.
        axes.broken_barh(bars, (row - 0.28, 0.56), color=colour, linewidth=0.8)
    name_rows(axes, [shortened(label, 36) for label in lanes])
    axes.spines["left"].set_visible(False)


def _shade_faults(axes: Axes, run_data: RunData) -> Legend:
    """Tints the faults that begin or end in view, if they are few."""
    spans = {span for spans in fault_lanes(run_data).values() for span in spans}
    spans.discard((run_data.steps.start, run_data.steps.stop))
    if len(spans) > _MOST_SHADES:
        return {}
    shades = [
        axes.axvspan(*run_data.at(span), color=RED, alpha=0.07, linewidth=0, zorder=0)
        for span in sorted(spans)
    ]
    return {"fault": shades[0]} if shades else {}


def draw_ratios(
    axes: Axes, run_data: RunData, bins: Bins, ratios: Array, names: list[str], label: str
) -> None:
    """A row per name, coloured by a ratio that should be 1."""
    # The last bin may be short, and the axis cuts off what it lacks.
    extent = (run_data.at(bins.starts[0]), run_data.at(bins.starts[-1] + bins.size), len(names) - 0.5, -0.5)
    image = axes.imshow(
        ratios.T.clip(0.1, 10),
        cmap=_MAP.with_extremes(bad="#8793a0"),
        norm=LogNorm(0.1, 10),
        aspect="auto",
        interpolation="none",
        extent=extent,
    )
    name_rows(axes, names)
    axes.grid(False)
    bar = axes.figure.colorbar(image, cax=axes.inset_axes((1.012, 0, 0.012, 1)), label=label)
    bar.set_ticks([0.1, 1, 10], labels=["≤ 0.1", "1", "≥ 10"])
    bar.minorticks_off()


def settled_range(curves: Array, spare: float) -> tuple[float, float] | None:
    """The lowest and highest of the curves, which are columns. None if nothing is known.

    The first tenth is left out if it would make the range `spare` times wider.
    """
    whole = _extent(curves)
    rest = _extent(curves[len(curves) // 10 :])
    later = _extent(curves[len(curves) // 5 :])
    if whole and rest and later:
        widths = np.array([high - low for low, high in (whole, rest, later)])
        first, second = widths[:2] / widths[1:]
        # What goes on shrinking at the same pace has not settled, and is shown whole.
        if widths.all() and first > max(spare, second**2):
            return rest
    return whole


def _extent(values: Array) -> tuple[float, float] | None:
    known = values[np.isfinite(values)]
    return (float(known.min()), float(known.max())) if known.size else None
