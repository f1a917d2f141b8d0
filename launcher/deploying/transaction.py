"""Replaces and removes several files of a folder: all of them, or none.

The new files are written aside. A journal then lists the files, and the old ones are linked aside, before
any is touched. So whatever ends the work half-way, `recover` can put the old ones back.
"""

from __future__ import annotations

import contextlib
import json
import os
import shutil
from collections.abc import Collection
from pathlib import Path

from hopsight.records.folder import sync_file
from hopsight.util.interrupts import Interrupts


class Transaction:
    """Write the new files under `staged`, as they are to lie under `root`, and `commit`. Raises OSError."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._work = root / ".hopsight-update"
        self._kept = self._work / "old"
        self._journal = self._work / "journal.json"
        self.staged = self._work / "new"

    def commit(self, removed: Collection[Path]) -> None:
        """`removed` are relative to the root."""
        written = [file.relative_to(self.staged) for file in self.staged.rglob("*") if file.is_file()]
        touched = [*written, *removed]
        for path in written:
            sync_file(self.staged / path)
        for path in touched:
            if (self._root / path).exists():
                _keep(self._root / path, self._kept / path)
        draft = self._journal.with_suffix(".new")
        draft.write_text(json.dumps([path.as_posix() for path in touched]), encoding="utf-8")
        sync_file(draft)
        with Interrupts() as interrupts:
            draft.replace(self._journal)
            for path in written:
                (self._root / path).parent.mkdir(exist_ok=True)
                (self.staged / path).replace(self._root / path)
            for path in removed:
                self._remove(path)
            if interrupts.count:
                raise KeyboardInterrupt
            self._journal.unlink()

    def recover(self) -> bool:
        """Undoes a commit that did not finish, and clears up. Says whether there was one."""
        is_unfinished = self._journal.is_file()
        if is_unfinished:
            for path in map(Path, json.loads(self._journal.read_bytes())):
                if (self._kept / path).exists():
                    # By a second link, so that a recovery which is itself cut short can be repeated.
                    _keep(self._kept / path, draft := self._work / "restored")
                    (self._root / path).parent.mkdir(exist_ok=True)
                    draft.replace(self._root / path)
                else:
                    self._remove(path)
            self._journal.unlink()
        shutil.rmtree(self._work, ignore_errors=True)
        return is_unfinished

    def _remove(self, path: Path) -> None:
        (self._root / path).unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            (self._root / path).parent.rmdir()


def _keep(file: Path, aside: Path) -> None:
    aside.parent.mkdir(parents=True, exist_ok=True)
    aside.unlink(missing_ok=True)
    try:
        os.link(file, aside)
    except OSError:  # FAT has no links
        shutil.copy2(file, aside)
