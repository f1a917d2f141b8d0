"""How the plots look. They never go through pyplot, so the user's backend and windows are left alone."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from ..wording import number

Legend = dict[str, Any]  # what was drawn, by its label

INK = "#1f2933"
GREY = "#7b8794"
PALE = "#dde2e7"
BLUE = "#1668b3"
BAR = "#7fb0de"
SKY = "#c5dcf2"
ORANGE = "#e07b00"
RED = "#c9372c"
GREEN = "#1a936f"
PURPLE = "#a550a7"
SERIES = (BLUE, ORANGE, GREEN, PURPLE, "#56b4e9", "#8c6d31")
WIDE = 11.0  # inches
HALF = 5.4
NAMED_ROWS = 24

_SETTINGS = {
    "axes.axisbelow": True,
    "axes.edgecolor": GREY,
    "axes.formatter.limits": (-4, 7),
    "axes.grid": True,
    "axes.labelcolor": INK,
    "axes.linewidth": 0.6,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.titleweight": "bold",
    "font.sans-serif": ["DejaVu Sans"],
    "font.size": 9,
    "grid.color": "#eceff2",
    "legend.frameon": False,
    "lines.linewidth": 1.1,
    "svg.fonttype": "none",
    "svg.hashsalt": "hopsight",
    "text.color": INK,
    "text.parse_math": False,  # a state may be called $x$
    "xtick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.color": GREY,
    "ytick.labelcolor": INK,
}


class ShownFigure(Figure):
    """A figure that a notebook displays. It shows a plain one only once pyplot has been used."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        """With TrueType fonts, since journals refuse matplotlib's usual Type 3."""
        with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png", dpi=144)
        return picture.getvalue()


@dataclass(frozen=True)
class Plot:
    """A figure, with a caption that says how to read it and what was left out of it."""

    figure: Figure
    caption: str


@contextmanager
def styled() -> Iterator[None]:
    """Our settings hold inside, and the user's are back afterwards."""
    with (
        matplotlib.style.context(["default", _SETTINGS]),
        np.errstate(all="ignore"),
        warnings.catch_warnings(),
    ):
        # The browser draws the page's text, and has more alphabets than matplotlib's font.
        warnings.filterwarnings("ignore", "(?s)Glyph .* missing from|Matplotlib currently does not support")
        yield


def new_figure(width: float, height: float) -> Figure:
    return ShownFigure(figsize=(width, height), layout="constrained")


def stacked_panels(heights: dict[str, float], margin: float) -> tuple[Figure, dict[str, Axes]]:
    """A wide figure with a panel for each name whose height, in inches, is not 0."""
    heights = {name: height for name, height in heights.items() if height}
    figure = new_figure(WIDE, margin + sum(heights.values()))
    panels = figure.subplots(len(heights), squeeze=False, height_ratios=list(heights.values()))
    return figure, dict(zip(heights, panels[:, 0], strict=True))


def add_legend(figure: Figure, entries: Legend, columns: int = 8) -> None:
    if not entries:
        return
    # Labels are put in afterwards, since matplotlib drops one that begins with an underscore.
    legend = figure.legend(
        list(entries.values()),
        ["-"] * len(entries),
        loc="outside lower center",
        ncols=min(columns, len(entries)),
        handlelength=1.6,
        columnspacing=1.5,
    )
    for text, label in zip(legend.get_texts(), entries, strict=True):
        text.set_text(label)


def name_rows(axes: Axes, names: Sequence[str]) -> None:
    """A row for each name, from the top. Of many, only some are labelled."""
    every = 1 if len(names) <= NAMED_ROWS else -(-len(names) // 10)
    axes.set_yticks(range(0, len(names), every), names[::every])
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)
    axes.grid(False, axis="y")


def rows_height(count: int) -> float:
    """Inches for the rows of `name_rows`."""
    return 0.4 + 0.13 * count if count <= NAMED_ROWS else 2.4


def bar_thickness(count: int) -> float:
    """Many bars overlap a little, or the seams between them would shimmer."""
    return 0.62 if count <= NAMED_ROWS else 1 + count / 300


def log_ticks(axis: Axis) -> None:
    """Plain numbers, since matplotlib's own labels are formulas. Call it once the limits are set."""
    low, high = sorted(axis.get_view_interval())
    if axis is axis.axes.xaxis:  # labels that stand side by side need more room
        axis.set_major_locator(LogLocator(numticks=4))
    elif high < 300 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high > 12 * low else (1, 2, 3, 5, 7)))
    axis.set_major_formatter(FuncFormatter(_tick))
    axis.set_minor_formatter(NullFormatter())
    axis.set_tick_params(which="minor", length=0)


def _tick(value: float, position: int) -> str:
    return number(value)
