"""Finds the run folders inside a folder, and puts them in the order in which they began."""

from __future__ import annotations

import os
import re
from pathlib import Path

from .layout import DESCRIPTION

# NAME-NUMBER-DATE-TIME in a series. A folder of its own under runs/ has no number, and may have a suffix.
_NUMBERED = re.compile(r"(?P<name>.+)-(?P<number>\d{6,})-(?P<time>\d{8}-\d{6})")
_TIMED = re.compile(r".+-(?P<time>\d{8}-\d{6})(?:-(?P<number>\d+))?")


def newest_runs(folder: Path, count: int = 1) -> list[Path]:
    """The newest run folder, and those before it in its series, newest first.

    A series goes by its numbers, since a clock may be set back and a copy changes the times of files.
    """
    if (folder / DESCRIPTION).is_file():
        return [folder]
    for series in _series_in(folder):
        runs = []
        for name in series:
            if (folder / name / DESCRIPTION).is_file():
                runs.append(folder / name)
            if len(runs) == count:
                break
        if runs:
            return runs
        # With rotation, a folder under runs/ holds a series in its turn.
        if _TIMED.fullmatch(series[0]) and (runs := newest_runs(folder / series[0], count)):
            return runs
    return []


def _series_in(folder: Path) -> list[list[str]]:
    """The names in each, newest first. A folder with no number is a series of one."""
    try:
        names = [entry.name for entry in os.scandir(folder) if entry.is_dir()]
    except OSError:
        return []
    numbered: dict[str, list[tuple[int, str]]] = {}
    series = []
    for name in names:
        if found := _NUMBERED.fullmatch(name):
            numbered.setdefault(found["name"], []).append((int(found["number"]), name))
        else:
            series.append([name])
    series += [[name for _, name in sorted(members, reverse=True)] for members in numbered.values()]
    return sorted(series, key=lambda members: _began(folder / members[0]), reverse=True)


def _began(path: Path) -> tuple[str, int, float]:
    """By the time in its name. One that the user has named comes before those, and goes by its file."""
    if found := _TIMED.fullmatch(path.name):
        return found["time"], int(found["number"] or 0), 0.0
    try:
        return "", 0, (path / DESCRIPTION).stat().st_mtime
    except OSError:
        return "", 0, 0.0
