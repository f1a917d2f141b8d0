"""`simulate`: a simulation, written to a run folder."""

from __future__ import annotations

import os
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from .agent.messages import Notice
from .errors import RunFailed
from .interrupts import Interrupts
from .maths.threads import one_thread
from .names import PLANT
from .records.describe import describe
from .records.folder import require_unused
from .records.progress import Watcher
from .records.reader import Run
from .records.recorder import Recorder
from .scenario import Scenario
from .simulator import Simulation
from .verification import verify
from .wire.messages import BATCH, Counts

_FLUSH_SECONDS = 0.1


@one_thread()
def record_simulation(scenario: Scenario, out: Path | None, watcher: Watcher) -> Run:
    since = time.monotonic()
    require_unused(out)
    verified = verify(scenario)
    for warning in verified.check.warnings:
        watcher.warn(warning)
    blueprint = describe(verified)
    # Nothing is paced here, so there are no deadlines to record.
    blueprint = replace(blueprint, description=replace(blueprint.description, realtime=False))
    notices: list[tuple[str, Notice]] = []
    with (
        closing(Simulation(verified, lambda *notice: notices.append(notice))) as simulation,
        Interrupts() as asked,
    ):
        recorder = Recorder(blueprint, out, watcher)
        scribe = _Scribe(simulation, recorder, notices)
        simulation.on_idle, simulation.stopped = scribe.flush, lambda: bool(asked.count)
        recorder.begin(since)
        if scenario.live:
            watcher.tell(f"ready for {simulation.plant.source.describe()}")
        try:
            try:
                while not asked.count and (record := simulation.step()) is not None:
                    scribe.add(record.tobytes())
            finally:
                scribe.flush()
        except RunFailed as failure:
            return recorder.finish("failed", str(failure))
        for name, member in simulation.members.items():
            recorder.accounts[name].sources = member.agent.source_table()
        return recorder.finish("interrupted" if asked.count else "completed", steps=simulation.plant.step)


class _Scribe:
    """Passes to the recorder what the processes of a real run would send it."""

    def __init__(self, simulation: Simulation, recorder: Recorder, notices: list[tuple[str, Notice]]) -> None:
        self._simulation, self._recorder, self._notices = simulation, recorder, notices
        self._records: list[bytes] = []
        self._flushed = time.monotonic()
        simulation.on_crash, simulation.on_restart = self._crashed, self._restarted
        for process, account in recorder.accounts.items():
            account.pid = os.getpid()
            recorder.log(process, f"{time.strftime('%H:%M:%S')} info simulated in process {account.pid}\n")

    def add(self, record: bytes) -> None:
        self._records.append(record)
        if len(self._records) == BATCH or time.monotonic() - self._flushed > _FLUSH_SECONDS:
            self.flush()

    def flush(self) -> None:
        simulation, recorder = self._simulation, self._recorder
        records, self._records, self._flushed = self._records, [], time.monotonic()
        if records:
            recorder.rows(PLANT, recorder.progress[PLANT], b"".join(records))
        recorder.accounts[PLANT].lives[""] = Counts(rejected=simulation.plant.source.garbled)
        for name in simulation.members:
            self._take_rows(name)
        while self._notices:
            recorder.notice(*self._notices.pop(0))
        for member in simulation.members.values():
            member.require_finite()
        recorder.keep_up()

    def _take_rows(self, name: str) -> None:
        account = self._recorder.accounts[name]
        account.lives[str(account.restarts)] = self._simulation.counts(name)
        first, rows = self._simulation.members[name].take_rows()
        if rows:
            self._recorder.rows(name, first, rows)

    def _crashed(self, name: str) -> None:
        self._take_rows(name)
        self._recorder.accounts[name].state = "crashed"

    def _restarted(self, name: str) -> None:
        account = self._recorder.accounts[name]
        account.state, account.restarts = "running", account.restarts + 1
