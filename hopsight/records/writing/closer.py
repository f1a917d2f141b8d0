"""Closes the folders of a series in a thread, since measuring one takes a while and rows keep coming."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

from ..judging.requirements import explain
from ..summary import Summary
from .rotation import FolderSeries, remove_folder
from .writer import RunWriter

_MOST_PENDING = 4  # beyond it the caller waits, so that a slow disk cannot fill the memory


class Closer:
    """Closes folders in turn, and then deletes all but the newest `keep`.

    `warn` is told what the closed folders show, always in the caller's thread.
    """

    def __init__(self, series: FolderSeries, keep: int | None, warn: Callable[[str], None]) -> None:
        self._series = series
        self._keep = keep
        self._warn = warn
        self._thread = ThreadPoolExecutor(1)
        self._pending: deque[Future[list[str]]] = deque()

    @property
    def is_busy(self) -> bool:
        return bool(self._pending)

    def close(self, writer: RunWriter, summary: Summary, end: int | None) -> None:
        self._submit(lambda: self._close(writer, summary, end))

    def prune(self) -> None:
        if self._keep is not None:
            self._submit(self._prune)

    def poll(self) -> None:
        while self._pending and self._pending[0].done():
            self._wait_for_oldest()

    def wait(self) -> None:
        while self._pending:
            self._wait_for_oldest()

    def shut_down(self) -> None:
        self.wait()
        self._thread.shutdown()

    def _submit(self, job: Callable[[], list[str]]) -> None:
        self._pending.append(self._thread.submit(job))
        while len(self._pending) > _MOST_PENDING:
            self._wait_for_oldest()

    def _wait_for_oldest(self) -> None:
        for text in self._pending.popleft().result():
            self._warn(text)

    def _close(self, writer: RunWriter, summary: Summary, end: int | None) -> list[str]:
        had_failed = writer.failure is not None
        warnings = writer.close(summary, end)
        if had_failed and writer.is_empty:
            remove_folder(writer.path)
            return []
        self._prune()
        if writer.problem and not had_failed:
            warnings.append(writer.problem)
        if summary["status"] == "completed" and summary["reason"]:
            warnings.append(summary["reason"])
        warnings += [explain(verdict) for verdict in summary["requirements"] if not verdict["met"]]
        return [f"{writer.path.name}: {text}" for text in warnings]

    def _prune(self) -> list[str]:
        if self._keep is not None:
            self._series.prune(self._keep)
        return []
