"""The page of `compare`: every method side by side."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..binning import drawable
from ..plots.errors import fit_bars, label_rows
from ..plots.style import BAR, ORANGE, WIDE, Plot, add_legend, bar_thickness, name_rows, new_figure, styled
from ..wording import counted, number, times
from .markup import Html, document, picture, section, table, tag


def _decay(value: float | None) -> str:
    """A slow method differs from 1 only in the later digits."""
    return f"{value:.6g}" if value and value > 0.999 else number(value)


_COLUMNS = {
    "mse": ("measured error", number),
    "predicted_mse": ("predicted error", number),
    "steady_mse": ("steady error", number),
    "over_limit": ("steady error over the limit", times),
    "decay": ("decay per step", _decay),
    "bytes_per_step": ("bytes per step", number),
}


def comparison_page(name: str, results: dict[str, dict[str, Any]], runs: int) -> str:
    refused = [(method, figures["refused"]) for method, figures in results.items() if "refused" in figures]
    ranked = sorted(
        ((method, figures) for method, figures in results.items() if "refused" not in figures),
        key=lambda result: result[1]["predicted_mse"] if result[1]["mse"] is None else result[1]["mse"],
    )
    facts = (
        f"{len(ranked)} of {counted(len(results), 'method')} apply · {counted(runs, 'run')} on the same noise"
    )
    parts: list[Html] = [tag("header", tag("h1", name), tag("p", facts))]
    if ranked:
        with styled():
            parts.append(section("The methods, best first", picture(_draw(dict(ranked)))))
        rows = [
            [method, *(write(figures.get(key)) for key, (_, write) in _COLUMNS.items())]
            for method, figures in ranked
        ]
        parts.append(
            section("Figures", table(["method", *(title for title, _ in _COLUMNS.values())], rows, 1))
        )
    if refused:
        parts.append(section("Methods that do not apply", table(("method", "why"), refused, 2)))
    return document(f"{name}: hopsight comparison", *parts)


def _draw(results: dict[str, dict[str, Any]]) -> Plot:
    figure, rows = new_figure(WIDE, 1.1 + 0.32 * len(results)), np.arange(len(results))
    values = {key: drawable([figures.get(key) for figures in results.values()]) for key in _COLUMNS}
    panels = figure.subplots(1, 4, sharey=True, gridspec_kw={"wspace": 0.1})
    (predicted,) = panels[0].plot(values["predicted_mse"], rows, "D", color=ORANGE, markersize=4.5)
    titles = {
        "mse": "Mean squared error",
        "over_limit": "Steady error / limit",
        "decay": "Decay per step",
        "bytes_per_step": "Bytes per step",
    }
    for axes, (key, title) in zip(panels, titles.items(), strict=True):
        axes.set_title(title)
        axes.barh(rows, np.nan_to_num(values[key]), bar_thickness(len(rows)), color=BAR)
        name_rows(axes, list(results))
        if key == "decay":
            axes.set_xticks([0, 0.5, 1])
        else:
            fit_bars(axes, np.append(values[key], values["predicted_mse"] if key == "mse" else []))
        label_rows(axes, [_COLUMNS[key][1](figures.get(key)) for figures in results.values()])
    add_legend(figure, {"predicted error": predicted})
    return Plot(
        figure,
        "Less is better in each. Errors and bytes are means over the agents, and the measured and predicted "
        "errors are those of the second half of the run. The limit is the least error that the network "
        "allows. The decay is the share of an initial error that is left after one more step.",
    )
