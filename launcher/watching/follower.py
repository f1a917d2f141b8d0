"""Follows a run through its folders, at a cost that does not grow with its steps."""

from __future__ import annotations

import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from hopsight.errors import Refused
from hopsight.records import layout
from hopsight.records.data_files import DataFiles, StoredRows
from hopsight.records.folder import at_home
from hopsight.records.layout import Description
from hopsight.records.reader import glance, read_description, written_summary
from hopsight.records.run_state import NEVER_SEEN
from hopsight.records.series import newest_runs
from hopsight.records.summary import Summary, entry_of

from .earlier_releases import add_standing

_MOST_FOLDERS = 8  # in which earlier rows and events are looked for
_FIRST_ROWS_SECONDS = 3.0  # until every process has reached a new folder


@dataclass(frozen=True)
class Snapshot:
    """A run as its folders show it at `time`. Times are in Unix seconds.

    `folders` are the newest ones, newest first. `grown` is when the newest last took rows, and
    `summarised` when its summary was last written. With `is_series`, the user named the folder around them.
    """

    time: float
    folders: list[DataFiles]
    summary: Summary
    steps: range
    grown: float
    summarised: float
    is_series: bool
    is_unattended: bool
    damage: list[str]

    @property
    def folder(self) -> Path:
        return self.folders[0].folder

    @property
    def description(self) -> Description:
        return self.folders[0].description

    @property
    def step(self) -> int | None:
        """The newest that is stored."""
        return self.steps[-1] if self.steps else None

    @property
    def age(self) -> float:
        return max(self.time - self.grown, 0.0)

    def end_of(self, process: str) -> int:
        """The step after its newest row."""
        for stored in self._unbroken:
            if count := stored.row_count(process):
                return min(stored.description.first_step + count, self.steps.stop)
        return self.steps.start

    def rows(self, process: str, steps: range) -> StoredRows:
        """Across the folders. What is not stored is NaN."""
        description = self.description
        columns = description.columns[process].items()
        rows = {part: np.full((len(steps), place.stop - place.start), np.nan) for part, place in columns}
        stop = steps.stop
        for stored in self._unbroken:
            held = range(max(steps.start, stored.description.first_step), stop)
            if held:
                with suppress(FileNotFoundError):  # it has just been rotated away
                    for part, values in stored.rows(process, held).items():
                        rows[part][held.start - steps.start : stop - steps.start] = values
                stop = held.start
        return rows

    @property
    def first_step(self) -> int:
        """The earliest that `rows` can give."""
        return self._unbroken[-1].description.first_step

    @cached_property
    def _unbroken(self) -> list[DataFiles]:
        """The newest folder, and those before it with the same columns and the same numbering of steps."""
        folders = self.folders[:1]
        for earlier in self.folders[1:]:
            ours, theirs = folders[-1].description, earlier.description
            if theirs.first_step >= ours.first_step or theirs.states != ours.states:
                break
            if theirs.columns != ours.columns:
                break
            folders.append(earlier)
        return folders


class Follower:
    """`path` is a run folder, or holds run folders. It only reads."""

    def __init__(self, path: Path) -> None:
        self.path = at_home(path)
        self._known: dict[tuple[Path, int], DataFiles] = {}  # by when the description was written

    @contextmanager
    def refusing(self) -> Iterator[None]:
        """Around `look` and the use of its snapshot. It refuses files that make no sense."""
        try:
            yield
        except Refused:
            raise
        except OSError as error:
            raise Refused(f"Cannot read {error.filename or self.path}: {error.strerror}.") from None
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise Refused(
                f"The newest run in {self.path} is damaged. Its {layout.SUMMARY} or its {layout.DESCRIPTION} "
                f"cannot be understood ({error!r:.80}). Restore them from a copy."
            ) from None

    def look(self) -> Snapshot:
        """Raises Refused if there is no run."""
        folders = self._open(newest_runs(self.path, _MOST_FOLDERS))
        now = time.time()
        newest, summary = glance(folders[0].folder, folders[0])
        steps = newest.first_steps(summary["steps"])
        began = _changed(newest.folder / layout.DESCRIPTION)
        summarised = _changed(newest.folder / layout.SUMMARY)
        is_new = now - began < _FIRST_ROWS_SECONDS and not (summarised and _is_filled(summary))
        if is_new and (before := _last_summary(folders)) is not None:
            summary = before | {"status": "running", "requirements": []}
            if not steps:
                folders = folders[1:]
                steps = folders[0].first_steps(folders[0].step_count())
        if summary["plant"]["last_heard_time"] is None and steps:
            add_standing(summary, folders)
        files = [newest.folder / layout.data_file(process) for process in newest.description.widths]
        return Snapshot(
            time=now,
            folders=folders,
            summary=summary,
            steps=steps,
            grown=max(map(_changed, files)) or began,
            summarised=summarised or began,
            is_series=newest.folder != self.path.absolute(),
            is_unattended=_is_unattended(newest.folder),
            damage=_damage(newest, summary),
        )

    def _open(self, paths: list[Path]) -> list[DataFiles]:
        if not paths:
            raise Refused(self._why_no_run())
        known = {}
        for path in paths:
            key = path, int(1e6 * _changed(path / layout.DESCRIPTION))
            try:
                known[key] = self._known.get(key) or read_description(path)
            except Refused:
                if not known:
                    raise
                break
        self._known = known
        return list(known.values())

    def _why_no_run(self) -> str:
        remedy = "Give a run folder, or the --out of a collector."
        if not self.path.exists():
            return f"{self.path} does not exist. {remedy}"
        if not self.path.is_dir():
            return f"{self.path} is a file. {remedy}"
        if not any(self.path.iterdir()):
            return f"{self.path} is empty: no run has begun in it. {remedy}"
        return f"{self.path} holds no run: there is no {layout.DESCRIPTION} in it or in its folders. {remedy}"


def _last_summary(folders: list[DataFiles]) -> Summary | None:
    """That of the folders before a new one, if the same collector went on from those."""
    for earlier in folders[1:]:
        if earlier.description.widths != folders[0].description.widths:
            return None
        if (earlier.folder / layout.SUMMARY).exists():
            summary = glance(earlier.folder, earlier)[1]
            return summary if summary["status"] in ("running", "completed") else None
    return None


def _is_filled(summary: Summary) -> bool:
    return all(entry["state"] != NEVER_SEEN for entry in (summary["plant"], *summary["agents"].values()))


def _changed(file: Path) -> float:
    """0 if there is no such file."""
    try:
        return file.stat().st_mtime
    except FileNotFoundError:
        return 0.0


def _is_unattended(folder: Path) -> bool:
    with suppress(FileNotFoundError):
        scenario = (folder / layout.SCENARIO).read_bytes()
        return re.search(rb"^run:.*?\bunattended: true", scenario, re.MULTILINE | re.DOTALL) is not None
    return False


def _damage(stored: DataFiles, summary: Summary) -> list[str]:
    """What shows without reading the rows."""
    if summary["status"] == "running":
        return []
    if (stored.folder / layout.SUMMARY).exists() and written_summary(stored.folder) is None:
        return [layout.SUMMARY]
    return [
        layout.data_file(process)
        for process in stored.description.widths
        if stored.row_count(process) < (entry_of(summary, process)["rows"] or 0)
    ]
