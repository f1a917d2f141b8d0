"""`hopsight smooth`, and what it prints."""

from __future__ import annotations

import json
from contextlib import closing
from pathlib import Path

import click

from hopsight.analysis.central.smoothing import smooth_run
from hopsight.progress.bar import ProgressBar
from hopsight.records.run import Run
from hopsight.records.smoothed import require_ending

from .terminal.text import console, figure, say, table

_MOST_STATES = 30


def smooth_command(run: Run, file: Path, as_json: bool) -> None:
    require_ending(file)
    with closing(ProgressBar("Smoothing")) as bar:
        best = smooth_run(run, bar.show)
    best.export(file)
    for warning in best.warnings:
        say(console(stderr=True), f"warning: {warning}", "yellow")
    if as_json:
        click.echo(json.dumps(best.as_dict(), indent=2))
        return
    rows = []
    for state, std in list(zip(best.states, best.usual_std.tolist(), strict=True))[:_MOST_STATES]:
        errors = [agent["rmse"].get(state) for agent in run.summary["agents"].values()]
        least = min((error for error in errors if error is not None), default=None)
        rows.append([state, figure(least), figure(best.rmse.get(state)), figure(std)])
    out = console()
    out.print(table(["state", "best agent's rmse", "smoothed rmse", "smoothed std"], rows, words=(0,)))
    shown = f", and these are the first {len(rows)} states" if len(rows) < len(best.states) else ""
    say(out, f"The figures are those of the second half of the {run.steps:,} steps{shown}.", "dim")
    say(out, f"Wrote {file}")
