"""Decides which run folder takes which steps.

Most runs have one folder, from step 0. With rotation, a folder ends at each multiple of `rotate_steps`, and
stays open until the slowest process has passed its end. A folder that may begin late holds its first rows
back for a moment, and begins at the earliest of them. In an unattended run, a folder that cannot be written
is closed, rows are dropped, and a new folder begins once there is room.
"""

from __future__ import annotations

import contextlib
from collections import deque
from collections.abc import Callable
from pathlib import Path

from ...errors import RunFailed
from ...network.faults import NEVER
from ...util.reserved_names import PLANT
from ..folder import cannot_make, folder_for, is_full
from ..layout import DESCRIPTION, RunMetadata
from ..reader import mark_if_abandoned, written_summary
from ..summary import Summary
from .closer import Closer
from .recent import Batch
from .rotation import FolderSeries, Retention, remove_folder
from .writer import AmendedReading, RunWriter, reserve_size

_HOLD_SECONDS = 1.0  # twice as long as a busy process keeps its rows back
_STRAGGLER_SECONDS = 10.0  # in real time, how long a folder that has ended waits for its last rows
_LATE_SAMPLE_STEPS = 32
_LONGEST_PADDING = 1_000  # steps that nobody reported, beyond which an unattended run begins a new folder
_RETRY_SECONDS = 2.0
_LEAST_ROOM = 2**18  # bytes for data, so that a disk that is nearly full does not make a folder a second
_MOST_AHEAD = 1_000  # batches
_MOST_WAITING_READINGS = 50_000


class Archive:
    """The open run folders of one run, oldest first. `now` is in seconds, on any steady clock.

    `summary_of` gives a folder's summary as it stands, with a status and a reason. `on_begin` is told of each
    folder whose first step has been decided, and `warn` tells the user.
    """

    def __init__(
        self,
        metadata: RunMetadata,
        out: Path | None,
        retention: Retention,
        may_start_late: bool,
        summary_of: Callable[[RunWriter, str, str | None], Summary],
        on_begin: Callable[[RunWriter], None],
        warn: Callable[[str], None],
    ) -> None:
        self.writers: list[RunWriter] = []
        self.last_step = NEVER  # rows from here on are not kept
        self._metadata = metadata
        self._description = metadata.description
        self._retention = retention
        self._summary_of = summary_of
        self._on_begin = on_begin
        self._warn = warn
        self._held: list[Batch] | None = None  # a list while the newest folder's first step is undecided
        self._held_since = 0.0
        self._ahead: deque[Batch] = deque()  # the plant's rows for a folder that has not begun
        self._amendments = {
            process: deque[AmendedReading](maxlen=_MOST_WAITING_READINGS)
            for process in self._description.widths
        }
        self._retry_at = 0.0
        retention.require_usable(out)
        try:
            self.path = folder_for(out, self._description.name)
        except OSError as error:
            raise cannot_make(error) from None
        self._series = FolderSeries(self.path, self._description.name)
        self.closer = Closer(self._series, retention.keep, warn)
        self._starts_late = may_start_late or retention.unattended

    @property
    def newest(self) -> RunWriter | None:
        return self.writers[-1] if self.writers else None

    def earlier_summary(self) -> Summary | None:
        """The newest that an earlier collector has left. Call it before `open`."""
        return next(filter(None, map(written_summary, reversed(self._series.folders()))), None)

    def open(self) -> None:
        """Makes the first folder. Raises Refused if that cannot be done."""
        for earlier in self._series.folders():
            mark_if_abandoned(earlier)
        # A lower `keep` may be how the user makes room on a full disk.
        self.closer.prune()
        self.closer.wait()
        try:
            self._open(None if self._starts_late else 0)
        except OSError as error:
            if not (self._retention.unattended and is_full(error)):
                raise cannot_make(error) from None
            self._warn_of_pause(error)

    def writer_of(self, step: int) -> RunWriter | None:
        """The open folder that is nearest to the step."""
        return next((writer for writer in self.writers if step < writer.end), self.newest)

    def add(self, batch: Batch, now: float) -> None:
        if self._is_leap(batch.step):
            self._begin_anew("completed", None, now)
        if self._held is None:
            self._store(batch, now)
            return
        if not self._held:
            self._held_since = now
        self._held.append(batch)
        if batch.step == 0 or {held.process for held in self._held} == self._description.widths.keys():
            self._release(now)

    def amend(self, reading: AmendedReading) -> None:
        holder = self._description.holder(reading.agent)
        if not self._amended(holder, reading):
            self._amendments[holder].append(reading)

    def start_again(self, reason: str, now: float) -> None:
        """The steps are numbered anew, so that the rows from now on belong in another folder."""
        self._release(now)
        self.last_step = NEVER
        for waiting in self._amendments.values():
            waiting.clear()
        if self.writers and self._held is None:
            self._begin_anew("interrupted", reason, now)

    def keep_up(self, slowest: int, now: float) -> None:
        """`slowest` is the next step of the running process that is furthest behind."""
        if now - self._held_since > _HOLD_SECONDS:
            self._release(now)
        self.closer.poll()
        for writer in self.writers:
            if writer.failure is None:
                continue
            if not self._retention.unattended:
                raise RunFailed(str(writer.problem), writer.path)
            self._pause(writer.failure, now)
            break
        while len(self.writers) > 1 and self._oldest_is_complete(slowest, now):
            self._close_oldest()
        if not self.writers and now >= self._retry_at:
            self._resume(now)

    def close_all_but_last(self, end: int, now: float) -> None:
        """At the run's `end`. Folders that hold only steps beyond it are removed."""
        self._release(now)
        if self._ahead:
            self._rotate_up_to(min(end, self._end_of(self._ahead[-1])), now)
        while len(self.writers) > 1 and self.writers[-1].first_step >= end:
            beyond = self.writers.pop()
            beyond.close(self._summary_of(beyond, "running", None), None)
            remove_folder(beyond.path)
        while len(self.writers) > 1:
            self._close_oldest()
        self.closer.wait()

    def newest_stored(self) -> Path | None:
        """Of a series, the newest folder that can be opened."""
        return next(
            (path for path in reversed(self._series.folders()) if (path / DESCRIPTION).exists()), None
        )

    def shut_down(self) -> None:
        """Once the last folder is closed."""
        self.closer.prune()
        self.closer.shut_down()

    def _open(self, first_step: int | None) -> RunWriter:
        """Raises OSError. With no `first_step`, the first rows decide it."""
        if not self._retention.is_series:
            writer = RunWriter(self._metadata, self.path)
        else:
            path = self._series.new_folder()
            try:
                writer = RunWriter(self._metadata, path)
            except OSError:
                remove_folder(path)
                raise
        self.writers.append(writer)
        if first_step is None:
            self._held = []
        else:
            self._place(writer, first_step)
        return writer

    def _place(self, writer: RunWriter, first_step: int) -> None:
        writer.start_at(first_step)
        if (length := self._retention.rotate_steps) is not None:
            writer.end = (first_step // length + 1) * length
        self._on_begin(writer)

    def _release(self, now: float) -> None:
        """Begins the newest folder at the earliest of the rows held back, but for any that are stale."""
        if not self._held:
            return
        batches = sorted(self._held, key=lambda batch: batch.step)
        self._held = None
        first_step = next(batch.step for batch in batches if batches[-1].step - batch.step < _LONGEST_PADDING)
        self._place(self.writers[-1], first_step)
        for batch in batches:
            self._store(batch, now)
        self.closer.prune()

    def _store(self, batch: Batch, now: float) -> None:
        # A plant that runs ahead begins no folder, as the agents may never come that far.
        if batch.process != PLANT or self._description.is_paced or len(self._ahead) >= _MOST_AHEAD:
            self._rotate_up_to(self._end_of(batch), now)
        self._write(batch)

    def _write(self, batch: Batch) -> None:
        for writer in self.writers:
            writer.add(batch, self.last_step)
        if self.newest is not None and batch.process == PLANT and self._end_of(batch) > self.newest.end:
            self._ahead.append(batch)
        waiting = self._amendments[batch.process]
        for _ in range(len(waiting)):
            self.amend(waiting.popleft())

    def _amended(self, holder: str, reading: AmendedReading) -> bool:
        """False if its row is yet to come."""
        writer = self.writer_of(reading.step)
        if writer is None:
            return True  # nothing is being stored
        if self._held is not None or not writer.has_passed(holder, reading.step):
            return False
        writer.amend(reading)
        return True

    def _rotate_up_to(self, end: int, now: float) -> None:
        while (last := self.newest) is not None and last.end < end and last.failure is None:
            try:
                self._open(last.end)
            except OSError as error:
                last.fail(error)
                return
            last.followed_at = now
            for _ in range(len(self._ahead)):
                self._write(self._ahead.popleft())

    def _end_of(self, batch: Batch) -> int:
        count = len(batch.data) // (8 * self._description.widths[batch.process])
        return min(batch.step + count, self.last_step)

    def _is_leap(self, step: int) -> bool:
        if not self._retention.unattended or self.newest is None or self._held is not None:
            return False
        return step - self.newest.reached >= min(self._retention.rotate_steps or NEVER, _LONGEST_PADDING)

    def _oldest_is_complete(self, slowest: int, now: float) -> bool:
        oldest = self.writers[0]
        margin = _LATE_SAMPLE_STEPS if self._description.live else 0
        waited = now - oldest.followed_at
        return slowest >= oldest.end + margin or (self._description.realtime and waited > _STRAGGLER_SECONDS)

    def _begin_anew(self, status: str, reason: str | None, now: float) -> None:
        self._close_all(status, reason)
        try:
            self._open(None)
        except OSError as error:
            self._pause(error, now)

    def _pause(self, error: OSError, now: float) -> None:
        self._close_all("interrupted", None)
        self._retry_at = now + _RETRY_SECONDS
        self._warn_of_pause(error)

    def _warn_of_pause(self, error: OSError) -> None:
        cause = "The disk is full" if is_full(error) else f"Writing failed ({error.strerror})"
        self._warn(
            f"{cause} at {self.path}. The run goes on and is not recorded. "
            "Recording goes on in a new folder once there is room."
        )

    def _resume(self, now: float) -> None:
        self._retry_at = now + _RETRY_SECONDS
        matrices = sum(matrix.nbytes for matrix in self._metadata.matrices.values())
        needed = 2 * reserve_size(self._description) + len(self._metadata.scenario) + matrices + _LEAST_ROOM
        if self.closer.is_busy or not self._series.has_room(needed):
            return
        with contextlib.suppress(OSError):
            writer = self._open(None)
            self._warn(f"Recording goes on in {writer.path}. The steps since it stopped are not stored.")

    def _close_oldest(self) -> None:
        writer = self.writers.pop(0)
        self.closer.close(writer, self._summary_of(writer, "completed", None), writer.end)

    def _close_all(self, status: str, reason: str | None) -> None:
        self._held = None
        self._ahead.clear()
        while len(self.writers) > 1:
            self._close_oldest()
        if self.writers:
            writer = self.writers.pop()
            self.closer.close(writer, self._summary_of(writer, status, reason), None)
