"""Runs and comparisons as pages and plots. What needs matplotlib is imported on first use."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import Refused
from ..util.extras import require

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..records.reader import Run
    from .comparison import Comparison, Sweep

_WRITABLE = "Give a file in a folder that you can write to."


def write_report(run: Run) -> Path:
    """Writes report.html into the run's folder, and returns its path."""
    require("matplotlib", "plot", "A report")
    from .pages.markup import save
    from .pages.run_page import run_page

    path = run.folder / "report.html"
    save(path, run_page(run), "Copy the run to a folder that you can write to.")
    return path


def plot(run: Run, kind: str, **choices: Any) -> Figure:
    """One of the report's plots. docs/report.md lists the kinds and their choices."""
    require("matplotlib", "plot", "A plot")
    from .plots.kinds import chosen_plot

    return chosen_plot(run, kind, choices).figure


def plot_comparison(result: Comparison | Sweep, kind: str | None, **choices: Any) -> Figure:
    """One of the plots of `compare`. docs/compare.md lists the kinds."""
    require("matplotlib", "plot", "A plot")
    from .plots.comparison import comparison_plot

    return comparison_plot(result, kind, choices).figure


def require_comparison_page(path: Path) -> None:
    """Refuses now what would otherwise be refused only after a long comparison."""
    require("matplotlib", "plot", "A page with plots")
    if os.path.isdir(path):
        raise Refused(f"Cannot write {path}: it is a folder.")
    if not os.path.isdir(path.parent) or not os.access(path.parent, os.W_OK):
        raise Refused(f"Cannot write {path}. {_WRITABLE}")


def write_comparison(result: Comparison | Sweep, path: Path) -> None:
    """Writes what `hopsight.compare` returned as a page."""
    require("matplotlib", "plot", "A comparison page")
    from .pages.comparison import comparison_page
    from .pages.markup import save

    save(path, comparison_page(result), _WRITABLE)
