"""What the user is told about the recordings: how each was read, and what is doubtful in it."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...errors import Suspicion, listing
from ...models.sensor import Sensor
from ...recordings.recording import Recording
from ...recordings.truth import TruthTable
from ...util.arrays import Array
from ..document import Document, Key, dotted
from .alignment import is_shared, shown_time
from .replays import ReplayReader
from .truth import TruthReader

Report = dict[str, Any]

_FEWEST_INTERVALS = 5  # that show a sensor to be slow


def replay_report(
    replay: ReplayReader, readings: Array, every: dict[str, int | None], steps: int | None
) -> Report:
    """The gaps are counted from its first row to the end of the run."""
    report = _report(replay.key, replay.recording, replay.zero, replay.wanted.period, len(readings))
    gaps = {}
    for agent, values in replay.columns_of(readings[report["first_step"] : steps]).items():
        planned = values[:: every[agent]].size
        gaps[agent] = max(0.0, 1 - int(np.count_nonzero(np.isfinite(values))) / max(1, planned))
    origin = "shared" if is_shared(replay) else "own"
    return report | {"file": replay.file, "origin": origin, "gaps": gaps}


def truth_report(reader: TruthReader, truth: Array, states: tuple[str, ...], period: float) -> Report:
    report = _report(reader.key, reader.table, reader.zero, period, len(truth))
    shares = np.isnan(truth).mean(axis=0).tolist()
    gaps = {state: share for state, share in zip(states, shares, strict=True) if share < 1}
    return report | {"file": reader.file, "origin": reader.origin, "gaps": gaps}


def warn_of_no_input(document: Document, replays: list[ReplayReader]) -> None:
    """For a plant with an input that neither a recording nor plant.input gives."""
    recordings = [replay.recording for replay in replays if replay.recording]
    if not recordings:
        return
    first = recordings[0]
    where = "" if replays[0].key[0] == "plant" else " in a recording under plant.source"
    document.warn(
        ("plant", "B"),
        Suspicion.of(
            "plant.B",
            f"the plant has an input, but none is read from {first.table.name}, "
            "so it is taken to stay at u0, "
            f"which is 0 by default. {first.header.describe_unused()} Name the input{where} with "
            "'rename: {COLUMN: input_1}', or give plant.input.",
        ),
    )


def warn_of_stray_truth(document: Document, replay: ReplayReader) -> None:
    unused = replay.recording.header.unused() if replay.recording else []
    if stray := [title for title in unused if title.lower().startswith(("true_", "true ", "truth"))]:
        document.warn(
            replay.key,
            Suspicion.of(
                "rename",
                f"the column {listing(stray)} is not used as a truth, since the states are "
                f"{listing(replay.wanted.states)}. Say which it is with 'rename: {{COLUMN: true_STATE}}'.",
            ),
        )


def warn_of_doubtful_readings(document: Document, agent: str, sensor: Sensor, values: Array) -> None:
    for row, output in sensor.nonlinear.items():
        if doubt := output.doubt_about(values[:, row]):
            document.warn(("agents", agent, output.kind), doubt)


def check_planned_steps(document: Document, agent: str, values: Array, every: int | None) -> None:
    """Compares the steps in which a recorded sensor reads with those that `every` plans."""
    key = ("agents", agent, "every")
    finite = np.isfinite(values)
    if every is None and np.count_nonzero(finite) > 0.7 * values.size > 10:
        return
    steps = np.flatnonzero(finite.any(axis=1))
    intervals = np.diff(steps)
    usual = int(np.median(intervals)) if len(intervals) else 1
    if every is None:
        if usual > 1 and len(intervals) >= _FEWEST_INTERVALS and not (intervals % usual).any():
            document.warn(key, f"it was recorded only every {usual} steps. Say so with 'every: {usual}'.")
        return
    planned = f"the steps 0, {every}, {2 * every}…"
    off_plan = steps % every != 0
    # A source that has a value in step after step is thinned out, and a slow one keeps its own phase.
    left_out = off_plan & np.isin(steps - 1, steps)
    if left_out.any():
        document.warn(
            key,
            f"{left_out.sum():,} of its {len(steps):,} recorded readings are left out, first in step "
            f"{steps[left_out][0]}, since it reads in {planned} To use them all, take this key out.",
        )
    elif off_plan.any():
        problem = (
            f"{off_plan.sum():,} of its {len(steps):,} recorded readings are off {planned}, first in step "
            f"{steps[off_plan][0]}. Each is used in the step in which it was taken, but the limit assumes "
            "the planned steps."
        )
        if len(intervals) and abs(usual - every) > 0.1 * every:
            problem += f" They are {usual} steps apart: set 'every: {usual}'."
        document.warn(key, problem)


def _report(key: Key, log: Recording | TruthTable | None, zero: float, period: float, steps: int) -> Report:
    if log is None:
        span = {"rows": steps, "first_step": 0, "last_step": steps - 1, "seconds": (steps - 1) * period}
        return {"key": dotted(key), "columns": {}, "unused": [], "start": None} | span
    row_times = log.row_times
    row_steps = row_times.steps(zero, period)
    table = log.table
    how: Report = {"read_as": table.notes} if table.notes else {}
    if table.parts:
        starts = np.flatnonzero(np.diff(table.parts.of_row, prepend=-1))
        how["parts"] = [table.parts.names[part] for part in table.parts.of_row[starts]]
    return how | {
        "key": dotted(key),
        "columns": log.header.uses(),
        "unused": log.header.unused(),
        "start": shown_time(row_times, row_times.start) if row_times.kind == "calendar" else None,
        "rows": len(row_steps),
        "first_step": int(row_steps.min()),
        "last_step": int(row_steps.max()),
        "seconds": float(row_times.seconds.max()),
    }
