"""Whether cost stays flat with more agents and more steps."""

from __future__ import annotations

import re
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import psutil

from . import command, floor, plants
from .measuring import Settings, alternate, judged, row, seconds, verdict

_MANY = 200
_FEW = 20
_STEPS = 1_000


def rows(settings: Settings) -> Iterator[str]:
    (set_up, many), (_, few), bare = alternate(
        settings, partial(_ring_run, _MANY), partial(_ring_run, _FEW), partial(seconds, _start_interpreters)
    )
    baseline = f"{_MANY} interpreters: {bare:.1f} s"
    yield judged(f"Set-up of {_MANY} agents", f"{set_up:.1f} s", baseline, set_up / bare, most=0.5)
    share = total_mebibytes(plants.ring(_MANY), {"run.steps": _STEPS}) / _MANY
    yield row("Their memory (PSS) per agent", f"{share:.1f} MiB", target=f"≤ 15 MiB, {verdict(share <= 15)}")
    baseline = f"at {_FEW}: {few:.0f} µs"
    yield judged(f"Time per agent and step at {_MANY}", f"{many:.0f} µs", baseline, many / few, most=1.5)
    bare_many, bare_few = alternate(settings, partial(_floor_run, _MANY), partial(_floor_run, _FEW))
    baseline, ratio = f"at {_FEW}: {bare_few:.0f} µs", f"{bare_many / bare_few:.3g}×"
    yield row("The same for the floor", f"{bare_many:.0f} µs", baseline, ratio)
    long, short = alternate(settings, partial(_peaks, 100_000), partial(_peaks, 10_000))
    worst = max(range(len(long)), key=lambda process: long[process] / short[process])
    yield judged(
        "Peak memory at 100,000 steps, of the process that grows most",
        f"{long[worst]:.1f} MiB",
        f"at 10,000: {short[worst]:.1f} MiB",
        long[worst] / short[worst],
        most=1.1,
    )


def _ring_run(agents: int) -> tuple[float, float]:
    """The seconds of set-up, and the microseconds per agent and step."""
    summary = command.summary("run", plants.ring(agents), {"run.steps": _STEPS})
    return summary["setup_seconds"], 1e6 / summary["steps_per_second"] / agents


def _floor_run(agents: int) -> float:
    return 1e6 / floor.steps_per_second(floor.ring(agents), _STEPS) / agents


def _start_interpreters() -> None:
    for process in [subprocess.Popen([sys.executable, "-c", "import numpy, zmq"]) for _ in range(_MANY)]:
        process.wait(command.LONGEST_SECONDS)


def total_mebibytes(scenario: Path, changes: dict[str, Any]) -> float:
    """The greatest memory (PSS) of all the processes of a run, the launcher and the plant server included."""
    totals: list[int] = []
    command.watched(
        scenario,
        changes,
        lambda processes: totals.append(sum(process.memory_full_info().pss for process in processes)),
    )
    return max(totals) / 2**20


def _peaks(steps: int) -> list[float]:
    """In MiB, for each process in the order in which they start."""
    peaks: dict[int, float] = {}

    def look(processes: list[psutil.Process]) -> None:
        for process in processes:
            if found := re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text()):
                peaks[process.pid] = int(found[1]) / 1024

    command.watched(plants.ring(3), {"run.steps": steps}, look)
    return [peaks[pid] for pid in sorted(peaks)]
