"""Runs the installed command, and reads what it stored and what memory it took."""

from __future__ import annotations

import contextlib
import json
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import psutil

import hopsight

FIRST_RELEASE = "4ce6471"
SECOND_RELEASE = "80aea14"
LONGEST_SECONDS = 900
_OUT = Path("out")


def words(action: str, scenario: str | Path, changes: dict[str, Any]) -> list[str]:
    sets = [word for key, value in changes.items() for word in ("--set", f"{key}={json.dumps(value)}")]
    return [sys.executable, "-m", "hopsight", action, str(scenario), *sets]


def output(command: list[str]) -> str:
    done = subprocess.run(command, capture_output=True, text=True, timeout=LONGEST_SECONDS, check=False)
    if done.returncode:
        raise SystemExit(f"{' '.join(command)} failed:\n{done.stderr}")
    return done.stdout


def summary(action: str, scenario: str | Path, changes: dict[str, Any]) -> dict[str, Any]:
    output([*words(action, scenario, changes), "--out", str(_OUT)])
    return _take_summary()


def stored(
    scenario: str | Path, changes: dict[str, Any], meanwhile: Callable[[Path], None] = lambda out: None
) -> dict[str, Any]:
    """The `std` and the `latency` of each agent and step of a `run`. `meanwhile` gets its folder."""
    with _started([*words("run", scenario, changes), "--out", str(_OUT)]) as launcher:
        meanwhile(_OUT)
        launcher.wait(LONGEST_SECONDS)
    run = hopsight.open_run(_OUT)
    rows = [np.fromfile(_OUT / f"data/{name}.f64").reshape(run.steps, -1) for name in run.agents]
    arrays = {"std": np.array(run.std), "latency": np.array([each[:, -1] for each in rows])}
    _take_summary()
    return arrays


def later_rate(scenario: str | Path, changes: dict[str, Any], steps: int) -> float:
    """The steps per second of a `run` after its first quarter, by how its agents' files grow."""
    sizes = []
    with _started([*words("run", scenario, changes | {"run.steps": steps}), "--out", str(_OUT)]) as launcher:
        for _ in range(20 * LONGEST_SECONDS):
            time.sleep(0.05)
            has_ended = launcher.poll() is not None
            files = [file for file in _OUT.glob("data/*.f64") if file.stem != "plant"]
            sizes.append((time.monotonic(), sum(file.stat().st_size for file in files)))
            if has_ended:
                break
    _take_summary()
    whole = sizes[-1][1]
    start, stored = next(sample for sample in sizes if sample[1] >= whole / 4)
    end = next(moment for moment, size in sizes if size == whole)
    return float(steps * (1 - stored / whole) / (end - start))


def watched(
    scenario: str | Path, changes: dict[str, Any], look: Callable[[list[psutil.Process]], None]
) -> None:
    """Calls `look` with all the processes of a `run`, again and again from the end of its set-up."""
    command = [*words("run", scenario, changes), "--out", str(_OUT)]
    with _started(command) as launcher:
        for _ in range(10 * LONGEST_SECONDS):
            with contextlib.suppress(psutil.TimeoutExpired):
                launcher.wait(0.1)
                break
            if (_OUT / "summary.json").exists():
                with contextlib.suppress(psutil.NoSuchProcess, FileNotFoundError, ProcessLookupError):
                    look([launcher, *launcher.children(recursive=True)])
    _take_summary()


@contextlib.contextmanager
def release(commit: str) -> Iterator[None]:
    """Commands that are started meanwhile run that release, which is taken from this clone's history."""
    with tempfile.TemporaryDirectory() as folder:
        archive = f"{folder}/release.tar"
        output(["git", "-C", str(Path(__file__).parents[1]), "archive", "-o", archive, commit])
        output(["tar", "-x", "-f", archive, "-C", folder])
        with mock.patch.dict("os.environ", PYTHONPATH=folder):
            yield


@contextlib.contextmanager
def _started(command: list[str]) -> Iterator[psutil.Popen]:
    process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        yield process
    finally:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.kill()


def _take_summary() -> dict[str, Any]:
    content: dict[str, Any] = json.loads((_OUT / "summary.json").read_text())
    shutil.rmtree(_OUT)
    if content["status"] != "completed":
        raise SystemExit(f"A run is {content['status']}: {content['reason']}")
    return content
