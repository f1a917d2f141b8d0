"""Recorded readings, and the truth and the input if they were recorded too, as one row per step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..errors import Refused, listing
from ..util.arrays import Array
from ..util.capacity import MAX_NUMBERS
from .cells import quoted
from .formats import read_file
from .layouts import Rows, Sensors, Series, column_names, long_layout, wide_layout
from .names import Header, Names
from .numbers import Numbers
from .paths import split_reference
from .steps import TIME_NAMES, Clock
from .table import Hints, Table, Warn

_DECIMAL_REMEDY = """Add 'decimal: ","' or 'decimal: "."' to the source."""


@dataclass(frozen=True, eq=False)
class Recording:
    """Each has a row per step, and `readings` a column per output of all agents. NaN is a gap."""

    readings: Array
    truth: Array | None
    inputs: Array | None


def read_recording(
    path: Path,
    *,
    sensors: Sensors,
    states: Sequence[str],
    period: float,
    inputs: int = 0,
    columns: Sequence[str] | None = None,
    values: Sequence[str] | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    others: Sequence[str] = (),
    warn: Warn,
) -> Recording:
    """Read a table in the wide or the long form. `path` may end in :NAME, for a variable or a sheet.

    `sensors` maps each agent to the names of its outputs, "" where one has none. `others` are agents
    whose data are skipped without a warning. `columns`, `values`, `decimal` and `dates` are the source's
    keys of those names.
    """
    if decimal not in (None, ".", ","):
        raise Refused(f"""'decimal' is {decimal!r}, and has to be "." or ",".""")
    if dates not in (None, "day-first", "month-first"):
        raise Refused(f"'dates' is {dates!r}, and has to be day-first or month-first.")
    titles = column_names(sensors, [*others, *states])
    outputs = {name for choices in titles.values() for names in choices for name in names}
    true_names = [f"true_{state}" for state in states]
    input_names = [name for index in range(inputs) if (name := f"input_{index + 1}") not in outputs]
    # A state called T is a temperature, and its column no time.
    taken = {name.casefold() for name in (*outputs, *others, *states, *(values or ()))}
    time_names = [name for name in TIME_NAMES if name == "time" or name not in taken]
    keys = ["agent", "step", *time_names]
    names = Names([*outputs, *true_names, *input_names, *(values or ()), *others, *sensors, *keys])
    table = _read_table(path, Hints(columns or None, names.__contains__, decimal), warn)
    header = Header(table, names)
    numbers = Numbers(table, decimal, _DECIMAL_REMEDY, warn)

    agent_column = None if "agent" in outputs and not values else header.find("agent")
    if agent_column is not None:
        layout = long_layout(header, agent_column, sensors, others, values or (), warn)
    elif values:
        raise Refused(f"{table.name} has no column 'agent', which 'values' calls for. {header.describe()}")
    else:
        layout = wide_layout(header, sensors, titles, warn)
    truth, applied = _optional(header, true_names), _optional(header, input_names)
    if applied and sum(series.column is not None for series in applied) < inputs:
        raise Refused(f"{table.name} has only some of the columns {listing(input_names)}. Give all or none.")

    clock = Clock(numbers, period, dates, MAX_NUMBERS // max(1, len(layout + truth + applied)), warn)
    if (column := header.find("step")) is not None:
        steps = clock.by_step(column)
    elif (column := header.find(*(name for name in time_names if name not in outputs))) is not None:
        steps = clock.by_time(column, header, max((len(series.rows) for series in layout), default=1))
    elif table.header[0] in ("", "Unnamed: 0") and clock.holds_dates(0):  # pandas gives its index no name
        steps = clock.by_time(0, header, 1)
    elif agent_column is None:
        steps = clock.by_position(None if table.header[0] in names else 0)
    else:
        raise Refused(f"{table.name} has a column 'agent', but no 'step' or 'time'. {header.describe()}")
    if steps.max() >= clock.most_steps:
        raise Refused(f"{table.name} has more than {clock.most_steps:,} steps, the limit for this scenario.")

    readings, repeated = _arrange(layout, steps, numbers, warn)
    if len(repeated):
        warn(
            f"{table.at_lines(table.lines[row] for row in repeated)}: a second reading for one step, "
            f"starting with step {steps[repeated[0]]}. The first reading counts."
        )
    _warn_of_silence(table, layout, readings, warn)
    return Recording(
        readings, *(_arrange(part, steps, numbers, warn)[0] if part else None for part in (truth, applied))
    )


def _optional(header: Header, names: list[str]) -> list[Series]:
    """Empty if the table has none of these columns."""
    layout = [Series("", header.find(name), np.arange(len(header.table.lines))) for name in names]
    return layout if any(series.column is not None for series in layout) else []


def _read_table(path: Path, hints: Hints, warn: Warn) -> Table:
    file, variable = split_reference(str(path))
    content = read_file(Path(file), variable, hints, warn)
    if isinstance(content, Table):
        _check_short_rows(content, warn)
        return content
    array = content.reshape(len(content), -1)
    rows, width = array.shape
    if hints.columns is None:
        raise Refused(f"{path} holds an array with no header. Name its {width} columns under 'columns'.")
    if width != len(hints.columns):
        remedy = "Save it transposed." if rows == len(hints.columns) else "Name every column."
        raise Refused(f"{path} is {rows} x {width}, but 'columns' has {len(hints.columns)} names. {remedy}")
    return Table(str(path), list(hints.columns), list(array.T), range(1, rows + 1), line_word="row")


def _check_short_rows(table: Table, warn: Warn) -> None:
    width = max(index + 1 for index, title in enumerate(table.header) if title or index == 0)
    short = [(row, count) for row, count in table.short_rows if count < width]
    if not short:
        return
    row, count = short[0]
    said = f"{table.place(row)} has only {count} of {width} cells"
    if len(short) == len(table.lines) and max(count for _, count in short) == count and table.spaced:
        raise Refused(f"{said}, as have the other rows. Give each column one name, with no spaces in it.")
    # Only of a last line, which was cut off, is it clear which cells are missing.
    if table.spaced and row < len(table.lines) - 1:
        raise Refused(f"{said}, and spaces do not show which are missing. Write NaN for each gap.")
    more = f", and {len(short)} rows in all are short" if len(short) > 1 else ""
    warn(f"{said}{more}. The cells missing at the end are read as gaps.")


def _arrange(
    layout: list[Series], steps: NDArray[np.int64], numbers: Numbers, warn: Warn
) -> tuple[Array, Rows]:
    """A column for each series and a row for each step, and the rows that came second for their step."""
    table = numbers.table
    result = np.full((steps.max() + 1, len(layout)), np.nan)
    repeated = np.zeros(len(steps), dtype=bool)
    targets: dict[int, list[int]] = {}
    for target, series in enumerate(layout):
        if series.column is not None:
            targets.setdefault(series.column, []).append(target)
    errors, first_error = 0, ""
    for column, its_targets in targets.items():
        values = numbers.column(column)
        if len(infinite := np.flatnonzero(np.isinf(values))):
            row = infinite[0]
            errors += len(infinite)
            first_error = first_error or f"{table.place(row, column)}: {quoted(table.cells(column)[row])}"
        for target in its_targets:
            rows = layout[target].rows
            rows = rows[np.isfinite(values[rows])]
            filled, first = np.unique(steps[rows], return_index=True)
            result[filled, target] = values[rows[first]]
            repeated[np.delete(rows, first)] = True
    if errors:
        warn(f"{first_error} is read as a gap{f', as are {errors - 1} more like it' if errors > 1 else ''}.")
    return result, np.flatnonzero(repeated)


def _warn_of_silence(table: Table, layout: list[Series], readings: Array, warn: Warn) -> None:
    silent = dict.fromkeys(
        series.agent
        for series, values in zip(layout, readings.T, strict=True)
        if series.column is not None and len(series.rows) and np.isnan(values).all()
    )
    if silent:
        warn(f"{table.name} has only gaps for an output of agent {listing(silent)}.")
