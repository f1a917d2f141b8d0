"""Making a run folder, and putting bytes into it."""

from __future__ import annotations

import contextlib
import errno
import os
import re
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from itertools import count
from pathlib import Path

import numpy as np

from ..errors import Refused, argument
from .layout import LOCK, RESERVE, SUMMARY

TIME_IN_NAME = "%Y%m%d-%H%M%S"
_MOST_QUEUED_BYTES = 256 * 2**20
_DRAIN_SECONDS = 120.0
_SYNC_SECONDS = 10.0  # for each file that grows
_SUMMARY_SECONDS = 0.2  # the least between two summaries, since each is synced
_NAN = np.full(2**16, np.nan).tobytes()


def at_home(path: Path) -> Path:
    """With a leading ~ replaced by the home folder. One that names no user stays, as it does in a shell."""
    return Path(os.path.expanduser(path))


def is_full(error: OSError) -> bool:
    return error.errno in (errno.ENOSPC, errno.EDQUOT)


def cannot_make(error: OSError) -> Refused:
    return Refused(f"Cannot make {error.filename}: {error.strerror}. Give {argument('out')} another folder.")


def require_unused(out: Path | None) -> None:
    if out is None:
        return
    out = at_home(out)
    try:
        if out.exists() and (not out.is_dir() or any(out.iterdir())):
            raise Refused(
                f"{out} exists already, and nothing is overwritten. "
                f"Give {argument('out')} a new or empty folder."
            )
    except OSError as error:
        raise Refused(
            f"{out} cannot be used: {error.strerror}. Give {argument('out')} another folder."
        ) from None


def is_being_written(path: Path) -> bool:
    try:
        with (path / LOCK).open("rb") as file:
            return not _lock(file.fileno(), shared=True)
    except OSError:
        return False


def sync_file(path: Path) -> None:
    """Waits until it is on the disk. Some file systems cannot say, which is no failure."""
    with path.open("r+b") as file:
        try:
            os.fsync(file.fileno())
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):
                raise


def replace_file(path: Path, content: bytes) -> None:
    """Readers see the old file or the new one, and never a part, also after a power cut."""
    draft = path.with_name(f".{path.name}.new")
    try:
        draft.write_bytes(content)
        sync_file(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


class RunFolder:
    """A new run folder, locked while it is written. Making it raises OSError.

    Writing never raises. The first error is kept in `failure`, and nothing is written after it. With
    `in_background`, a thread does the writing, so that a slow disk holds nobody up. It also syncs the files
    that grow, and of summaries that come close together it writes only the newest.
    """

    def __init__(self, path: Path, in_background: bool) -> None:
        self.path = path
        self.failure: OSError | None = None
        path.mkdir(parents=True, exist_ok=True)
        (path / "data").mkdir()
        (path / "logs").mkdir()
        self._lock = os.open(path / LOCK, os.O_CREAT | os.O_EXCL | os.O_RDWR, 0o644)
        _lock(self._lock, shared=False)
        self._jobs: deque[tuple[Callable[[], None], int]] = deque()
        self._summaries: deque[Callable[[], None]] = deque(maxlen=1)  # the newest, until it is written
        self._summarised_at = 0.0
        self._unsynced: dict[Path, float] = {}  # since when, the oldest first
        self._queued = 0
        self._written = 0
        self._wake = threading.Event()
        self._closing = False
        self._thread = threading.Thread(target=self._work, daemon=True) if in_background else None
        if self._thread:
            self._thread.start()

    @property
    def overloaded(self) -> bool:
        return self._queued - self._written > _MOST_QUEUED_BYTES

    def reserve(self, size: int) -> None:
        self.append(RESERVE, os.urandom(size))

    def append(self, name: str, data: bytes, unknown: int = 0) -> None:
        """Adds `unknown` NaNs, and then the data."""
        self._submit(partial(self._append, self.path / name, data, unknown), len(data))

    def overwrite(self, name: str, offset: int, data: bytes) -> None:
        """Changes bytes that were appended before."""
        self._submit(partial(self._overwrite, self.path / name, offset, data), len(data))

    def replace(self, name: str, content: bytes) -> None:
        self._submit(partial(replace_file, self.path / name, content), len(content))

    def summarise(self, write: Callable[[], None]) -> None:
        """`write` replaces the summary, once all that came before is written. It may raise OSError."""
        self._submit(write if self._thread is None else partial(self._summaries.append, write), 0)

    def in_turn(self, job: Callable[[], None]) -> None:
        """Does it once all that came before is written. It may raise OSError."""
        self._submit(job, 0)

    def drain(self) -> None:
        """Waits until all is written. Whatever comes afterwards is written at once."""
        self._closing = True
        self._wake.set()
        if self._thread:
            self._thread.join(_DRAIN_SECONDS)
            if self._thread.is_alive():
                self.failure = OSError(errno.ETIMEDOUT, f"the disk has not caught up in {_DRAIN_SECONDS:g} s")
            self._thread = None

    def close(self, summary: bytes) -> None:
        try:
            (self.path / RESERVE).unlink(missing_ok=True)
            replace_file(self.path / SUMMARY, summary)
        except OSError as error:
            self.failure = self.failure or error
        os.close(self._lock)
        with contextlib.suppress(OSError):
            (self.path / LOCK).unlink()

    def _submit(self, job: Callable[[], None], size: int) -> None:
        if self._thread is None:
            self._do(job)
        else:
            self._queued += size
            self._jobs.append((job, size))
            self._wake.set()

    def _do(self, job: Callable[[], None]) -> None:
        # After a torn row, one more would shift the columns of all that follow.
        if self.failure is None:
            try:
                job()
            except OSError as error:
                self.failure = error

    def _work(self) -> None:
        while self._jobs or self._summaries or not self._closing:
            self._wake.wait(0.0 if self._closing else 0.05)
            self._wake.clear()
            for _ in range(len(self._jobs)):
                job, size = self._jobs.popleft()
                self._do(job)
                self._written += size
            now = time.monotonic()
            if self._summaries and (self._closing or now - self._summarised_at > _SUMMARY_SECONDS):
                self._summarised_at = now
                self._do(self._summaries.pop())
            # One at a time, so that the rows of many agents do not wait for them all.
            if now - next(iter(self._unsynced.values()), now) > _SYNC_SECONDS:
                self._sync_oldest()
        while self._unsynced:
            self._sync_oldest()

    def _sync_oldest(self) -> None:
        path = next(iter(self._unsynced))
        del self._unsynced[path]
        with contextlib.suppress(OSError):
            sync_file(path)

    @staticmethod
    def _overwrite(path: Path, offset: int, data: bytes) -> None:
        with path.open("r+b") as file:
            file.seek(offset)
            file.write(data)

    def _append(self, path: Path, data: bytes, unknown: int) -> None:
        if data and path.name != RESERVE:
            self._unsynced.setdefault(path, time.monotonic())
        with path.open("ab") as file:
            for start in range(0, 8 * unknown, len(_NAN)):
                file.write(_NAN[: 8 * unknown - start])
            file.write(data)


def safe_name(name: str) -> str:
    """The words of a scenario's name, for a folder's."""
    return "-".join(re.findall(r"\w+", name[:48])) or "run"


def folder_for(out: Path | None, name: str) -> Path:
    """The folder that the user gave, or else a new one under runs/."""
    if out is not None:
        return at_home(out)
    stem = f"{safe_name(name)}-{time.strftime(TIME_IN_NAME)}"
    for number in count(1):
        path = Path("runs", stem if number == 1 else f"{stem}-{number}")
        with contextlib.suppress(FileExistsError):
            path.parent.mkdir(exist_ok=True)
            path.mkdir()
            return path
        if not path.parent.is_dir():
            break
    raise NotADirectoryError(errno.ENOTDIR, "it is not a folder", "runs")


def _lock(descriptor: int, shared: bool) -> bool:
    """The system lets the lock go when its process dies, however that happens. False if it is held."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except OSError:
        return False
    return True
