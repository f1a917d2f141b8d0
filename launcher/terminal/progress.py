"""The view of a run while it goes on: drawn in a terminal, and plain lines anywhere else."""

from __future__ import annotations

import time
from collections import Counter
from typing import Self

from rich.console import Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from hopsight.records.progress import ProgressListener, RunInProgress

from .text import console, figure, plain, ratio, say, table

_DRAW_SECONDS, _LONGEST_PAUSE, _LINE_SECONDS = 0.25, 1.0, 5.0
_MOST_TIME_SHARE = 0.02
_WELL = ("running", "done")
_STYLES = {"running": "green", "done": "green", "crashed": "red", "dead": "red", "silent": "yellow"}


class LiveView(ProgressListener):
    def __init__(self) -> None:
        self._console = console(stderr=True)
        self._draws = self._console.is_terminal and not self._console.is_dumb_terminal
        self._live: Live | None = None
        self._next = time.monotonic() + (0 if self._draws else _LINE_SECONDS)
        self._errors: dict[str, float] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._live is not None:
            self._live.stop()

    def tell(self, text: str) -> None:
        say(self._console, text)

    def instruct(self, text: str) -> None:
        say(self._console, text, "bold")

    def warn(self, text: str) -> None:
        say(self._console, f"warning: {text}", "yellow")

    def show(self, run: RunInProgress) -> None:
        if (now := time.monotonic()) < self._next:
            return
        if not self._draws:
            self._next = now + _LINE_SECONDS
            if run.step:
                self.tell(f"{_progress(run)}; {_states(run)}")
            return
        if self._live is None:
            self._live = Live(console=self._console, auto_refresh=False, transient=True)
            self._live.start()
        worked = time.thread_time()
        self._live.update(self._picture(run), refresh=True)
        pause = (time.thread_time() - worked) / _MOST_TIME_SHARE
        self._next = now + min(max(pause, _DRAW_SECONDS), _LONGEST_PAUSE)

    def _picture(self, run: RunInProgress) -> RenderableType:
        description = run.description
        for name in description.agents:
            if (error := run.recent_error(name)) is not None:
                before = self._errors.get(name, error)
                # Smoothed, but quick to forget a first error that was orders of magnitude larger.
                self._errors[name] = error if before > 30 * error else 0.7 * before + 0.3 * error
        names, room = list(description.agents), max(3, min(self._console.height - 7, 20))
        footer = _states(run)
        if len(names) > room:
            names = sorted(names, key=lambda name: self._concern(run, name), reverse=True)[:room]
            footer += f". Shown are the {room} that fare worst."
        rows = [self._row(run, name) for name in names]
        header = Table.grid(padding=(0, 2))
        bar = ProgressBar(description.steps, run.step, width=min(30, self._console.width // 4))
        header.add_row(plain(f"{description.name}: {description.method}", "bold"), bar, plain(_progress(run)))
        agents = table(
            ["agent", "state", "step", "error", "limit", "ratio", "lost", "late"], rows, words=(0, 1)
        )
        return Group(header, agents, plain(footer, "dim"))

    def _row(self, run: RunInProgress, name: str) -> list[str | Text]:
        statistics, limit = run.processes[name], run.description.agents[name].limit_mse
        error, counts = (
            self._errors.get(name) if statistics.state in _WELL else None,
            statistics.totals(),
        )
        state = plain(statistics.state, _STYLES.get(statistics.state, "dim"))
        judged = figure(error, 3), figure(limit, 3), ratio(error, limit)
        step, lost, late = (f"{n:,}" for n in (run.progress[name], counts["lost"], counts["late"]))
        return [name, state, step, *judged, lost, late]

    def _concern(self, run: RunInProgress, name: str) -> tuple[bool, float]:
        limit = run.description.agents[name].limit_mse or 1.0
        return run.processes[name].state not in _WELL, self._errors.get(name, 0.0) / limit


def _progress(run: RunInProgress) -> str:
    if run.began is None:
        return "setting up"
    total, rate = run.description.steps, run.step / max(time.monotonic() - run.began, 1e-3)
    return f"step {run.step:,}" + (f" of {total:,}" if total else "") + f", {figure(rate, 3)}/s"


def _states(run: RunInProgress) -> str:
    processes = [run.processes[name] for name in run.description.agents]
    states = ", ".join(
        f"{count} {state}" for state, count in Counter(a.state for a in processes).most_common()
    )
    return (
        f"agents: {states}; messages lost: {sum(statistics.totals()['lost'] for statistics in processes):,}"
    )
