"""A run's smoothed estimates: as a file for the user, and in its folder for the report."""

from __future__ import annotations

import csv
import io
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import Refused
from ..util.arrays import Array
from .data_files import DataFiles
from .export import replacing, times_of
from .folder import replace_file
from .layout import MATRICES, SMOOTHED

_ENDINGS = (".npz", ".csv", ".mat")


def keep_smoothed(stored: DataFiles, smoothed: Array, std: Array) -> None:
    content = io.BytesIO()
    np.save(content, np.stack([smoothed, std]))
    replace_file(stored.folder / SMOOTHED, content.getvalue())


def kept_smoothed(stored: DataFiles, steps: range) -> tuple[Array, Array] | None:
    """The estimates and their std, with NaN beyond the steps that were smoothed. None if there are none."""
    try:
        kept = np.lib.format.open_memmap(stored.folder / SMOOTHED, "r")
    except (OSError, ValueError, EOFError):
        return None
    n = len(stored.description.states)
    if kept.dtype != float or kept.shape[::2] != (2, n) or kept.ndim != 3:
        return None
    both = np.full((2, len(steps), n), np.nan)
    first = steps.start - stored.description.first_step
    known = kept[:, first : first + len(steps)]
    both[:, : known.shape[1]] = known
    return both[0], both[1]


def require_ending(file: Path) -> None:
    if file.suffix.lower() not in _ENDINGS:
        raise Refused(f"{file}: the ending says which format to write. Give .npz, .csv or .mat.")


def export_smoothed(stored: DataFiles, smoothed: Array, std: Array, file: Path) -> None:
    require_ending(file)
    states = stored.description.states
    steps = stored.first_steps(len(smoothed))
    time = np.array(steps, float) * stored.description.period
    content: dict[str, Any] = {"time": time, "smoothed": smoothed, "std": std, "states": np.array(states)}
    if file.resolve() == (stored.folder / MATRICES).resolve():
        raise Refused(f"{file} belongs to the run's scenario. Give another name.")
    with replacing(file) as draft:
        if file.suffix.lower() == ".csv":
            titles = ["time", *(f"{part}_{state}" for part in ("smoothed", "std") for state in states)]
            _csv(draft, titles, np.column_stack([times_of(stored.description, steps), smoothed, std]))
            return
        with draft.open("wb") as binary:
            if file.suffix.lower() == ".npz":
                np.savez(binary, **content)
            else:
                from scipy.io import savemat

                savemat(binary, content | {"time": time[:, None], "states": np.array(states, object)})


def _csv(file: Path, titles: list[str], rows: Array) -> None:
    with file.open("w", newline="", encoding="utf-8" if "".join(titles).isascii() else "utf-8-sig") as text:
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(titles)
        writer.writerows(row.tolist() for row in rows)
