"""Takes in all that a run reports, and has it stored. The collector and the simulator both use it."""

from __future__ import annotations

import time
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import RunFailed
from ...health.earlier_releases import OTHER
from ...health.kinds import processes
from ...health.notice import WARNING, Notice
from ...health.rate_limit import RateLimit
from ...health.standing import recapped
from ...network.faults import NEVER
from ...util.reserved_names import PLANT
from ..judging.requirements import Finding, verdict
from ..layout import RunMetadata
from ..losses import lost_processes
from ..reader import Run, read_run
from ..run_state import RunState
from ..summary import Summary, new_statistics, outline
from .archive import Archive
from .ledger import CountLedger
from .progress import ProgressListener
from .recent import Batch, RecentRows
from .rotation import Retention
from .warning_list import FURTHER_WARNINGS, MOST_WARNINGS
from .writer import AmendedReading, RunWriter

_SUMMARY_SECONDS = 2.0
_REVIEW_SECONDS = 0.2  # a change of state is in the summary so soon
_WARNINGS_SECONDS = 10.0  # the first pause between warnings on the terminal, after a flood
_OVERLOAD_SECONDS = 600.0
_ONE_FOLDER = Retention()


class _Moment(NamedTuple):
    """When the run was at a step."""

    step: int
    time: float


class Recorder:
    """A run that is being recorded. All steps are those of the run, in whichever folder they end up.

    `progress` is each process's next step. The logs of those `with_own_log` arrive whole, by `log`.
    With `may_start_late` the run may have begun already, and the folder begins with the first rows.
    """

    def __init__(
        self,
        metadata: RunMetadata,
        out: Path | None,
        progress_listener: ProgressListener,
        with_own_log: Collection[str] = (),
        *,
        retention: Retention = _ONE_FOLDER,
        may_start_late: bool = False,
    ) -> None:
        self.description = metadata.description
        self.processes = new_statistics(self.description)
        self.progress = dict.fromkeys(self.description.widths, 0)
        self.state = RunState(metadata, self.processes, self.progress)
        self.recent = RecentRows(self.description)
        self.rejected = 0
        self.began: float | None = None
        self.lost_hosts: dict[str, str] = {}  # a sentence for each host that is gone for good
        self.unmeasured: dict[str, float] = {}  # requirements that this kind of run cannot judge
        self._suspects = metadata.suspects
        self._lag_seconds = metadata.lag * metadata.description.period
        self._listener = progress_listener
        self._with_own_log = with_own_log
        self._retention = retention
        self._may_start_late = may_start_late or retention.unattended
        self._ledger = CountLedger()
        self._timed_from: _Moment | None = None
        self._newest_at = 0.0
        self._first_step: int | None = None
        self._warning_limit = RateLimit(MOST_WARNINGS, _WARNINGS_SECONDS)
        self._kinds_shown: set[str] = set()
        self._verdicts = self.state.verdicts()
        self._dropping = False
        self._overload_limit = RateLimit(1, _OVERLOAD_SECONDS)
        self._created = self._summarised = self._reviewed = time.monotonic()
        self._archive = Archive(
            metadata, out, retention, may_start_late, self._summary, self._carry_over, progress_listener.warn
        )
        if (earlier := self._archive.earlier_summary()) is not None:
            self.state.inherit(earlier)
        self._archive.open()
        self.path = self._archive.path

    @property
    def step(self) -> int:
        """How far the foremost agent has come."""
        return max(self.progress[name] for name in self.description.agents)

    @property
    def steps_per_second(self) -> float | None:
        if self._timed_from is None or self.step <= self._timed_from.step:
            return None
        seconds = self._newest_at - self._timed_from.time
        return (self.step - self._timed_from.step) / seconds if seconds > 0 else None

    @property
    def last_step(self) -> int | None:
        """Rows from here on are not kept."""
        return None if self._archive.last_step == NEVER else self._archive.last_step

    @last_step.setter
    def last_step(self, step: int | None) -> None:
        self._archive.last_step = NEVER if step is None else step

    def begin(self, set_up_since: float) -> None:
        """Set-up has ended."""
        self._created = set_up_since
        self.began = time.monotonic()
        if not self._may_start_late:
            self._timed_from = _Moment(0, self.began)
        for statistics in self.processes.values():
            statistics.state = "running"
        self.summarise()

    def start_again(self, reason: str) -> None:
        """The steps are numbered anew. The rows from now on go into another folder."""
        self._book_all()
        self._archive.start_again(reason, time.monotonic())
        self.progress.update(dict.fromkeys(self.progress, 0))
        self.recent.clear()
        self.state.start_again()
        self._first_step = None
        self._timed_from = None

    def rows(self, process: str, step: int, data: bytes) -> None:
        """Steps that were skipped become NaN, and those that are stored already are ignored."""
        self._book(process)
        if self._first_step is None:
            self._first_step = step
            # Unless it is unattended, a run begins only when every process is there.
            self.state.all_took_part = step > 0 and self._may_start_late and not self._retention.unattended
        count = len(data) // (8 * self.description.widths[process])
        self.progress[process] = max(self.progress[process], step + count)
        self._newest_at = time.monotonic()
        unix_time = time.time()
        self.state.heard(process, self._newest_at, unix_time)
        if self._timed_from is None and self._may_start_late and process != PLANT:
            self._timed_from = _Moment(self.step, self._newest_at)
        batch = Batch(process, step, data)
        self.recent.add(batch)
        if not any(writer.overloaded for writer in self._archive.writers):
            self._archive.add(batch, self._newest_at)
        elif not self._dropping:
            self._dropping = True
            self.warn(
                "The disk cannot keep up. The run goes on, and steps that do not fit are stored as NaN."
            )
        for writer in self._archive.writers if self.description.realtime else ():
            writer.time_by(step + count - 1, unix_time - self._lag_seconds)

    def amend(self, agent: str, step: int, data: bytes) -> None:
        """Replaces the agent's readings from `step` on. Their rows may have come, or may be yet to come."""
        facts = self.description.agents.get(agent)
        size = 0 if facts is None else 8 * facts.width
        if not size or not data or len(data) % size or np.isinf(np.frombuffer(data)).any():
            raise ValueError("they are of no agent's sensor, of the wrong size, or not finite")
        for index in range(len(data) // size):
            self._archive.amend(AmendedReading(agent, step + index, data[index * size : (index + 1) * size]))

    def notice(self, process: str, notice: Notice) -> None:
        """Raises ValueError for a recap that is malformed."""
        if notice.is_a(processes.recap):
            for news in self.state.replace_standing(process, recapped(notice), notice.step):
                self.notice(process, news)
            return
        if notice.time is None:
            notice = replace(notice, time=round(time.time(), 3))
        self.state.take(process, notice)
        writer = self._archive.writer_of(notice.step)
        if writer is not None:
            writer.event(process, notice)
        if process not in self._with_own_log:
            self.log(
                process, f"{time.strftime('%H:%M:%S')} {notice.level} step {notice.step}: {notice.text}\n"
            )
        if notice.is_a(processes.host_back):  # its loss was a warning, so its return must be seen too
            self._listener.tell(_line(process, notice))
        if notice.level != WARNING:
            return
        # A machine that is too slow holds up all its nodes, and one warning of that is enough.
        if notice.is_a(processes.overloaded) and not self._overload_limit.admit(time.monotonic()):
            return
        self._warn(_line(process, notice), notice.step, writer, notice.kind)

    def warn(self, text: str) -> None:
        self._warn(text, self.step, self._archive.newest)

    def log(self, process: str, text: str) -> None:
        if (writer := self._archive.newest) is not None:
            writer.log(process, text)

    def keep_up(self) -> None:
        """Call it often. Raises RunFailed if the disk has failed, unless the run is unattended."""
        now = time.monotonic()
        running = [
            self.progress[name] for name, one in self.processes.items() if one.state in ("running", "done")
        ]
        if len(self._archive.writers) > 1:
            self._book_all()
        self._archive.keep_up(min(running, default=0), now)
        if self.began is not None and now - self._reviewed > _REVIEW_SECONDS:
            self._reviewed = now
            self.state.review(now)
            if now - self._summarised > _SUMMARY_SECONDS or self.state.verdicts() != self._verdicts:
                self.summarise()
        self._listener.show(self)

    def summarise(self) -> None:
        self._summarised = time.monotonic()
        self._verdicts = self.state.verdicts()
        self._book_all()
        for writer in self._archive.writers:
            writer.summarise(self._summary(writer))

    def finish(self, status: str, reason: str | None = None, steps: int | None = None) -> Run:
        """Closes the folders, and returns the last. Raises RunFailed, with it, if the status is failed.

        `steps` is the step at which the run ended, if that is known.
        """
        reached = NEVER if self.description.is_paced else self.step
        self._book_all()
        self._archive.close_all_but_last(reached if steps is None else steps, time.monotonic())
        writer = self._archive.newest
        if writer is not None:
            summary = self._summary(writer, status, reason)
            # After Ctrl-C, agents may have passed the end, and the folder that held it may be closed.
            is_within = steps is not None and (steps > writer.first_step or not writer.first_step)
            for warning in writer.close(summary, steps if is_within else None):
                self._listener.warn(warning)
        self._archive.shut_down()
        if writer is not None and writer.problem and not self._retention.unattended:
            raise RunFailed(writer.problem, writer.path)
        folder = self._archive.newest_stored() if self._retention.is_series else self.path
        if status == "failed":
            raise RunFailed(str(reason), folder)
        if folder is None:
            raise RunFailed(f"No run folder could be written inside {self.path}. Free some space there.")
        return read_run(folder)

    def _warn(self, text: str, step: int, writer: RunWriter | None, kind: str = OTHER) -> None:
        if writer is not None:
            writer.warnings.add(step, text, kind)
        if self._warning_limit.admit(time.monotonic()) or kind not in self._kinds_shown:
            self._kinds_shown.add(kind)
            self._listener.warn(text)
        elif self._warning_limit.withheld == 1:
            self._listener.warn(FURTHER_WARNINGS)

    def _carry_over(self, writer: RunWriter) -> None:
        """A new folder begins with the notices of earlier folders that still hold."""
        self._summarised -= _SUMMARY_SECONDS  # so that it has a summary at the next review
        self.state.forget_before(self._archive.writers[0].first_step)
        for process, notice in self.state.standing():
            if not writer.has_event(process, notice):
                writer.event(process, notice)
                if notice.level == WARNING:
                    writer.warnings.add(notice.step, _line(process, notice), notice.kind)

    def _book(self, process: str) -> None:
        statistics = self.processes[process]
        if statistics.lives:
            statistics.merge_old_lives()
            late = self._may_start_late and bool(self._first_step)
            self._ledger.book(
                process, statistics.totals(), self.progress[process], self._archive.writers, late
            )

    def _book_all(self) -> None:
        for process in self.processes:
            self._book(process)

    def _summary(self, writer: RunWriter, status: str = "running", reason: str | None = None) -> Summary:
        summary = outline(writer.description, self.processes, writer.totals)
        summary["steps"] = max(min(self.step, writer.end) - writer.first_step, 0)
        if writer.started is not None:
            summary["started"] = writer.started
        self.state.write_into(summary, range(writer.first_step, min(writer.end, self._archive.last_step)))
        if reason is None:
            is_over = status == "completed" and self.step >= writer.end
            holes = writer.holes(is_over) if self._retention.is_series else None
            reason = " ".join(filter(None, [*lost_processes(summary, writer.description), holes])) or None
        summary |= {"status": status, "reason": reason}
        summary["warnings"] = writer.warnings.around(summary["warnings"])
        if writer.warnings.counts:
            summary["warning_counts"] = dict(writer.warnings.counts)
        summary["requirements"] = [verdict(name, most, Finding()) for name, most in self.unmeasured.items()]
        summary["collector"]["rejected"] = self.rejected
        if self._suspects is not None:
            summary["suspects"] = self._suspects
        if self.lost_hosts:
            summary["lost_hosts"] = dict(self.lost_hosts)
        if self.began is not None:
            summary["setup_seconds"] = self.began - self._created
        summary["steps_per_second"] = self.steps_per_second
        return summary


def _line(process: str, notice: Notice) -> str:
    return f"{process}, step {notice.step:,}: {notice.text}"
