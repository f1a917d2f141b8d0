"""Run folders that follow one another inside one folder: their names, and which of them are kept."""

from __future__ import annotations

import contextlib
import os
import re
import time
from dataclasses import dataclass
from pathlib import Path

from ...errors import Refused, argument
from .. import layout
from ..folder import TIME_IN_NAME, at_home, is_being_written, require_unused, safe_name

MARK = ".rotated"  # holds its folder's name, so that a copy or a renamed folder is never taken for ours
_OUR_FILES = (
    layout.DESCRIPTION,
    layout.SUMMARY,
    layout.SCENARIO,
    layout.MATRICES,
    layout.EVENTS,
    layout.REPORT,
    layout.SMOOTHED,
    layout.LOCK,
    layout.RESERVE,
)
_OUR_FOLDERS = {"data": "*.f64", "logs": "*.log", layout.CODE: "*.py"}
_PROBE = ".room"


@dataclass(frozen=True)
class Retention:
    """How a run is cut into folders, and how many of them are kept. By default it is one folder."""

    rotate_steps: int | None = None
    keep: int | None = None
    unattended: bool = False

    @property
    def is_series(self) -> bool:
        """Whether the run folders go inside the folder that the user gave."""
        return self.unattended or self.rotate_steps is not None

    def require_usable(self, out: Path | None) -> None:
        if not self.unattended:
            require_unused(out)
        elif out is not None and os.path.exists(at_home(out)) and not os.path.isdir(at_home(out)):
            raise Refused(f"{out} is a file. Give {argument('out')} a folder.")


class FolderSeries:
    """The run folders of one scenario inside `parent`, numbered in the order in which they began."""

    def __init__(self, parent: Path, name: str) -> None:
        self.parent = parent
        self._name = safe_name(name)
        self._pattern = re.compile(rf"{re.escape(self._name)}-(\d{{6,}})-\d{{8}}-\d{{6}}")
        self._number = 0

    def new_folder(self) -> Path:
        """Raises OSError."""
        self.parent.mkdir(parents=True, exist_ok=True)
        self._number = 1 + max([self._number, *(number for number, _ in self._numbered())])
        path = self.parent / f"{self._name}-{self._number:06}-{time.strftime(TIME_IN_NAME)}"
        path.mkdir()
        try:
            (path / MARK).write_bytes(os.fsencode(path.name))
        except OSError:
            remove_folder(path)
            raise
        return path

    def folders(self) -> list[Path]:
        """Those that are surely ours, oldest first."""
        return [path for _, path in sorted(self._numbered()) if _is_marked(path)]

    def has_room(self, size: int) -> bool:
        """Tried by writing, since quotas do not show in the free space."""
        probe = self.parent / _PROBE
        try:
            self.parent.mkdir(parents=True, exist_ok=True)
            probe.write_bytes(os.urandom(size))
        except OSError:
            return False
        finally:
            with contextlib.suppress(OSError):
                probe.unlink()
        return True

    def prune(self, keep: int) -> None:
        """Keeps the newest folders that hold data. A collector that heard nothing pushes none out."""
        kept = 0
        for path in reversed(self.folders()):
            if _has_data(path) and kept < keep:
                kept += 1
            elif kept and not is_being_written(path):
                remove_folder(path)

    def _numbered(self) -> list[tuple[int, Path]]:
        try:
            paths = list(self.parent.iterdir())
        except OSError:
            return []
        return [(int(found[1]), path) for path in paths if (found := self._pattern.fullmatch(path.name))]


def remove_folder(path: Path) -> None:
    """Removes only the files that hopsight writes. Whatever a user has put there stays."""
    with contextlib.suppress(OSError):
        for name in _OUR_FILES:
            (path / name).unlink(missing_ok=True)
            (path / f".{name}.new").unlink(missing_ok=True)
        for name, pattern in _OUR_FOLDERS.items():
            if not (path / name).is_symlink():
                for file in list((path / name).glob(pattern)):
                    file.unlink()
                with contextlib.suppress(OSError):
                    (path / name).rmdir()
        (path / MARK).unlink(missing_ok=True)
        path.rmdir()


def _is_marked(path: Path) -> bool:
    try:
        return not path.is_symlink() and (path / MARK).read_bytes() == os.fsencode(path.name)
    except OSError:
        return False


def _has_data(path: Path) -> bool:
    try:
        return any(file.stat().st_size for file in (path / "data").iterdir())
    except OSError:
        return False
