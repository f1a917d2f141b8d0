"""`plant.truth`: the true state from elsewhere than the source of the readings."""

from __future__ import annotations

from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np

from ...files.matrices.literal import is_literal
from ...models.model import Model
from ...recordings.log_opening import LogKeys, LogSource
from ...recordings.parts import LogFiles
from ...recordings.truth import TruthTable
from ...util.arrays import Array
from ...util.capacity import MAX_NUMBERS
from ...util.secrets import looked_up, variables_in
from .. import schema
from ..dataframes import column_titles, frame_table
from ..declared_schema import SourceSection, TruthSection
from ..document import Key
from ..matrices import Matrices
from .alignment import shown_span, shown_time
from .log_files import as_stored, log_files
from .replays import ReplayReader, log_keys, series


class TruthReader:
    """Reads the key `truth` of `section` when it is made. `sample` puts it on the steps of the run."""

    def __init__(
        self, matrices: Matrices, key: Key, section: schema.PlantSection | SourceSection, model: Model
    ) -> None:
        self.key = key
        self.table: TruthTable | None = None  # None for a plain matrix, which has a row per step
        self.file: str | None = None
        self.zero = 0.0
        self._matrices = matrices
        self._document = document = matrices.document
        self._model = model
        self._value = value = section.truth
        self._keys = LogKeys()
        source: LogSource
        if isinstance(value, TruthSection):
            self._keys = log_keys(document, key, value)
            with document.refusing_at(key):
                written = looked_up(value.file, "file")
            source = log_files(document, (*key, "file"), written)
            value.file = value.file if variables_in(value.file) else as_stored(source)
        elif isinstance(value, PathLike) or (isinstance(value, str) and not is_literal(value)):
            source = log_files(document, key, str(value))
            section.truth = source.name
        elif column_titles(value):
            with document.refusing_at(key):
                source, _ = frame_table("the table", value, model.period, document.warner(key))
        else:
            return
        if isinstance(section, SourceSection):
            self._keys = _beside(self._keys, log_keys(document, key[:-1], section))
        if isinstance(source, LogFiles):
            self.file = source.name
        with document.refusing_at(key):
            self.table = TruthTable(source, model.states, model.period, self._keys, document.warnings.append)

    @property
    def origin(self) -> str:
        return self._keys.origin or "shared"

    def sample(self, replays: list[ReplayReader], steps: int | None) -> Array:
        """A row per step, with NaN for the states and the steps that it does not cover."""
        if self.table is None:
            truth = series(self._matrices, self.key, self._value, self._model.n)
            self._check_cover(truth[:steps], steps, "It has a row per step.")
            return truth[:steps]
        row_times = self.table.row_times
        self.zero = self._zero(self.table, replays)
        if steps is None:
            steps = max(1, int(row_times.steps(self.zero, self._model.period).max()) + 1)
        if steps * self._model.n > MAX_NUMBERS:
            problem = f"on {steps:,} steps it has over {MAX_NUMBERS:,} numbers. Set run.steps lower."
            raise self._document.refusal(self.key, problem)
        truth = self.table.sample(self.zero, steps)
        self._check_cover(
            truth,
            steps,
            f"It runs {shown_span(row_times)}, "
            f"and step 0 is at {shown_time(row_times, self.zero)}. Check its times and their unit. If it "
            "begins with the run, give it as {file: FILE, origin: own}.",
        )
        if self.file is None:
            # Beside plain readings, a stored matrix has to be as long as they are.
            lengths = [replay.length for replay in replays if replay.truth_key == self.key]
            self._matrices.read[self.key] = overlaid([truth], max(lengths, default=steps))
        return truth

    def _zero(self, table: TruthTable, replays: list[ReplayReader]) -> float:
        """The time of step 0 on the truth's clock, which is that of the first recording like it."""
        row_times = table.row_times
        if self._keys.origin == "own":
            return row_times.start
        clocks = [(replay.row_times, replay.zero) for replay in replays if replay.row_times]
        for other, zero in clocks:
            if other.kind == row_times.kind:
                return zero
        if not row_times.timed or (
            row_times.kind == "elapsed" and not any(other.timed for other, _ in clocks)
        ):
            return 0.0
        zero = row_times.start if row_times.kind == "calendar" else 0.0
        self._document.warn(
            self.key,
            f"of {table.table.name} and the readings, only one has dates or Unix times, so step 0 is "
            f"taken to be at {shown_time(row_times, zero)} in it. Put both on one clock. If it begins "
            "with the run, give it as {file: FILE, origin: own}.",
        )
        return zero

    def _check_cover(self, truth: Array, steps: int | None, explanation: str) -> None:
        covered = int((~np.isnan(truth)).any(axis=1).sum())
        if not covered:
            raise self._document.refusal(self.key, f"it has no value in any step of the run. {explanation}")
        if steps and covered < 0.9 * steps - 2:
            problem = f"it covers only {covered:,} of the {steps:,} steps, and the others are not scored."
            self._document.warn(self.key, f"{problem} {explanation}")


def _beside(own: LogKeys, readings: LogKeys) -> LogKeys:
    """A truth that stands in a source is written as its readings are, unless it says otherwise."""
    names = [name for name in ("missing", "decimal", "dates", "zone") if not getattr(own, name)]
    return replace(own, own_missing=bool(own.missing), **{name: getattr(readings, name) for name in names})


def overlaid(truths: list[Array], steps: int) -> Array:
    """One truth of that length. Where several have a value, the first counts."""
    result = np.full((steps, truths[0].shape[1]), np.nan)
    for truth in truths:
        part = result[: len(truth)]
        np.copyto(part, truth[:steps], where=np.isnan(part))
    return result


def has_values(truth: Any) -> bool:
    return truth is not None and not np.isnan(truth).all()
