"""What the launcher does when a process ends before the run: start it again, or have the run fail."""

from __future__ import annotations

import time
from collections import Counter, defaultdict
from typing import Any

from hopsight.network.faults import NEVER
from hopsight.records.recorder import Recorder
from hopsight.scenario import Scenario
from hopsight.util.notices import Notice

from ..collector.collector import Collector
from .pool import HostPool

_DONE_SECONDS = 1.0  # a process's Done may arrive after the news of its end
_LOG_LINES = 6


class RestartPolicy:
    def __init__(self, scenario: Scenario, pool: HostPool, collector: Collector, recorder: Recorder) -> None:
        self._scenario, self._pool, self._collector, self._recorder = scenario, pool, collector, recorder
        self._tails: defaultdict[str, str] = defaultdict(str)
        self._ended: dict[str, tuple[float, str]] = {}
        self._revivals: Counter[str] = Counter()
        self._crashes: dict[str, int] = {}  # the step of the last scripted one that was dealt with

    def turn(self) -> None:
        for host, event in self._pool.events():
            if event["kind"] == "log":
                self._log(event)
            elif event["kind"] == "exit":
                how = f"{event['name']} (process {event['pid']} on host {host}) {event['status']}"
                self._recorder.log(event["name"], f"{time.strftime('%H:%M:%S')} INFO {how}\n")
                self._ended[event["name"]] = time.monotonic(), how
            elif event["kind"] == "lost":
                self._lose_host(host, event["reason"])
        for name, (when, how) in list(self._ended.items()):
            if self._settle(name, how, time.monotonic() - when > _DONE_SECONDS):
                del self._ended[name]

    def take_logs(self) -> None:
        for _, event in self._pool.events():
            if event["kind"] == "log":
                self._log(event)

    def final_output(self) -> str:
        """The last log lines of the processes that are to blame, unless they have said what is wrong."""
        lines = []
        for name in list(self._collector.failed)[:3]:
            done = self._collector.done.get(name)
            if (tail := self._tails[name].splitlines()[-_LOG_LINES:]) and not (
                done and done.reason in self._tails[name]
            ):
                lines += [f"The last lines of logs/{name}.log:", *(f"  {line}" for line in tail)]
        return "".join(f"\n{line}" for line in lines)

    def _log(self, event: dict[str, Any]) -> None:
        self._recorder.log(event["name"], event["text"])
        self._tails[event["name"]] = (self._tails[event["name"]] + event["text"])[-2_000:]

    def _settle(self, name: str, how: str, overdue: bool) -> bool:
        """Deals with a process that has ended, or says that it is too early to tell why it has."""
        scenario, collector = self._scenario, self._collector
        done, step = collector.done.get(name), self._recorder.progress[name]
        outages = scenario.fault_schedule.outages.get(name, [])
        if done is not None and done.status == "completed":
            return True
        if done is not None and done.status == "crashed" and self._crashes.get(name) != done.step:
            self._crashes[name] = done.step
            # It starts at once, and the plant server lets it in at the step of its restart.
            if any(crash == done.step and restart < (scenario.steps or NEVER) for crash, restart in outages):
                self._pool.start(name)
            return True
        if done is None and not overdue and (outages or "killed" not in how):
            return False
        collector.lose(name, f"{how} at step {step:,}.")
        if not collector.failed and collector.end is None:
            self._revive(name, step)
        return True

    def _revive(self, name: str, step: int) -> None:
        allowed = self._scenario.run.restarts
        self._revivals[name] += 1
        if self._revivals[name] <= allowed:
            self._pool.start(name)
            self._recorder.notice(
                name, Notice(step, "info", f"started again ({self._revivals[name]} of {allowed})")
            )
        else:
            self._recorder.notice(
                name, Notice(step, "warning", f"it stays down, as run.restarts is {allowed}")
            )

    def _lose_host(self, host: str, reason: str) -> None:
        placement, external = self._scenario.placement, self._scenario.external
        for name in self._recorder.progress:
            if placement[name] == host and name not in external:
                self._collector.lose(name, f"{name} is gone, as {reason}.")
