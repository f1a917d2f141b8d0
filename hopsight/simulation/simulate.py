"""`simulate`: a simulation, written to a run folder."""

from __future__ import annotations

import os
import time
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from ..analysis.run_metadata import describe
from ..analysis.verification import verify
from ..errors import RunFailed
from ..health.kinds import processes
from ..health.notice import Notice
from ..network.counts import Counts
from ..records.folder import require_unused
from ..records.judging.requirements import MISSED_SHARE
from ..records.run import Run
from ..records.writing.progress import ProgressListener
from ..records.writing.recorder import Recorder
from ..scenario import Scenario
from ..util.blas_threads import one_thread
from ..util.interrupts import Interrupts
from ..util.reserved_names import PLANT
from ..wire.messages import BATCH
from .engine import Simulation

_FLUSH_SECONDS = 0.1


class _Reported(NamedTuple):
    """A notice, and whose it is."""

    process: str
    notice: Notice


@one_thread()
def record_simulation(scenario: Scenario, out: Path | None, progress_listener: ProgressListener) -> Run:
    since = time.monotonic()
    require_unused(out)
    verified = verify(scenario, progress=progress_listener.tell)
    for warning in verified.check.warnings:
        progress_listener.warn(warning)
    metadata = describe(verified)
    # Nothing is paced here, so there are no deadlines to record, and none to judge.
    requirements = dict(metadata.description.requirements)
    unmeasured = {}
    if scenario.realtime and MISSED_SHARE in requirements:
        unmeasured[MISSED_SHARE] = requirements.pop(MISSED_SHARE)
    description = replace(metadata.description, realtime=False, requirements=requirements)
    metadata = replace(metadata, description=description)
    notices: list[_Reported] = []
    with (
        closing(Simulation(verified, lambda *reported: notices.append(_Reported(*reported)))) as simulation,
        Interrupts() as asked,
    ):
        recorder = Recorder(metadata, out, progress_listener)
        recorder.unmeasured = unmeasured
        feed = _RecorderFeed(simulation, recorder, notices)
        simulation.on_idle = feed.flush
        simulation.stopped = lambda: bool(asked.count)
        recorder.begin(since)
        if scenario.live:
            progress_listener.tell(processes.ready(simulation.plant.source.describe()).text)
        try:
            while not asked.count and (records := simulation.steps()):
                feed.add(records)
            feed.flush()
        except RunFailed as failure:
            with suppress(RunFailed):  # the first failure is the one to tell
                feed.flush()
            return recorder.finish("failed", str(failure))
        for name, runner in simulation.runners.items():
            recorder.processes[name].sources = runner.agent.source_table()
        return recorder.finish("interrupted" if asked.count else "completed", steps=simulation.estimated)


class _RecorderFeed:
    """Passes to the recorder what the processes of a real run would send it."""

    def __init__(self, simulation: Simulation, recorder: Recorder, notices: list[_Reported]) -> None:
        self._simulation = simulation
        self._recorder = recorder
        self._notices = notices
        self._records: list[bytes] = []
        self._flushed = time.monotonic()
        simulation.on_crash = self._crashed
        simulation.on_restart = self._restarted
        for process, statistics in recorder.processes.items():
            statistics.pid = os.getpid()
            recorder.log(process, f"{time.strftime('%H:%M:%S')} info simulated in process {statistics.pid}\n")

    def add(self, records: bytes) -> None:
        self._records.append(records)
        if self._simulation.plant.step - self._recorder.progress[PLANT] >= BATCH or self._is_overdue():
            self.flush()

    def flush(self) -> None:
        """A request to stop does not wait for estimates that take long."""
        simulation = self._simulation
        try:
            self._flushed = time.monotonic()
            while simulation.work_out():
                if self._is_overdue():
                    if simulation.stopped():
                        break
                    self._pass_on()
        finally:
            self._pass_on()

    def _is_overdue(self) -> bool:
        return time.monotonic() - self._flushed > _FLUSH_SECONDS

    def _pass_on(self) -> None:
        simulation = self._simulation
        recorder = self._recorder
        self._flushed = time.monotonic()
        if self._records:
            recorder.rows(PLANT, recorder.progress[PLANT], b"".join(self._records))
            self._records.clear()
        recorder.processes[PLANT].lives[""] = Counts(rejected=simulation.plant.source.garbled)
        for name in simulation.runners:
            self._take_rows(name)
        # One wrong sensor sets off the others' alarms a little later, so the earliest comes first.
        for reported in sorted(self._notices, key=lambda one: one.notice.step):
            recorder.notice(reported.process, reported.notice)
        self._notices.clear()
        for runner in simulation.runners.values():
            runner.require_finite()
        recorder.keep_up()

    def _take_rows(self, name: str) -> None:
        statistics = self._recorder.processes[name]
        statistics.lives[str(statistics.restarts)] = self._simulation.counts(name)
        runner = self._simulation.runners[name]
        first, rows = runner.take_rows()
        if rows:
            self._recorder.rows(name, first, rows)
        for late in runner.take_amendments():
            self._recorder.amend(name, late.step, late.y)

    def _crashed(self, name: str) -> None:
        self._take_rows(name)
        self._recorder.processes[name].state = "crashed"

    def _restarted(self, name: str) -> None:
        statistics = self._recorder.processes[name]
        statistics.state = "running"
        statistics.restarts += 1
