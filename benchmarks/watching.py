"""`status` and the live page: on a long run beside a short one, behind a running one, and their memory."""

from __future__ import annotations

import json
import re
import shutil
import subprocess
import sys
import time
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil

import hopsight

from .measuring import Settings, alternate, judged, row, seconds, verdict

_HOPSIGHT = [sys.executable, "-P", "-m", "hopsight"]
_SHORT, _LONG = 1_000, 1_000_000
_STEPS_PER_EVENT = 10
_PAGE_PAUSE = 0.4  # as in the page's main.js
_MOST_BEHIND = 2.0
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class _Server(NamedTuple):
    """A running `hopsight watch`."""

    url: str
    process: psutil.Process

    def refresh(self) -> Any:
        with _DIRECT.open(f"{self.url}view.json", timeout=30) as answer:
            return json.load(answer)


def rows(settings: Settings) -> Iterator[str]:
    first = hopsight.simulate(hopsight.load("ring11", {"run.steps": _SHORT}), "watched").folder
    short, long = (_lengthened(first, steps) for steps in (_SHORT, _LONG))
    yield _compared("`status`", alternate(settings, lambda: _status(long), lambda: _status(short)))
    with _serving(long) as of_long, _serving(short) as of_short:
        times = alternate(settings, lambda: _refreshes(of_long), lambda: _refreshes(of_short))
        yield _compared("A refresh of the page", times)
    for folder in (first, short, long):
        shutil.rmtree(folder)
    yield from _beside_a_running_run()


def _compared(what: str, times: list[float]) -> str:
    long, short = (f"{1e3 * one:,.0f} ms" for one in times)
    return judged(
        f"{what}, ring11 with a million steps",
        long,
        f"a thousand steps: {short}",
        times[0] / times[1],
        most=2,
    )


def _lengthened(run: Path, steps: int) -> Path:
    """A copy whose rows end with the run's own, after a hole in the file that takes no room."""
    folder = Path(shutil.copytree(run, f"watched-{steps}"))
    for file in folder.glob("data/*.f64"):
        data = file.read_bytes()
        with file.open("wb") as longer:
            longer.seek(len(data) * (steps // _SHORT - 1))
            longer.write(data)
    summary = json.loads((folder / "summary.json").read_bytes()) | {"steps": steps}
    (folder / "summary.json").write_text(json.dumps(summary))
    event = {"process": "plant", "level": "warning", "text": "a sample came late", "time": time.time()}
    with (folder / "events.jsonl").open("w") as events:
        events.writelines(
            f"{json.dumps(event | {'step': step})}\n" for step in range(0, steps, _STEPS_PER_EVENT)
        )
    return folder


def _status(folder: Path) -> float:
    return seconds(lambda: subprocess.run([*_HOPSIGHT, "status", folder], check=True, capture_output=True))


def _refreshes(server: _Server) -> float:
    """So far apart that each reads the folder anew."""
    times = []
    for _ in range(9):
        time.sleep(0.12)
        times.append(seconds(server.refresh))
    return float(np.median(times))


@contextmanager
def _started(*arguments: object) -> Iterator[subprocess.Popen[str]]:
    words = [*_HOPSIGHT, *map(str, arguments)]
    with subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.terminate()
            process.communicate(timeout=30)


@contextmanager
def _serving(folder: Path) -> Iterator[_Server]:
    with _started("watch", folder, "--listen", "127.0.0.1:0") as process:
        assert process.stderr is not None
        url = next(found[0] for line in process.stderr if (found := re.search(r"http://\S+", line)))
        yield _Server(url, psutil.Process(process.pid))


def _beside_a_running_run() -> Iterator[str]:
    period = 0.02
    changes = [f"plant.period={period}", "run.clock=realtime", "run.steps=null", "collector.rotate_steps=100"]
    changes += [f"plant.A={(0.9 * np.eye(4)).tolist()}", "collector.keep=4"]
    sets = [word for change in changes for word in ("--set", change)]
    with _started("run", "line3", *sets, "--out", "live"), _serving(Path("live")) as server:
        deadline = time.monotonic() + 60
        while (server.refresh()["status"]["step"] or 0) < 400 and time.monotonic() < deadline:
            time.sleep(0.01)
        behind = _furthest_behind(server, period)
        before = server.process.memory_info().rss
        for _ in range(1_000):
            server.refresh()
        after = server.process.memory_info().rss
    shutil.rmtree("live")
    target = f"≤ {_MOST_BEHIND:g} s, {verdict(behind <= _MOST_BEHIND)}"
    yield row("The page's data behind a run at 50 Hz, at worst", f"{behind:.2f} s", target=target)
    sizes = f"{after / 1e6:.0f} MB", f"before: {before / 1e6:.0f} MB"
    yield judged("The server's memory after 1,000 refreshes", *sizes, after / before, most=1.05)


def _furthest_behind(server: _Server, period: float) -> float:
    """The age of the slowest agent's newest step, just before the next refresh replaces it."""
    summaries = [json.loads(file.read_bytes()) for file in sorted(Path("live").glob("*/summary.json"))[-2:]]
    started = min(one["started"] - period * one.get("first_step", 0) for one in summaries if "started" in one)
    ages = []
    shown = None
    for _ in range(20):
        status = server.refresh()["status"]
        if shown is not None:
            ages.append(time.time() - (started + period * shown))
        shown = min(agent["last_heard"] for agent in status["agents"].values())
        time.sleep(_PAGE_PAUSE)
    return max(ages)
