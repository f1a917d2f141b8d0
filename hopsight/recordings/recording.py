"""Recorded readings, and the truth and the input if they were recorded too."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import Refused, Suspicion, listing
from ..files.tables.cells import quoted
from ..files.tables.names import NameMatcher
from ..files.tables.table import Table, Warn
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
from .leaps import largest_leap
from .log_opening import Log, LogKeys
from .row_times import RowIndices, RowTimes
from .time_reader import TimeReader
from .titles import Quantity, Sensors, Titles, Wanted

_SPARSEST = 1000  # steps per row, past which a long recording is taken for a mistake


class Sampled(NamedTuple):
    """Each has a row per step, and `readings` a column per output of all agents. NaN is a gap."""

    readings: Array
    truth: Array | None = None
    inputs: Array | None = None


class Recording:
    """A table in the wide or the long form. It is read at once, and put on steps once step 0 is known."""

    def __init__(self, source: Path | Table, wanted: Wanted, keys: LogKeys, warn: Warn) -> None:
        self._wanted = wanted
        self._keys = keys
        self._warn = warn
        self._titles = titles = Titles(wanted, keys.values)
        self._log = Log(source, keys, titles.vocabulary(keys.rename), warn)
        self.header = self._log.header
        self.table = self._log.table
        self._every_row = np.arange(len(self.table.lines))

        agent_is_a_name = "agent" in (*titles.reading_names, *wanted.others) and not keys.values
        agent_column = self.header.find("agent")
        if agent_column is None or (agent_is_a_name and not self.header.is_renamed(agent_column)):
            self._read_wide()
        else:
            self._read_long(agent_column)
        self._values = self._log.values(series.column for series in self._all_series())
        self._check_length()
        self._check_readings()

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
        return next(map(self.table.first_cell, unused), None) if self.row_times.kind == "steps" else None

    def most_steps(self) -> int:
        widest = MAX_NUMBERS // max(1, len(self._all_series()))
        return min(widest, max(100_000, _SPARSEST * self._wanted.every * len(self._every_row)))

    def sample(self, zero: float) -> Sampled:
        """Each step takes the row that is nearest in time, and the first of equals. Step 0 is at `zero`."""
        readings, skipped = self._arrange(self._readings, zero)
        if len(skipped):
            step = self.row_times.steps(zero, self._wanted.period)[skipped[0]]
            rule = "The nearest in time counts" if self.row_times.timed else "The first reading counts"
            lines = self.table.at_lines(self.table.lines[row] for row in skipped)
            found = f"{lines}: a second reading for one step, starting with step {step}. {rule}"
            if self.row_times.timed and len(skipped) > max(5, len(self._every_row) / 4):
                loss = f", which leaves out {len(skipped):,} rows. A shorter plant.period would use more."
                self._warn(Suspicion.of("plant.period", found + loss))
            else:
                self._warn(f"{found}.")
        truth = self._arrange(self._truth, zero)[0] if _has_columns(self._truth) else None
        inputs = None
        if _has_columns(self._inputs):
            inputs = np.full((len(readings), self._wanted.inputs), np.nan)
            inputs[:, self._wanted.recorded_inputs] = self._arrange(self._inputs, zero)[0]
        return Sampled(readings, truth, inputs)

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
        times = self._time_reader([self._every_row])
        row_times = self._read_times(times)
        positions = row_times.positions(row_times.start, self._wanted.period) if row_times else None
        check_really_wide(header, self._readings, agents, positions, self._warn)
        self.row_times = row_times or times.by_position()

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
        row_times = self._read_times(self._time_reader(rows_by_sender(self.table, agent_column, rows)))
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

    def _time_reader(self, groups: list[RowIndices]) -> TimeReader:
        wanted = self._wanted
        numbers = self._log.numbers
        return TimeReader(
            self.header, numbers, wanted.period, self._keys.dates, groups, self._warn, wanted.every
        )

    def _read_times(self, times: TimeReader) -> RowTimes | None:
        names = [name for name in self._titles.time_names if name not in self._titles.reading_names]
        return times.read(names, prefer_time=self._keys.origin == "shared")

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
            cells = table.cells(row_times.column)
            before = f"{quoted(cells[leap.before])} in {table.line_word} {table.lines[leap.before]}"
            raise Refused(
                f"{table.place(leap.row, row_times.column)}: the leap from {before} to "
                f"{quoted(cells[leap.row])} {too_many} Correct it, or cut the file there."
            )
        if row_times.kind == "steps" and self.own_zero and self._keys.origin != "own":
            self._warn(
                f"{table.place(0, row_times.column)}: the steps begin far from 0, so they are counted from "
                "the first row. Add 'origin: own' to say so."
            )

    def _check_readings(self) -> None:
        recorded = [series for series in self._readings if series.column is not None and len(series.rows)]
        silent = [series for series in recorded if not len(self._filled_rows(series))]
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
        heard = {series.quantity.agent for series in recorded if len(self._filled_rows(series))}
        owners = dict.fromkeys(series.quantity.agent for series in silent)
        if agents := [agent for agent in owners if agent not in sparse or agent not in heard]:
            self._warn(f"{self.table.name} has only gaps for an output of agent {listing(agents)}.")

    def _all_series(self) -> list[Series]:
        found = (layout for layout in (self._truth, self._inputs) if _has_columns(layout))
        return sum(found, self._readings)

    def _filled_rows(self, series: Series) -> RowIndices:
        if series.column is None:
            return series.rows[:0]
        return series.rows[~np.isnan(self._values[series.column][series.rows])]

    def _arrange(self, layout: list[Series], zero: float) -> tuple[Array, RowIndices]:
        """A column for each series and a row for each step, and the rows that were skipped."""
        row_times = self.row_times
        period = self._wanted.period
        steps = row_times.steps(zero, period)
        distance = np.abs(row_times.positions(zero, period) - steps)
        if row_times.restarts is not None:
            distance += row_times.restarts  # so that the rows before and after a reset are not mixed
        result = np.full((steps.max() + 1, len(layout)), np.nan)
        skipped = np.zeros(len(steps), dtype=bool)
        for target, series in enumerate(layout):
            if series.column is None:
                continue
            rows = self._filled_rows(series)
            least = np.full(len(result), np.inf)
            np.minimum.at(least, steps[rows], distance[rows])
            nearest = rows[distance[rows] <= least[steps[rows]] + 2 * row_times.rounding(period)]
            filled, first = np.unique(steps[nearest], return_index=True)
            result[filled, target] = self._values[series.column][nearest[first]]
            if len(filled) < len(rows):
                skipped[np.setdiff1d(rows, nearest[first])] = True
        return result, np.flatnonzero(skipped)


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
