"""Recorded readings, and the truth and the input if they were recorded too."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import Refused, Suspicion, listing
from ..files.tables.columns import RowIndices
from ..files.tables.names import NameMatcher
from ..files.tables.table import Warn
from ..util.arrays import Array
from ..util.capacity import MAX_NUMBERS
from .layouts import (
    LongLayout,
    Series,
    check_really_wide,
    long_form_advice,
    rows_by_sender,
    rows_by_tag,
    wide_layout,
)
from .log_opening import Cells, Log, LogKeys, LogSource
from .selection import mixed_kinds
from .step_grid import StepGrid
from .times.leaps import largest_leap
from .times.time_reader import LeapWarning
from .titles import Quantity, Sensors, Titles, Wanted

_SERIES_LOOKED_AT = 8
_SPARSEST = 1000  # steps per row, past which a long recording is taken for a mistake


class Sampled(NamedTuple):
    """Each has a row per step, and `readings` a column per output of all agents. NaN is a gap."""

    readings: Array
    truth: Array | None = None
    inputs: Array | None = None


class Recording:
    """A table in the wide or the long form. It is read at once, and put on steps once step 0 is known."""

    def __init__(self, source: LogSource, wanted: Wanted, keys: LogKeys, warn: Warn) -> None:
        self._wanted = wanted
        self._keys = keys
        warnings: list[str] = []
        self._warn: Warn = warnings.append
        self._titles = titles = Titles(wanted, keys.values)
        time_names = [name for name in titles.time_names if name not in titles.reading_names]
        vocabulary = titles.vocabulary(keys.rename)
        self._log = Log(source, keys, vocabulary, time_names, wanted.period, wanted.every, self._warn)
        self.header = self._log.header
        self.table = self._log.table
        self._every_row = self.table.every_row

        agent_is_a_name = "agent" in (*titles.reading_names, *wanted.others) and not keys.values
        agent_column = self.header.find("agent")
        if agent_column is None or (agent_is_a_name and not self.header.is_renamed(agent_column)):
            self._read_wide()
        else:
            self._read_long(agent_column)
        self._values = self._log.values(list(self._cells()))
        self._check_length()
        self._check_readings()
        self._check_turns()
        self._is_mixed = self._check_kinds()
        for warning in warnings:
            if not (self._is_mixed and isinstance(warning, LeapWarning)):
                warn(warning)
        self._warn = warn

    @property
    def own_zero(self) -> float:
        """The time of step 0, if it shares its clock with no other recording."""
        row_times = self.row_times
        from_first_row = row_times.timed or self._keys.origin == "own"
        return row_times.start if from_first_row or row_times.end > self._longest_seconds() else 0.0

    def unused_time(self) -> str | None:
        """The first cell of a column of times, if the rows go by their steps instead."""
        names = self._titles.time_names
        unused = (at for at in self.header.unused_columns() if self.header.name_of(at) in names)
        return next(map(self.table.first_filled, unused), None) if self.row_times.kind == "steps" else None

    def most_steps(self) -> int:
        widest = MAX_NUMBERS // max(1, len(self._all_series()))
        return min(widest, max(100_000, _SPARSEST * self._wanted.every * len(self._every_row)))

    def sample(self, zero: float) -> Sampled:
        """Each step takes the row that is nearest in time, and the first of equals. Step 0 is at `zero`."""
        readings, skipped = self._arrange(self._readings, zero)
        if len(skipped) and not self._is_mixed:
            self._warn_of_skipped(skipped, zero)
        truth = self._arrange(self._truth, zero)[0] if _has_columns(self._truth) else None
        inputs = None
        if _has_columns(self._inputs):
            inputs = np.full((len(readings), self._wanted.inputs), np.nan)
            inputs[:, self._wanted.recorded_inputs] = self._arrange(self._inputs, zero)[0]
        return Sampled(readings, truth, inputs)

    def _warn_of_skipped(self, skipped: RowIndices, zero: float) -> None:
        table = self.table
        steps = self.row_times.steps(zero, self._wanted.period)
        step = steps[skipped[0]]
        rule = "The nearest in time counts" if self.row_times.timed else "The first reading counts"
        found = f"{table.at_rows(skipped)}: a second reading for one step, starting with step {step}. {rule}"
        if table.parts and all(len(set(table.parts.of_row[steps == steps[row]])) > 1 for row in skipped[:3]):
            self._warn(f"{found}. The parts overlap and differ there, so check that they are on one clock.")
        elif self.row_times.timed and len(skipped) > max(5, len(self._every_row) / 4):
            loss = f", which leaves out {len(skipped):,} rows. A shorter plant.period would use more."
            self._warn(Suspicion.of("plant.period", found + loss))
        else:
            self._warn(f"{found}.")

    def _cells(self) -> Iterator[Cells]:
        for quantity, column, rows, _ in self._all_series():
            names = [*quantity.titles, *filter(None, [quantity.agent])]
            names += [tag for tag, meaning in self.header.senders.items() if meaning in names]
            if column is not None:
                yield Cells(column, rows, names)

    def _check_turns(self) -> None:
        """A sketch may print each reading of one moment on a line of its own."""
        columns = {series.column for series in self._readings if series.column is not None}
        if self.row_times.kind != "rows" or len(columns) < 2 or len(self._every_row) < 3 * len(columns):
            return
        if np.all(sum(np.isfinite(self._values[column][:1000]) for column in columns) == 1):
            self._warn(
                f"{self.table.name} has only one reading on each line, and no times, so each line is a step "
                "of its own. Write the readings of one step on one line, or a time on each."
            )

    def _check_kinds(self) -> bool:
        """Whether the rows of one reading seem to hold several quantities."""
        if not self.header.unused_columns() or self.row_times.kind == "rows":
            return False
        steps = self.row_times.steps(self.row_times.start, self._wanted.period)
        for series in self._readings[:_SERIES_LOOKED_AT]:
            if series.column is not None and len(rows := self._filled_rows(series)):
                warning = mixed_kinds(self.header, rows, steps, self._values[series.column])
                if warning:
                    self._warn(warning)
                    return True
        return False

    def _read_wide(self) -> None:
        header = self.header
        agents = self._titles.agents
        if self._keys.values:
            raise Refused(
                f"{self.table.name} has no column 'agent', which 'values' calls for. {header.describe()}"
                f"{long_form_advice(header, agents)}"
            )
        self._readings = wide_layout(header, self._titles)
        self._use(self._readings)
        self._truth = self._in_columns(self._titles.truth)
        self._inputs = self._in_columns(self._titles.inputs)
        self._check_inputs()
        self.row_times = self._log.time_reader().read_or_count(
            lambda times: check_really_wide(
                header, self._readings, agents, times, self._wanted.period, self._warn
            )
        )

    def _read_long(self, agent_column: int) -> None:
        header = self.header
        header.use(agent_column, "agent")
        rows = rows_by_tag(header, agent_column, self._titles.tags, self._warn)
        layout = LongLayout(header, rows, self._keys.values)
        truth = self._in_columns(self._titles.truth)
        inputs = self._in_columns(self._titles.inputs)
        self._readings = layout.readings(self._titles, self._wanted, self._warn)
        self._truth = [layout.tagged(series.quantity, self._readings) or series for series in truth]
        self._inputs = [layout.tagged(series.quantity, self._readings) or series for series in inputs]
        self._use([*self._readings, *(series for series in self._truth + self._inputs if series.tagged)])
        self._check_inputs()
        if None in rows:
            for column in {series.column for series in self._readings if series.column is not None}:
                self.table.blank(column, rows[None].tolist())
        row_times = self._log.time_reader(rows_by_sender(self.table, agent_column, rows)).read()
        if row_times is None:
            raise Refused(
                f"{self.table.name} has a column 'agent', but no 'step' or 'time'. {header.describe()} "
                "Say which it is with 'rename: {COLUMN: time}' or 'rename: {COLUMN: step}'."
            )
        self.row_times = row_times

    def _use(self, layout: list[Series]) -> None:
        for series in layout:
            if series.column is not None:
                self.header.use(series.column, series.quantity.purpose)

    def _in_columns(self, quantities: list[Quantity]) -> list[Series]:
        layout = []
        for quantity in quantities:
            layout.append(Series(quantity, self.header.find_unused(*quantity.titles), self._every_row))
            self._use(layout[-1:])
        return layout

    def _check_inputs(self) -> None:
        if not _has_columns(self._inputs):
            return
        from_zero = NameMatcher(["u0", "u_0", "input_0"])
        zeroth = [title for title in self.header.unused() if title in from_zero]
        counting = f" Inputs count from 1, so {zeroth[0]} is not one." if zeroth else ""
        if absent := [series.quantity.shown for series in self._inputs if series.column is None]:
            raise Refused(
                f"{self.table.name} has only some of the inputs, and no column {listing(absent)}. "
                f"{self.header.describe_unused()} Give all inputs or none: 'rename' says what a column is."
                f"{counting}"
            )
        if counting and not self.header.is_renamed(self._inputs[0].column or 0):
            self._warn(
                Suspicion.of(
                    "rename",
                    f"{self.table.name}:{counting} If it is the first, "
                    f"add 'rename: {{{zeroth[0]}: input_1}}'.",
                )
            )

    def _longest_seconds(self) -> float:
        return (self.most_steps() - 1) * self._wanted.period

    def _check_length(self) -> None:
        row_times = self.row_times
        table = self.table
        most = self.most_steps()
        steps = np.floor(row_times.seconds.max() / self._wanted.period + 0.5) + 1
        if steps > most:
            if row_times.column is None:
                raise Refused(f"{table.name} has over {most:,} steps, the most that this scenario can hold.")
            too_many = f"makes {steps:,.0f} steps of {len(table.lines):,} rows, and {most:,} is the most."
            if row_times.doubt:
                raise Refused(f"{row_times.doubt} As it is, that {too_many}")
            leap = largest_leap(row_times.seconds)
            where = (
                table.place(leap.before) if table.parts else f"{table.line_word} {table.lines[leap.before]}"
            )
            before = f"{row_times.written(table, leap.before)} in {where}"
            raise Refused(
                f"{table.place(leap.row, row_times.column)}: the leap from {before} to "
                f"{row_times.written(table, leap.row)} {too_many} Correct it, or cut the file there."
            )
        if row_times.kind == "steps" and self.own_zero and self._keys.origin != "own":
            self._warn(
                f"{table.place(0, row_times.column)}: the steps begin far from 0, so they are counted from "
                "the first row. Add 'origin: own' to say so."
            )

    def _check_readings(self) -> None:
        recorded = [series for series in self._readings if series.column is not None and len(series.rows)]
        silent = [series for series in recorded if self._is_silent(series)]
        if self._readings and len(silent) == len(recorded):
            raise Refused(
                f"{self.table.name} has no reading at all for agent {listing(self._wanted.sensors)}. "
                f"{self.header.describe()} Check the agents' names, 'rename' and 'missing'."
            )
        sparse = self._wanted.sparse
        absent = [
            one.shown for one, column, *_ in self._readings if column is None and one.agent not in sparse
        ]
        if absent:
            self._warn(
                Suspicion.of(
                    "rename",
                    f"{self.table.name} has no column {listing(absent)}, so those outputs have no readings. "
                    f"{self.header.describe_unused()} 'rename' says what a column is.",
                )
            )
        heard = {series.quantity.agent for series in recorded if not self._is_silent(series)}
        owners = dict.fromkeys(series.quantity.agent for series in silent)
        if agents := [agent for agent in owners if agent not in sparse or agent not in heard]:
            self._warn(f"{self.table.name} has only gaps for an output of agent {listing(agents)}.")

    def _all_series(self) -> list[Series]:
        found = (layout for layout in (self._truth, self._inputs) if _has_columns(layout))
        return sum(found, self._readings)

    def _is_silent(self, series: Series) -> bool:
        first = series._replace(rows=series.rows[:100])
        return not len(self._filled_rows(first)) and not len(self._filled_rows(series))

    def _filled_rows(self, series: Series) -> RowIndices:
        if series.column is None:
            return series.rows[:0]
        return series.rows[~np.isnan(self._values[series.column][series.rows])]

    def _arrange(self, layout: list[Series], zero: float) -> tuple[Array, RowIndices]:
        """A column for each series and a row for each step, and the rows that were skipped."""
        grid = StepGrid(self.row_times, zero, self._wanted.period)
        result = np.empty((grid.length, len(layout)))
        for target, series in enumerate(layout):
            if series.column is None:
                result[:, target] = np.nan
            else:
                is_held = series.tagged and series.quantity.is_input
                grid.place(self._values[series.column], series.rows, result[:, target], is_held)
        return result, np.flatnonzero(grid.skipped)


def read_recording(
    path: Path,
    *,
    sensors: Sensors,
    states: Sequence[str],
    period: float,
    inputs: int = 0,
    others: Sequence[str] = (),
    warn: Warn,
    **keys: Any,
) -> Sampled:
    """One recording on its own clock. The further keywords are those of `LogKeys`."""
    given = LogKeys(**{name: value for name, value in keys.items() if value is not None})
    recording = Recording(path, Wanted(sensors, states, period, inputs, others), given, warn)
    return recording.sample(recording.own_zero)


def _has_columns(layout: list[Series]) -> bool:
    return any(series.column is not None for series in layout)
