"""The scales, labels and legend that the figures of `compare` share."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from ...util.arrays import Array
from ..comparison import Setting, Sweep
from ..wording import number, shortened
from .style import GREY

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_MOST_ABOVE_LIMIT = 1e4  # a method that diverges leaves the plot, so that the others stay apart


def sweep_axis(axes: Axes, result: Sweep) -> Array:
    """Where each value stands: numbers on a scale, and anything else in a row."""
    values = [entry["value"] for entry in result["sweep"]]
    key = result["key"]
    axes.set_xlabel(shortened(key))
    if not all(isinstance(value, Real) and not isinstance(value, bool) for value in values):
        labels = [shortened(label, max(8, 64 // len(values))) for label in result.labels]
        axes.set_xticks(range(len(values)), labels, rotation=45 if len(values) > 8 else 0)
        return np.arange(len(values), dtype=float)
    if min(values) > 0 and max(values) >= 50 * min(values):
        axes.set_xscale("log")
        _log_ticks(axes.xaxis, min(values), max(values))
    elif all(isinstance(value, int) for value in values):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if key.startswith("faults") and key.endswith(".loss"):
        axes.set_xlabel("share of messages lost")
        axes.xaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
    return np.array(values, float)


def scale_errors(
    axes: Axes, errors: Array, setting: Setting, limits: list[float], headroom: float = 1.0
) -> None:
    """Fits the vertical axis to the errors, and says so if some are left above it."""
    axes.set_ylabel(error_label(setting))
    shown = np.array([value for value in (*errors, *limits) if 0 < value < np.inf])
    if not shown.size:
        return
    low = shown.min()
    high = shown.max()
    # With no faults, errors that span many decades are errors that decay, and all are of interest.
    ceiling = _MOST_ABOVE_LIMIT * max(limits) if max(limits) > 0 else np.inf
    cut = high > ceiling > np.nanmin(errors) * 10
    if cut:
        high = ceiling
    margin = max((high / low) ** 0.05, 1.02)
    top = high * max(margin, headroom)
    if top > 4 * low:
        axes.set_yscale("log")
        _log_ticks(axes.yaxis, low, top)
    axes.set_ylim(low / margin, top)
    if cut:
        note = "greater errors are off the scale"
        axes.set_title(note, loc="right", fontsize=8, fontweight="normal", color=GREY)


def scale_side(axes: Axes, values: list[float]) -> None:
    """Fits the horizontal axis, on a log scale if the values differ widely."""
    positive = [value for value in values if value > 0]
    if positive and max(positive) > 6 * min(positive):
        margin = (max(positive) / min(positive)) ** 0.06
        axes.set_xscale("log")
        axes.set_xlim(min(positive) / margin, max(positive) * margin)
        _log_ticks(axes.xaxis, min(positive), max(positive))


def _log_ticks(axis: Any, low: float, high: float) -> None:
    """At round numbers, written plainly or else all as powers of ten."""
    write = number if low >= 1e-4 and high < 1e5 else _as_power
    marks = (1, 2, 3, 5, 7) if high < 12 * low else (1, 2, 5) if high < 300 * low else (1,)
    axis.set_major_locator(LogLocator(subs=marks, numticks=9))
    axis.set_major_formatter(FuncFormatter(lambda value, _: write(value)))
    axis.set_minor_formatter(NullFormatter())
    axis.set_tick_params(which="minor", length=0)


def _as_power(value: float) -> str:
    digit, exponent = f"{value:.0e}".split("e")
    power = "10" + str(int(exponent)).translate(_SUPERSCRIPTS)
    return power if digit == "1" else f"{digit}×{power}"


def limit_line(axes: Axes, setting: Setting) -> dict[str, Any]:
    if not setting.limit_mse > 0:
        return {}
    return {limit_name(setting): axes.axhline(setting.limit_mse, color=GREY, linestyle=":")}


def limit_name(setting: Setting) -> str:
    return "limit with no faults" if setting.faults else "limit"


def legend_beside(axes: Axes, handles: dict[str, Any]) -> None:
    # Labels are put in afterwards, since matplotlib drops one that begins with an underscore.
    legend = axes.legend(
        list(handles.values()), ["-"] * len(handles),
        loc="upper left", bbox_to_anchor=(1.01, 1), borderaxespad=0, handlelength=3, labelspacing=0.4,
    )  # fmt: skip
    for text, label in zip(legend.get_texts(), handles, strict=True):
        text.set_text(shortened(label, 28))


def error_label(setting: Setting) -> str:
    kinds = {"predicted": "mean squared prediction error", "filtered": "mean squared filtering error"}
    return kinds.get(setting.estimate, "mean squared error")
