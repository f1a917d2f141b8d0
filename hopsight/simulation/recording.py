"""`simulate`: a simulation, written to a run folder."""

from __future__ import annotations

import os
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from ..analysis.run_metadata import describe
from ..analysis.verification import verify
from ..errors import RunFailed
from ..network.counts import Counts
from ..records.folder import require_unused
from ..records.progress import ProgressListener
from ..records.reader import Run
from ..records.recorder import Recorder
from ..scenario import Scenario
from ..util.blas_threads import one_thread
from ..util.interrupts import Interrupts
from ..util.notices import Notice
from ..util.reserved_names import PLANT
from ..wire.messages import BATCH
from .engine import Simulation

_FLUSH_SECONDS = 0.1


@one_thread()
def record_simulation(scenario: Scenario, out: Path | None, progress_listener: ProgressListener) -> Run:
    since = time.monotonic()
    require_unused(out)
    verified = verify(scenario)
    for warning in verified.check.warnings:
        progress_listener.warn(warning)
    metadata = describe(verified)
    # Nothing is paced here, so there are no deadlines to record.
    metadata = replace(metadata, description=replace(metadata.description, realtime=False))
    notices: list[tuple[str, Notice]] = []
    with (
        closing(Simulation(verified, lambda *notice: notices.append(notice))) as simulation,
        Interrupts() as asked,
    ):
        recorder = Recorder(metadata, out, progress_listener)
        feed = _RecorderFeed(simulation, recorder, notices)
        simulation.on_idle, simulation.stopped = feed.flush, lambda: bool(asked.count)
        recorder.begin(since)
        if scenario.live:
            progress_listener.tell(f"ready for {simulation.plant.source.describe()}")
        try:
            try:
                while not asked.count and (record := simulation.step()) is not None:
                    feed.add(record.tobytes())
            finally:
                feed.flush()
        except RunFailed as failure:
            return recorder.finish("failed", str(failure))
        for name, runner in simulation.runners.items():
            recorder.processes[name].sources = runner.agent.source_table()
        return recorder.finish("interrupted" if asked.count else "completed", steps=simulation.plant.step)


class _RecorderFeed:
    """Passes to the recorder what the processes of a real run would send it."""

    def __init__(self, simulation: Simulation, recorder: Recorder, notices: list[tuple[str, Notice]]) -> None:
        self._simulation, self._recorder, self._notices = simulation, recorder, notices
        self._records: list[bytes] = []
        self._flushed = time.monotonic()
        simulation.on_crash, simulation.on_restart = self._crashed, self._restarted
        for process, statistics in recorder.processes.items():
            statistics.pid = os.getpid()
            recorder.log(process, f"{time.strftime('%H:%M:%S')} info simulated in process {statistics.pid}\n")

    def add(self, record: bytes) -> None:
        self._records.append(record)
        if len(self._records) == BATCH or time.monotonic() - self._flushed > _FLUSH_SECONDS:
            self.flush()

    def flush(self) -> None:
        simulation, recorder = self._simulation, self._recorder
        records, self._records, self._flushed = self._records, [], time.monotonic()
        if records:
            recorder.rows(PLANT, recorder.progress[PLANT], b"".join(records))
        recorder.processes[PLANT].lives[""] = Counts(rejected=simulation.plant.source.garbled)
        for name in simulation.runners:
            self._take_rows(name)
        while self._notices:
            recorder.notice(*self._notices.pop(0))
        for runner in simulation.runners.values():
            runner.require_finite()
        recorder.keep_up()

    def _take_rows(self, name: str) -> None:
        statistics = self._recorder.processes[name]
        statistics.lives[str(statistics.restarts)] = self._simulation.counts(name)
        first, rows = self._simulation.runners[name].take_rows()
        if rows:
            self._recorder.rows(name, first, rows)

    def _crashed(self, name: str) -> None:
        self._take_rows(name)
        self._recorder.processes[name].state = "crashed"

    def _restarted(self, name: str) -> None:
        statistics = self._recorder.processes[name]
        statistics.state, statistics.restarts = "running", statistics.restarts + 1
