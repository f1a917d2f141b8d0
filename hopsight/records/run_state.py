"""How a run is doing: which processes are up, and whether the loop steers. Only this module decides that.

The summary holds its verdicts. The tables, the report and the requirements read them there.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from ruamel.yaml import YAML

from ..health.notice import Notice
from ..health.sensor_health import OUTVOTED, UNKNOWN
from ..health.standing import HOLDING, SAFE_INPUT
from ..network.faults import NEVER, covers
from ..util.reserved_names import PLANT
from .events import event_of, is_event, notice_of
from .layout import Description, RunMetadata
from .process_statistics import ProcessStatistics

UP, DOWN, NEVER_SEEN = "up", "down", "never seen"
STEERING, HELD, SAFE = "steering", "holding", "safe"

_DOWN_SECONDS = 3.0
_DOWN_STEPS = 10
_HELD_UP_SECONDS = 1.0  # a pause of our own, which is no other process's silence
_PLANT_SECTION = re.compile(r"^plant:.*?(?=^\S|\Z)", re.MULTILINE | re.DOTALL)


class RunState:
    """The state of a run that is being recorded. `now` is in seconds, on any steady clock.

    `processes` and `progress`, which is each one's next step, are kept up to date by their owner.
    """

    def __init__(
        self, metadata: RunMetadata, processes: dict[str, ProcessStatistics], progress: Mapping[str, int]
    ) -> None:
        self.all_took_part = False  # whether each is known to have been up, even if we never heard it
        self._description = metadata.description
        self._processes = processes
        self._progress = progress
        self._has_feedback = _has_feedback(metadata)
        self._last_heard: dict[str, int | None] = dict.fromkeys(processes)
        self._last_heard_time: dict[str, float | None] = dict.fromkeys(processes)  # in Unix seconds
        self._heard_at: dict[str, float] = {}
        self._overdue: set[str] = set()
        self._reviewed_at = float("inf")
        self._safe_spans: list[list[int]] = []

    def inherit(self, summary: Mapping[str, Any]) -> None:
        """Takes over from an earlier collector. A process is up only once this one has heard it."""
        entries = {PLANT: summary["plant"]} | summary["agents"]
        for process in self._processes.keys() & entries.keys():
            self._last_heard[process] = entries[process].get("last_heard")
            self._last_heard_time[process] = entries[process].get("last_heard_time")
        for event in summary.get("standing", ()):
            if is_event(event) and event["process"] in self._processes:
                self.take(event["process"], notice_of(event))

    def heard(self, process: str, now: float, unix_time: float) -> None:
        """Rows of it have come."""
        self._last_heard[process] = self._progress[process] - 1
        self._last_heard_time[process] = round(unix_time, 3)
        self._heard_at[process] = now
        self._overdue.discard(process)

    def take(self, process: str, notice: Notice) -> None:
        self._processes[process].health.take(notice)
        if process == PLANT:
            self._follow_loop(notice.step)

    def replace_standing(self, process: str, notices: list[Notice], step: int) -> list[Notice]:
        """These are all that hold for the process at `step`. Returns those that are news."""
        standing = self._processes[process].health
        known = {(notice.kind, notice.step) for notice in standing}
        standing.reset()
        for notice in notices:
            self.take(process, notice)
        if process == PLANT:
            self._follow_loop(step)
        return [notice for notice in notices if (notice.kind, notice.step) not in known]

    def start_again(self) -> None:
        """The steps are numbered anew, and every agent begins another life."""
        for name in self._description.agents:
            self._processes[name].health.reset()
        self._safe_spans.clear()
        self._follow_loop(0)

    def review(self, now: float) -> None:
        """Call it many times a second."""
        pause = now - self._reviewed_at
        self._reviewed_at = now
        if pause > _HELD_UP_SECONDS:
            self._heard_at = {process: min(at + pause, now) for process, at in self._heard_at.items()}
        description = self._description
        newest = max(step for name, step in self._progress.items() if name != PLANT or description.is_paced)
        for process, heard_at in self._heard_at.items():
            seconds = now - heard_at
            # In real time the steps go on by the clock, even if nobody reports them.
            steps = seconds / description.period if description.realtime else newest - self._progress[process]
            if seconds > _DOWN_SECONDS and steps >= _DOWN_STEPS:
                self._overdue.add(process)

    def state(self, process: str) -> str:
        phase = self._processes[process].state
        if phase in ("dead", "crashed"):
            return DOWN
        if process in self._heard_at:
            return DOWN if process in self._overdue and phase != "done" else UP
        return DOWN if self.all_took_part or self._last_heard[process] is not None else NEVER_SEEN

    @property
    def loop(self) -> str | None:
        """None without feedback. With no plant server, the rig is left with its last input."""
        if not self._has_feedback:
            return None
        standing = self._processes[PLANT].health
        if standing.on(SAFE_INPUT):
            return SAFE
        return HELD if standing.on(HOLDING) or self.state(PLANT) != UP else STEERING

    def verdicts(self) -> list[object]:
        """What a reader of the summary should learn at once when it changes."""
        return [self.loop, *map(self.state, self._processes), *self.standing()]

    def write_into(self, summary: dict[str, Any], steps: range) -> None:
        """`steps` are those that the summary's folder may hold."""
        summary["plant"] |= self._entry(PLANT, steps)
        agents = summary["agents"]
        for name, entry in agents.items():
            entry |= self._entry(name, steps) | {"left_out": self._processes[name].health.left_out}
        liars = {liar for entry in agents.values() if entry["state"] == UP for liar in entry["left_out"]}
        for name, entry in agents.items():
            if self._description.agents[name].outputs:
                word = self._processes[name].health.word
                # Its own agent may hear too few sensors to tell.
                word = OUTVOTED if name in liars and word != "silent" else word
                entry["health"] = word if entry["state"] == UP else UNKNOWN
        if self._has_feedback:
            stop = min(steps.stop, self._progress[PLANT])
            overlaps = (min(last, stop) - max(first, steps.start) for first, last in self._safe_spans)
            summary |= {"loop": self.loop, "safe_steps": sum(max(overlap, 0) for overlap in overlaps)}
        if standing := self.standing():
            summary["standing"] = [event_of(process, notice) for process, notice in standing]

    def standing(self) -> list[tuple[str, Notice]]:
        return [(process, notice) for process, one in self._processes.items() for notice in one.health]

    def forget_before(self, step: int) -> None:
        self._safe_spans = [span for span in self._safe_spans if span[1] > step]

    def _entry(self, process: str, steps: range) -> dict[str, Any]:
        state, last_heard = self.state(process), self._last_heard[process]
        if self._progress[process] > steps.stop:  # what became of it later is a matter of a later folder
            state, last_heard = UP, steps.stop - 1
        return {"state": state, "last_heard": last_heard, "last_heard_time": self._last_heard_time[process]}

    def _follow_loop(self, step: int) -> None:
        if self._description.realtime:
            # A notice comes before the row of its step. One that seems older is of another numbering.
            step = max(step, self._progress[PLANT])
        was_safe = bool(self._safe_spans) and self._safe_spans[-1][1] == NEVER
        is_safe = self._processes[PLANT].health.on(SAFE_INPUT) is not None
        if is_safe and not was_safe:
            self._safe_spans.append([step, NEVER])
        elif was_safe and not is_safe:
            self._safe_spans[-1][1] = step


def state_by_rows(description: Description, process: str, rows: int, steps: int) -> dict[str, Any]:
    """For a folder whose summary does not say: the process has so many `rows`, of so many `steps`."""
    last_step = description.first_step + steps - 1
    crashed = process != PLANT and covers(description.agents[process].outages, last_step)
    behind = steps - rows
    overdue = description.realtime and behind >= _DOWN_STEPS and behind * description.period > _DOWN_SECONDS
    state = DOWN if crashed or (rows and overdue) else UP if rows else NEVER_SEEN
    return {"state": state, "last_heard": description.first_step + min(rows, steps) - 1 if rows else None}


def _has_feedback(metadata: RunMetadata) -> bool:
    """From the scenario, since run.json cannot gain a key without shutting out earlier releases."""
    section = _PLANT_SECTION.search(metadata.scenario) if len(metadata.description.u0) else None
    return section is not None and "from" in YAML(typ="safe").load(section[0])["plant"].get("input", {})
