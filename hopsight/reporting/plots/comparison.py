"""The figures of `compare`, sized for a paper. Each method has one colour, marker and dash in all of them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple
from zlib import crc32

import numpy as np
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation

from ...errors import Refused, suggest
from ...observers import METHODS
from ...util.arrays import Array
from ..comparison import Comparison, MethodFigures, Setting, Sweep
from ..wording import shortened
from .comparison_axes import (
    error_label,
    legend_beside,
    limit_line,
    limit_name,
    scale_errors,
    scale_side,
    sweep_axis,
)
from .style import GREY, Plot, name_rows, new_figure, styled

_SIZE = (7.0, 3.6)  # inches: the width of a page's text
_COLOURS = (
    "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7a4fa3",
    "#8c6d31", "#222222", "#999933", "#882255", "#44aa99", "#6b7280", "#e8638b",
    "#b2182b", "#1b5e20", "#332288", "#00a5c4", "#a6611a", "#aa4499", "#66a61e", "#546e7a",
)  # fmt: skip
_MARKERS = "osD^vPX<>hp*"
_DASHES = ("-", (0, (5, 1.5)), (0, (4, 1.2, 1, 1.2)), (0, (1.5, 1)))
_MOST_POINTS = 100  # of a curve, beyond which steps are averaged in groups
_MARKS = 6  # on each curve


class Look(NamedTuple):
    """How one method is drawn. The fields are matplotlib's keywords."""

    color: str
    marker: str
    linestyle: Any


def comparison_plot(result: Comparison | Sweep, kind: str | None, choices: dict[str, Any]) -> Plot:
    """The plot of this `kind`, by default the sweep or else the history."""
    kinds: dict[str, Callable[[Any, dict[str, Look]], Plot]] = {"sweep": _draw_sweep}
    if isinstance(result, Comparison):
        kinds = {"history": _draw_history, "errors": _draw_errors, "bytes": _draw_bytes}
    kind = kind or next(iter(kinds))
    if kind not in kinds:
        hint = " For one value, plot result['sweep'][0]['methods']." if isinstance(result, Sweep) else ""
        raise Refused(f"This comparison has no plot '{kind}'. {suggest(str(kind), kinds)}{hint}")
    for choice in choices.keys() - {"methods"}:
        raise Refused(f"The {kind} plot has no choice '{choice}'. {suggest(choice, ['methods'])}")
    looks = _looks(result, choices.get("methods"))
    if not looks:
        raise Refused(
            "No error was measured, so there is nothing to plot. That needs a method that ran, and a truth."
        )
    with styled():
        return kinds[kind](result, looks)


def _looks(result: Comparison | Sweep, wanted: Any) -> dict[str, Look]:
    """Of the methods to draw, best first."""
    comparisons = result.comparisons if isinstance(result, Sweep) else [result]
    every = list(comparisons[0])
    looks = {
        method: Look(_COLOURS[place], _MARKERS[place % len(_MARKERS)], _DASHES[place % len(_DASHES)])
        for method, place in _places(every).items()
    }
    if wanted is None:
        wanted = every
    elif isinstance(wanted, str) or not isinstance(wanted, Iterable):
        wanted = [wanted]
    names = [getattr(method, "__name__", str(method)) for method in wanted]
    for name in names:
        if name not in every:
            raise Refused(f"This comparison has no method '{name}'. {suggest(name, every)}")
    return {
        method: looks[method]
        for method in result.ranked()
        if method in names and any(comparison[method].get("mse") is not None for comparison in comparisons)
    }


def _places(methods: list[str]) -> dict[str, int]:
    """Among the colours. A place follows from the method's name, whatever it is compared with."""
    places = {method: place for place, method in enumerate(METHODS)}
    spare = list(range(len(METHODS), len(_COLOURS)))
    for method in sorted(set(methods) - set(METHODS)):
        first = crc32(method.rpartition(":")[2].encode()) % len(spare)
        free = (place for place in spare[first:] + spare[:first] if place not in places.values())
        places[method] = next(free, spare[first])
    return {method: places[method] for method in methods}


def _draw_history(result: Comparison, looks: dict[str, Look]) -> Plot:
    setting = result.setting
    figure = new_figure(*_SIZE)
    axes = figure.subplots()
    steps = max(len(result[method]["curve"]) for method in looks)
    group = -(-steps // _MOST_POINTS)
    handles = {}
    curves = []
    for place, (method, look) in enumerate(looks.items()):
        curve = np.array(result[method]["curve"], float)
        times = _group_means(np.arange(len(curve), dtype=float), group) * (setting.period or 1)
        curves.append(_group_means(curve, group))
        spacing = max(1, len(times) // _MARKS)
        marks = (spacing * place // len(looks), spacing)  # staggered, so that they do not hide each other
        (handles[method],) = axes.plot(
            times, curves[-1], **look._asdict(), markevery=marks, markersize=3.5, zorder=50 - place / 100
        )
    handles |= limit_line(axes, setting)
    axes.set_xlabel("time (s)" if setting.period else "step")
    axes.margins(x=0.01)
    if not setting.period:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    # The first error is often far above the rest, and would squeeze the part in which methods differ.
    later = [curve[len(curve) // 10 :] for curve in curves]
    scale_errors(axes, np.concatenate(later), setting, [setting.limit_mse], headroom=2.5)
    legend_beside(axes, handles)
    grouped = f" Each point is the mean of {group:,} steps." if group > 1 else ""
    return Plot(figure, f"The error over time, {_conditions(setting)}.{grouped}")


def _draw_errors(result: Comparison, looks: dict[str, Look]) -> Plot:
    setting = result.setting
    figure = new_figure(_SIZE[0], 0.9 + 0.24 * len(looks))
    has_nees = any(result[method]["nees"] is not None for method in looks)
    panels = figure.subplots(
        1, 2 if has_nees else 1, sharey=True, squeeze=False, width_ratios=[3, 1] if has_nees else None
    )[0]
    axes = panels[0]
    for row, (method, look) in enumerate(looks.items()):
        figures = result[method]
        style = look._replace(linestyle="none")._asdict()
        axes.errorbar([figures["mse"]], [row], xerr=_margins([figures]), **style, markersize=5, capsize=2)
        if figures["nees"] is not None:
            panels[1].plot([figures["nees"]], [row], **style, markersize=5)
    name_rows(axes, [shortened(method, 28) for method in looks])
    axes.set_xlabel(error_label(setting))
    errors = [result[method]["mse"] for method in looks]
    if setting.limit_mse > 0:
        axes.axvline(setting.limit_mse, color=GREY, linestyle=":")
        top = axes.get_xaxis_transform()
        axes.text(setting.limit_mse, 1.01, limit_name(setting), transform=top, color=GREY, va="bottom")
    scale_side(axes, [*errors, setting.limit_mse])
    caption = (
        f"The error, {_conditions(setting)}.{_bars(setting)} The dotted line is the {limit_name(setting)}."
    )
    if has_nees:
        panels[1].axvline(1, color=GREY, linestyle=":")
        panels[1].set_xlabel("NEES")
        panels[1].tick_params(axis="y", length=0)
        panels[1].grid(False, axis="y")
        largest = max(result[method]["nees"] or 0 for method in looks)
        panels[1].set_xlim(0, max(2, 1.15 * largest))
        caption += " NEES is 1 where a method's covariance is true, and above 1 where it is overconfident."
    return Plot(figure, caption)


def _draw_bytes(result: Comparison, looks: dict[str, Look]) -> Plot:
    setting = result.setting
    figure = new_figure(*_SIZE)
    axes = figure.subplots()
    handles = {}
    for method, look in looks.items():
        figures = result[method]
        style = look._replace(linestyle="none")._asdict()
        drawn = axes.errorbar(
            [figures["bytes_per_step"]],
            [figures["mse"]],
            _margins([figures]),
            **style,
            markersize=6,
            capsize=2,
        )
        handles[method] = drawn.lines[0]
    handles |= limit_line(axes, setting)
    axes.set_xlabel("bytes that an agent sends per step")
    scale_side(axes, [result[method]["bytes_per_step"] for method in looks])
    scale_errors(axes, _extremes(result[method] for method in looks), setting, [setting.limit_mse])
    legend_beside(axes, handles)
    return Plot(figure, f"The error against the traffic, {_conditions(setting)}.{_bars(setting)}")


def _draw_sweep(result: Sweep, looks: dict[str, Look]) -> Plot:
    setting = result.setting
    figure = new_figure(*_SIZE)
    axes = figure.subplots()
    positions = sweep_axis(axes, result)
    order = np.argsort(positions, kind="stable")
    positions = positions[order]
    comparisons = [result.comparisons[index] for index in order]
    handles = {}
    gap = min(2.0, 12 / len(looks)) if setting.runs > 1 else 0.0  # points, so that no bar hides another
    for place, (method, look) in enumerate(looks.items()):
        figures = [comparison[method] for comparison in comparisons]
        errors = np.array([entry.get("mse") for entry in figures], float)
        drawn = axes.errorbar(
            positions, errors, _margins(figures), **look._asdict(),
            markersize=4, capsize=2, elinewidth=0.7, capthick=0.7, zorder=50 - place / 100,
        )  # fmt: skip
        shift = ScaledTranslation(gap * (place - (len(looks) - 1) / 2) / 72, 0, figure.dpi_scale_trans)
        for part in drawn.get_children():
            part.set_transform(axes.transData + shift)
        handles[method] = drawn.lines[0]
    limits = [comparison.setting.limit_mse for comparison in comparisons]
    if max(limits) > 0:
        (handles[limit_name(setting)],) = axes.plot(positions, limits, color=GREY, linestyle=":")
    shown = _extremes(comparison[method] for comparison in comparisons for method in looks)
    scale_errors(axes, shown, setting, limits)
    legend_beside(axes, handles)
    gaps = any("refused" in comparison[method] for comparison in comparisons for method in looks)
    missing = " A point is missing where the method failed or does not apply." if gaps else ""
    shifted = " Methods are shifted a little sideways." if gap and len(looks) > 1 else ""
    caption = f"The error against {result['key']}, {_conditions(setting)}."
    return Plot(figure, f"{caption}{_bars(setting)}{shifted}{missing}")


def _group_means(values: Array, size: int) -> Array:
    starts = np.arange(0, len(values), size)
    known = np.isfinite(values)
    means: Array = np.add.reduceat(np.where(known, values, 0), starts) / np.add.reduceat(known * 1.0, starts)
    return means


def _margins(figures: Sequence[MethodFigures]) -> Array | None:
    """How far each interval reaches below and above its error."""
    if all(entry.get("mse_interval") is None for entry in figures):
        return None
    errors = np.array([entry.get("mse") for entry in figures], float)
    intervals = np.array([entry.get("mse_interval") or [np.nan, np.nan] for entry in figures])
    return np.abs(intervals.T - errors)


def _extremes(figures: Iterable[MethodFigures]) -> Array:
    """Each error with the ends of its interval. A low end near 0 would waste a log scale, and is left out."""
    values = []
    for entry in figures:
        if (mse := entry.get("mse")) is not None:
            values += [mse, *(end for end in entry["mse_interval"] or () if end > mse / 3)]
    return np.array(values)


def _conditions(setting: Setting) -> str:
    faults = ", with faults on" if setting.faults else ""
    return f"as a mean over the agents and {setting.runs_in_words}{faults}"


def _bars(setting: Setting) -> str:
    return " Bars are 95% intervals over the runs." if setting.runs > 1 else ""
