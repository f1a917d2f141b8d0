"""Opening a run folder, however its run ended."""

from __future__ import annotations

import contextlib
import json
import warnings
from os import PathLike
from pathlib import Path
from typing import Any

from ..errors import Refused
from ..util.serialization import from_plain
from ..util.version import NEWEST_FORMAT
from . import layout
from .damage import find_damage
from .data_files import DataFiles
from .folder import at_home, is_being_written, replace_file
from .judging.gaps import GapCount
from .run import Run
from .series import newest_runs
from .summary import (
    ABANDONED,
    Summary,
    add_measurements,
    add_state,
    as_json,
    new_statistics,
    no_totals,
    outline,
)

_STATUSES = ("running", "completed", "interrupted", "failed")
_SUMMARY_LOST = (
    f"{layout.SUMMARY} is damaged. The errors and innovations are worked out again from the data, but how "
    "the run ended, its warnings and its counts of bytes and messages are not known."
)


def open_run(folder: str | PathLike[str]) -> Run:
    """Opens a run folder, also one that is still being written or was cut short.

    If a file in it is damaged, what is intact is opened, and a warning says what is not.

    Parameters
    ----------
    folder : str or path
        The folder that `run`, `simulate` or `collect` wrote. With rotation, it is one of those inside `out`.

    Returns
    -------
    Run
        The steps that are stored so far. Open the folder again to see later ones.

    Raises
    ------
    Refused
        If the folder holds no run, or one of a newer format.

    Examples
    --------
    >>> _ = hopsight.simulate("line3", out="stored")
    >>> run = hopsight.open_run("stored")
    >>> run.status, run.steps
    ('completed', 500)
    """
    run = read_run(Path(folder))
    for text in run.damage:
        warnings.warn(f"{run.folder}: {text}", stacklevel=2)
    return run


def read_run(folder: Path) -> Run:
    """As `open_run`, but the caller tells the user of `damage`."""
    path = at_home(folder)
    alive = is_being_written(path)
    stored = read_description(path)
    written = _read_summary(stored)
    summary = _completed(stored, written or {})
    finished = summary["status"] != "running" and summary["reason"] != ABANDONED
    if not finished:
        summary["steps"] = stored.step_count()
        add_measurements(summary, stored)
        if not alive:
            summary |= _ending(stored, summary, is_lost=written is None)
    elif written and "truth_steps" not in written:
        _add_newer_figures(stored, summary, written)
    if summary["plant"]["state"] is None:
        add_state(summary, stored)
        GapCount(stored).write_into(summary)
    damage = find_damage(stored, summary, finished)
    if written is None:
        damage.insert(0, _SUMMARY_LOST)
    return Run(stored, summary, damage)


def mark_abandoned(folder: Path) -> None:
    """For whoever outlives a killed launcher, so that summary.json does not go on saying `running`.

    `folder` is a run folder, or holds those of a run with rotation.
    """
    inside = [file.parent for file in folder.glob(f"*/{layout.DESCRIPTION}")]
    for path in inside or [folder]:
        stored = read_description(path)
        summary = _completed(stored, _read_summary(stored) or {})
        if summary["status"] == "running":
            summary |= {"status": "failed", "reason": ABANDONED, "steps": stored.step_count()}
            (path / layout.RESERVE).unlink(missing_ok=True)
            replace_file(path / layout.SUMMARY, as_json(summary))


def mark_if_abandoned(folder: Path) -> None:
    """A writer that was killed leaves its lock file behind."""
    with contextlib.suppress(Refused, OSError):
        if (folder / layout.LOCK).exists() and not is_being_written(folder):
            mark_abandoned(folder)
            (folder / layout.LOCK).unlink()


def glance(folder: Path, stored: DataFiles | None = None) -> tuple[DataFiles, Summary]:
    """The summary with its state, at a cost that does not grow with the steps. Errors are not measured.

    `stored` is from an earlier glance at that folder, and spares reading its description again.
    """
    if stored is None or not stored.step_count():  # until its first rows, a folder's first step may change
        stored = read_description(folder)
    alive = is_being_written(folder)
    written = _read_summary(stored)
    summary = _completed(stored, written or {})
    if summary["status"] == "running":
        summary["steps"] = stored.step_count()
        if not alive:
            summary |= _ending(stored, summary, is_lost=written is None)
    add_state(summary, stored)
    return stored, summary


def written_summary(folder: Path) -> Summary | None:
    """summary.json as it stands, with no figure worked out anew. None if there is none that is intact."""
    try:
        return _read_summary(read_description(folder)) or None
    except Refused:
        return None


def read_description(path: Path) -> DataFiles:
    if not (path / layout.DESCRIPTION).is_file():
        inside = newest_runs(path)
        hint = f"The newest run inside it is {inside[0]}." if inside else "Give the folder that a run wrote."
        raise Refused(f"{path} is not a run folder: it has no {layout.DESCRIPTION}. {hint}")
    try:
        content = json.loads((path / layout.DESCRIPTION).read_bytes())
        _require_known(path, content.pop("format"))
        return DataFiles(path.absolute(), from_plain(layout.Description, content))
    except Refused:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise Refused(
            f"{path}: its {layout.DESCRIPTION} cannot be read ({error}). Restore it from a copy."
        ) from None


def _read_summary(stored: DataFiles) -> Summary | None:
    """Empty if none has been written yet, and None if it is damaged."""
    try:
        summary = json.loads((stored.folder / layout.SUMMARY).read_bytes())
    except FileNotFoundError:
        return {}
    except (OSError, ValueError):
        return None
    if not isinstance(summary, dict) or not isinstance(summary.get("format"), int):
        return None
    _require_known(stored.folder, summary["format"])
    agents = summary.get("agents")
    is_whole = (
        summary.get("status") in _STATUSES
        and isinstance(summary.get("steps"), int)
        and isinstance(summary.get("plant"), dict)
        and isinstance(agents, dict)
        and all(isinstance(agents.get(name), dict) for name in stored.description.agents)
    )
    return summary if is_whole else None


def _require_known(path: Path, version: int) -> None:
    if version > NEWEST_FORMAT:
        raise Refused(
            f"{path} is of format {version}, and this hopsight reads up to {NEWEST_FORMAT}. Upgrade hopsight."
        )


def _completed(stored: DataFiles, written: Summary) -> Summary:
    """With every key, also those that the release which wrote it did not have."""
    description = stored.description
    blank = outline(description, new_statistics(description), no_totals(description))
    if not written:
        return blank
    agents = {name: entry | written["agents"][name] for name, entry in blank["agents"].items()}
    return blank | written | {"plant": blank["plant"] | written["plant"], "agents": agents}


def _add_newer_figures(stored: DataFiles, summary: Summary, written: Summary) -> None:
    """Measures what the first release did not, and leaves what it wrote as it is."""
    measured: Summary = _completed(stored, written) | {"warnings": []}
    add_measurements(measured, stored)
    summary["truth_steps"] = measured["truth_steps"]
    for name, entry in measured["agents"].items():
        summary["agents"][name] = entry | written["agents"][name] | {"health": None}


def _ending(stored: DataFiles, summary: Summary, is_lost: bool) -> dict[str, Any]:
    """Of a run whose summary does not say how it ended."""
    if not is_lost:
        return {"status": "failed", "reason": ABANDONED}
    if stored.first_steps(summary["steps"]).stop == stored.description.steps:
        return {"status": "completed"}
    return {"status": "interrupted"}
