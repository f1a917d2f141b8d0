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

from hopsight.errors import listing
from hopsight.health.sensor_health import HEALTHY
from hopsight.records.writing.progress import ProgressListener, RunInProgress

from ..service import WARNING, with_priority
from .text import console, figure, plain, ratio, say, table

_DRAW_SECONDS = 0.25
_LONGEST_PAUSE = 1.0
_LINE_SECONDS = 5.0
_MOST_TIME_SHARE = 0.02
_WIDE = 90  # columns, below which the limit makes way for the sensors' health
_WELL = ("running", "done")
_STYLES = {"running": "green", "done": "green", "crashed": "red", "dead": "red", "silent": "yellow"}
_WORDS = ("agent", "state", "sensor", "last alarm")


class LiveView(ProgressListener):
    """The listener of the command line. It writes only to stderr."""

    def __init__(self) -> None:
        self._console = console(stderr=True)
        self._draws = self._console.is_terminal and not self._console.is_dumb_terminal
        self._live: Live | None = None
        self._next = time.monotonic() + (0 if self._draws else _LINE_SECONDS)
        self._errors = _Smoothed()
        self._innovations = _Smoothed()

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
        say(self._console, with_priority(WARNING, f"warning: {text}"), "yellow")

    def show(self, run: RunInProgress) -> None:
        if (now := time.monotonic()) < self._next:
            return
        if not self._draws:
            self._next = now + _LINE_SECONDS
            if run.step:
                self.tell("; ".join(filter(None, [_progress(run), _states(run), _ailing(run), _input(run)])))
            return
        if self._live is None:
            self._live = Live(console=self._console, auto_refresh=False, transient=True)
            self._live.start()
        worked = time.thread_time()
        self._live.update(self.picture(run), refresh=True)
        pause = (time.thread_time() - worked) / _MOST_TIME_SHARE
        self._next = now + min(max(pause, _DRAW_SECONDS), _LONGEST_PAUSE)

    def picture(self, run: RunInProgress) -> RenderableType:
        names = list(run.description.agents)
        for name in names:
            self._errors.add(name, run.recent.error(name))
        if not self._errors.values:
            for name in names:
                self._innovations.add(name, run.recent.innovations(name))
        footer = f"{run.description.estimate} estimate; {_states(run)}"
        inputs = [plain(line)] if (line := _input(run)) else []
        room = max(3, min(self._console.height - 7 - len(inputs), 20))
        if len(names) > room:
            names = sorted(names, key=lambda name: self._concern(run, name), reverse=True)[:room]
            footer += f"\nShown are the {room} that fare worst."
        rows = [self._row(run, name) for name in names]
        headings = [heading for heading in rows[0] if any(row[heading] != "" for row in rows)]
        words = [index for index, heading in enumerate(headings) if heading in _WORDS]
        agents = table(headings, [[row[heading] for heading in headings] for row in rows], words)
        return Group(self._header(run), agents, *inputs, plain(footer, "dim"))

    def _header(self, run: RunInProgress) -> Table:
        description = run.description
        title = plain(f"{description.name}: {description.method}", "bold")
        bar = ProgressBar(description.steps, run.step, width=min(30, self._console.width // 8))
        header = Table.grid(padding=(0, 2))
        for _ in range(3):
            header.add_column(no_wrap=True)
        header.add_row(title, bar, plain(_progress(run)))
        return header

    def _row(self, run: RunInProgress, name: str) -> dict[str, str | Text]:
        """A column whose cells are all empty is left out."""
        statistics = run.processes[name]
        facts = run.description.agents[name]
        is_well = statistics.state in _WELL
        row: dict[str, str | Text] = {
            "agent": name,
            "state": plain(statistics.state, _STYLES.get(statistics.state, "dim")),
            "step": f"{run.progress[name]:,}",
        }
        if self._errors.values:
            error = self._errors.values.get(name) if is_well else None
            row["error"] = figure(error, 3)
            row["limit"] = figure(facts.limit_mse, 3) if self._console.width >= _WIDE else ""
            row["ratio"] = ratio(error, facts.limit_mse)
        else:
            row["innovations²"] = figure(self._innovations.values.get(name) if is_well else None, 3)
        counts = statistics.totals()
        row |= {"lost": f"{counts['lost']:,}", "late": f"{counts['late']:,}"}
        health = statistics.health
        word = health.word
        row["sensor"] = (
            plain(word, "green" if word == HEALTHY else "red") if facts.outputs and is_well else "–"
        )
        row["last alarm"] = "" if health.last_alarm is None else _moment(run, health.last_alarm)
        return row

    def _concern(self, run: RunInProgress, name: str) -> tuple[bool, bool, float]:
        statistics = run.processes[name]
        limit = run.description.agents[name].limit_mse or 1.0
        badness = self._errors.values.get(name, 0.0) / limit or self._innovations.values.get(name, 0.0)
        return statistics.state not in _WELL, statistics.health.word != HEALTHY, badness


class _Smoothed:
    """A running mean for each agent, which is quick to forget a value that was orders of magnitude larger."""

    def __init__(self) -> None:
        self.values: dict[str, float] = {}

    def add(self, name: str, value: float | None) -> None:
        if value is not None:
            before = self.values.get(name, value)
            self.values[name] = value if before > 30 * value else 0.7 * before + 0.3 * value


def _moment(run: RunInProgress, step: int) -> str:
    description = run.description
    return f"{figure(step * description.period)} s" if description.has_period else f"step {step:,}"


def _progress(run: RunInProgress) -> str:
    if run.began is None:
        return "setting up"
    text = f"step {run.step:,}"
    if run.description.steps:
        text += f" of {run.description.steps:,}"
    if run.description.has_period:
        text += f" ({_moment(run, run.step)})"
    return text if run.steps_per_second is None else f"{text}, {figure(run.steps_per_second, 3)}/s"


def _states(run: RunInProgress) -> str:
    processes = [run.processes[name] for name in run.description.agents]
    states = Counter(statistics.state for statistics in processes)
    lost = sum(statistics.totals()["lost"] for statistics in processes)
    counted = ", ".join(f"{count} {state}" for state, count in states.most_common())
    return f"agents: {counted}; messages lost: {lost:,}"


def _ailing(run: RunInProgress) -> str:
    words = {name: run.processes[name].health.word for name in run.description.agents}
    ailing = [f"{name} {word}" for name, word in words.items() if word != HEALTHY]
    return f"sensors: {listing(ailing, 6)}" if ailing else ""


def _input(run: RunInProgress) -> str:
    inputs = run.recent.inputs()
    return f"input: {listing((figure(value) for value in inputs), 8)}" if inputs else ""
