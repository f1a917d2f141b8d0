"""`python -m benchmarks [GROUP…]` prints the tables of docs/performance.md."""

from __future__ import annotations

import os

# Before NumPy loads, and for the baselines too: on small matrices, threads only slow them down.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import platform
import tempfile
from contextlib import chdir
from pathlib import Path

import click

from . import (
    computing,
    growth,
    large,
    liars,
    load,
    lockstep,
    logs,
    mqtt,
    noise_fit,
    nonlinear,
    realtime,
    replay,
    step,
    watching,
)
from .measuring import HEADING, Settings

GROUPS = {
    "lockstep": lockstep.rows,
    "step": step.lockstep_rows,
    "paced": step.paced_rows,
    "canal": step.canal_rows,
    "replay": replay.rows,
    "computing": computing.rows,
    "growth": growth.rows,
    "realtime": realtime.rows,
    "large": large.rows,
    "load": load.rows,
    "fit": noise_fit.rows,
    "nonlinear": nonlinear.rows,
    "liars": liars.rows,
    "logs": logs.rows,
    "mqtt": mqtt.rows,
    "watch": watching.rows,
}


@click.command()
@click.argument("groups", nargs=-1, type=click.Choice(list(GROUPS)))
@click.option("--repeats", default=5, type=click.IntRange(1), help="Turns of each side. The median counts.")
@click.option(
    "--large",
    "scenario",
    type=click.Path(exists=True, dir_okay=False, resolve_path=True, path_type=Path),
    help="The scenario whose design is timed. By default a flexible structure of 270 states.",
)
def main(groups: tuple[str, ...], repeats: int, scenario: Path | None) -> None:
    print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}\n\n{HEADING}")
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        for group in groups or GROUPS:
            for row in GROUPS[group](Settings(repeats, scenario)):
                print(row, flush=True)


if __name__ == "__main__":
    main()
