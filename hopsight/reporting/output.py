"""A run as a page, and as plots. The other modules need matplotlib, so they are imported on first use."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..util.extras import require

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..records.reader import Run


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


def write_comparison(name: str, results: dict[str, dict[str, Any]], runs: int, path: Path) -> None:
    """Writes what `hopsight.compare` returned for the scenario `name` as a page."""
    require("matplotlib", "plot", "A comparison page")
    from .pages.comparison import comparison_page
    from .pages.markup import save

    save(path, comparison_page(name, results, runs), "Give a file in a folder that you can write to.")
