"""A stored run, as arrays."""

from __future__ import annotations

import json
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import Refused
from ..util.arrays import Array
from ..util.extras import require
from ..util.reserved_names import PLANT
from ..util.serialization import from_plain
from . import layout
from .data_files import DataFiles
from .export import export_run, table_columns, table_rows
from .folder import is_being_written, replace_file
from .requirements import explain
from .summary import ABANDONED, add_measurements, as_json, new_statistics, outline


class Run:
    """Row k of every array is step k, and what is unknown is NaN. Each is read when it is first used.

    `summary` is the content of summary.json, and `agents` and `states` are the names in order.
    """

    def __init__(self, stored: DataFiles, summary: dict[str, Any]) -> None:
        self._stored, self.summary = stored, summary
        self.folder = stored.folder
        self.status: str = summary["status"]
        self.steps: int = summary["steps"]
        self.agents, self.states = list(stored.description.agents), list(stored.description.states)

    def __repr__(self) -> str:
        return f"<Run {self.folder}: {self.status}, {self.steps:,} steps, {len(self.agents)} agents>"

    @property
    def time(self) -> Array:
        """Seconds from the start."""
        return np.arange(self.steps, dtype=float) * self._stored.description.period

    @cached_property
    def estimates(self) -> Array:
        """(agents, steps, states)"""
        return self._of_all_agents("estimate")

    @cached_property
    def std(self) -> Array | None:
        """The standard deviations of the estimates' errors. Only `relay-kalman` has them."""
        return self._of_all_agents("std") if self._stored.description.has_deviations else None

    @cached_property
    def truth(self) -> Array:
        """(steps, states)"""
        return self._stored.part(PLANT, "truth", 0, self.steps)

    @cached_property
    def inputs(self) -> Array:
        """(steps, inputs), as they were really applied."""
        return self._stored.part(PLANT, "inputs", 0, self.steps)

    @cached_property
    def readings(self) -> dict[str, Array]:
        """For each agent, (steps, its outputs)."""
        stored = self._stored
        return {name: stored.part(stored.holder(name), f"y_{name}", 0, self.steps) for name in self.agents}

    @cached_property
    def events(self) -> list[dict[str, Any]]:
        """What the processes noticed, each with its `process`, `step`, `level` and `text`."""
        path = self.folder / layout.EVENTS
        lines = path.read_bytes().split(b"\n")[:-1] if path.exists() else []
        return [json.loads(line) for line in lines]

    @property
    def unmet(self) -> list[str]:
        """A sentence for each of the scenario's requirements that the run does not meet."""
        return [explain(verdict) for verdict in self.summary["requirements"] if not verdict["met"]]

    def to_frame(self) -> Any:
        """A pandas frame with a row per step, and the columns of an exported CSV file."""
        pandas = require("pandas", "pandas", "A data frame")
        frame = pandas.DataFrame(table_rows(self._stored, 0, self.steps), columns=table_columns(self._stored))
        return frame.iloc[:, 1:].rename_axis("step")

    def export(self, file: str | PathLike[str]) -> None:
        """Writes .npz, .csv or .mat, by the ending of `file`."""
        export_run(self._stored, self.steps, Path(file))

    def _of_all_agents(self, part: str) -> Array:
        result = np.empty((len(self.agents), self.steps, len(self.states)))
        for index, name in enumerate(self.agents):
            result[index] = self._stored.part(name, part, 0, self.steps)
        return result


def open_run(folder: str | PathLike[str]) -> Run:
    """Opens a run folder, also one that is still being written or was cut short."""
    path = Path(folder).expanduser()
    alive = is_being_written(path)
    stored, summary = _read(path)
    if summary["status"] == "running" or summary["reason"] == ABANDONED:
        summary["steps"] = stored.steps()
        add_measurements(summary, stored)
        if not alive:
            summary |= {"status": "failed", "reason": ABANDONED}
    return Run(stored, summary)


def storage_of(run: Run) -> DataFiles:
    """For our own programs, which read a long run a stretch at a time. It is no part of the public API."""
    return run._stored


def mark_abandoned(folder: Path) -> None:
    """For whoever outlives a killed launcher, so that summary.json does not go on saying `running`."""
    stored, summary = _read(folder)
    if summary["status"] == "running":
        summary |= {"status": "failed", "reason": ABANDONED, "steps": stored.steps()}
        replace_file(folder / layout.SUMMARY, as_json(summary))


def _read(path: Path) -> tuple[DataFiles, dict[str, Any]]:
    if not (path / layout.DESCRIPTION).is_file():
        inside = sorted(path.glob(f"*/{layout.DESCRIPTION}"), key=lambda file: file.stat().st_mtime)
        hint = (
            f"The newest run inside it is {inside[-1].parent}."
            if inside
            else "Give the folder that a run wrote."
        )
        raise Refused(f"{path} is not a run folder: it has no {layout.DESCRIPTION}. {hint}")
    try:
        content = json.loads((path / layout.DESCRIPTION).read_bytes())
        written = path / layout.SUMMARY
        summary = json.loads(written.read_bytes()) if written.exists() else {}
        version = max(content.pop("format"), summary.get("format", 0))
        if version > layout.FORMAT:
            raise Refused(
                f"{path} is of format {version}, and this hopsight reads {layout.FORMAT}. Upgrade hopsight."
            )
        description = from_plain(layout.Description, content)
        return DataFiles(path.absolute(), description), outline(
            description, new_statistics(description)
        ) | summary
    except Refused:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise Refused(f"{path}: its JSON files cannot be read ({error}). Restore them from a copy.") from None
