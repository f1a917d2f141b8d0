"""What the launcher does when a process or a host ends early: start it again, or have the run fail."""

from __future__ import annotations

import time
from collections import Counter, defaultdict
from typing import NamedTuple

from hopsight.errors import listing
from hopsight.health.kinds import processes as kinds
from hopsight.network.faults import NEVER
from hopsight.scenario import Scenario
from hopsight.util.reserved_names import PLANT

from ..collector.collector import Collector
from .pool import Exited, HostBack, HostLost, HostPool, Logged

_DONE_SECONDS = 1.0  # a process's Done may arrive after word of its end
_LOG_LINES = 6


class _Ending(NamedTuple):
    """The end of a process, while its cause is not yet known."""

    event: Exited
    when: float


class _Outage(NamedTuple):
    """The loss of a host, with the processes that were running there."""

    reason: str
    step: int
    processes: list[str]


class RestartPolicy:
    """Acts on the hosts' events. `processes` are those that the launcher has started."""

    def __init__(
        self, scenario: Scenario, pool: HostPool, collector: Collector, processes: list[str]
    ) -> None:
        self._scenario = scenario
        self._pool = pool
        self._collector = collector
        self._recorder = collector.recorder
        self._running = set(processes)
        self._tails: defaultdict[str, str] = defaultdict(str)
        self._endings: dict[str, _Ending] = {}
        self._outages: dict[str, _Outage] = {}
        self._revivals: Counter[str] = Counter()
        self._crashes: dict[str, int] = {}  # the step of the last scripted one that was dealt with

    def turn(self) -> None:
        for event in self._pool.events():
            match event:
                case Logged():
                    self._log(event)
                case Exited():
                    self._recorder.log(event.name, f"{time.strftime('%H:%M:%S')} INFO {event.how}\n")
                    self._endings[event.name] = _Ending(event, time.monotonic())
                case HostLost():
                    self._lose_host(event)
                case HostBack():
                    self._regain_host(event.host)
        for name, ending in list(self._endings.items()):
            if self._settle(ending):
                del self._endings[name]
        # A plant server whose supervisor dies signs off in good order, so that its rig is left safe.
        if self._collector.is_cut_short and (outage := self._outages.get(self._scenario.placement[PLANT])):
            self._collector.fail(PLANT, f"{PLANT} is gone, as {outage.reason}.")
        if self._pool.quiet_hosts():
            self._collector.reset_stall()  # the pool decides when such a host is lost

    def take_logs(self) -> None:
        """After the pool has closed."""
        for event in self._pool.events():
            if isinstance(event, Logged):
                self._log(event)

    def lost_hosts(self) -> dict[str, str]:
        """A sentence for each host that is out of reach, and whose processes have not finished."""
        outages = dict(self._outages)
        for host, seconds in self._pool.quiet_hosts().items():
            outages[host] = self._outage(
                host, f"the connection to host {host} has been silent for {seconds:.0f} s"
            )
        return {
            host: f"Host {host} was lost, with {listing(names)}, after step {outage.step:,}: {outage.reason}."
            for host, outage in outages.items()
            if (names := [name for name in outage.processes if not self._completed(name)])
        }

    def final_output(self) -> str:
        """The last log lines of the processes that are to blame, unless they have said what is wrong."""
        lines = []
        for name in list(self._collector.failed)[:3]:
            done = self._collector.done.get(name)
            tail = self._tails[name]
            if tail and not (done and done.reason in tail):
                lines.append(f"The last lines of logs/{name}.log:")
                lines.extend(f"  {line}" for line in tail.splitlines()[-_LOG_LINES:])
        return "".join(f"\n{line}" for line in lines)

    def _log(self, event: Logged) -> None:
        self._recorder.log(event.name, event.text)
        self._tails[event.name] = (self._tails[event.name] + event.text)[-2_000:]

    def _completed(self, name: str) -> bool:
        done = self._collector.done.get(name)
        return done is not None and done.status == "completed"

    def _settle(self, ending: _Ending) -> bool:
        """Deals with a process that has ended, or says that it is too early to tell why it has."""
        name = ending.event.name
        done = self._collector.done.get(name)
        scripted = self._scenario.fault_schedule.outages.get(name, [])
        overdue = time.monotonic() - ending.when > _DONE_SECONDS
        if done is None and not overdue and (scripted or not ending.event.killed):
            return False
        self._running.discard(name)
        if self._completed(name):
            return True
        if done is not None and done.status == "crashed" and self._crashes.get(name) != done.step:
            self._crashes[name] = done.step
            end = self._scenario.steps or NEVER
            # It starts at once, and the plant server lets it in at the step of its restart.
            if any(crash == done.step and restart < end for crash, restart in scripted):
                self._start(name)
            return True
        self._collector.lose(name, f"{ending.event.how} at step {self._recorder.progress[name]:,}.")
        self._revive(name)
        return True

    def _start(self, name: str) -> None:
        self._running.add(name)
        self._pool.start(name)

    def _revive(self, name: str) -> None:
        if self._collector.failed or self._collector.end is not None:
            return
        allowed = self._scenario.run.restarts
        step = self._recorder.progress[name]
        self._revivals[name] += 1
        if self._revivals[name] <= allowed:
            self._start(name)
            notice = kinds.restarted(self._revivals[name], allowed)
        else:
            notice = kinds.stays_down(allowed)
        self._recorder.notice(name, notice.at(step))

    def _outage(self, host: str, reason: str) -> _Outage:
        progress = self._recorder.progress
        names = [
            name for name in progress if name in self._running and self._scenario.placement[name] == host
        ]
        return _Outage(reason, max((progress[name] for name in names), default=0), names)

    def _lose_host(self, event: HostLost) -> None:
        outage = self._outage(event.host, event.reason)
        self._outages[event.host] = outage
        for name in outage.processes:
            self._endings.pop(name, None)
            self._running.discard(name)
            if not self._completed(name):
                self._collector.lose(name, f"{name} is gone, as {event.reason}.")
        may_restart = any(self._revivals[name] < self._scenario.run.restarts for name in outage.processes)
        if may_restart and not self._collector.failed:
            self._pool.reconnect(event.host)

    def _regain_host(self, host: str) -> None:
        for name in self._outages.pop(host).processes:
            self._recorder.notice(name, kinds.host_back(host).at(self._recorder.step))
            self._revive(name)
