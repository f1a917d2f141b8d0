"""What recordings and tables of the truth share: the keys that say how to read them, and opening one."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..errors import Refused
from ..files.formats import read_file
from ..files.paths import split_reference
from ..files.tables.cells import quoted
from ..files.tables.numbers import NumberColumns
from ..files.tables.table import Hints, NoHeader, Table, Warn
from ..util.arrays import Array
from .header import Header, Vocabulary
from .row_times import usual_spacing
from .time_reader import TIME_NAMES

_KEY_NAMES = {"agent", "step", *TIME_NAMES} - {"t"}  # which may be a temperature
_NEAR_ROWS = 10
_DECIMAL_REMEDY = """Add 'decimal: ","' or 'decimal: "."' to the source."""


@dataclass(frozen=True)
class LogKeys:
    """The scenario's keys of these names, which say how a table is written."""

    columns: Sequence[str] | None = None
    values: Sequence[str] = ()
    rename: Mapping[str, str] = field(default_factory=dict)
    missing: Sequence[float | str] = ()
    decimal: str | None = None
    dates: str | None = None
    origin: str | None = None


class Log:
    """A table whose columns have names. `source` is a file, which may end in :NAME, or a table in memory."""

    def __init__(self, source: Path | Table, keys: LogKeys, vocabulary: Vocabulary, warn: Warn) -> None:
        words = {value.lower() for value in keys.missing if isinstance(value, str)}
        hints = Hints(keys.columns or None, vocabulary.__contains__, keys.decimal, words)
        self.table = source if isinstance(source, Table) else _read_table(source, hints, warn)
        self.header = Header(self.table, vocabulary)
        self._drop_line_cut_before_its_data(warn)
        _check_short_rows(self.table, warn)
        self.numbers = NumberColumns(self.table, keys.decimal, _DECIMAL_REMEDY, warn, words)
        self._missing = keys.missing
        self._warn = warn
        if keys.missing:
            self._drop_rows_with_no_time()

    def values(self, columns: Iterable[int | None]) -> dict[int, Array]:
        """These columns as numbers, with NaN for every kind of gap."""
        distinct = dict.fromkeys(columns)
        values = {column: self.numbers.column(column) for column in distinct if column is not None}
        errors = [(row, column) for column in values for row in np.flatnonzero(np.isinf(values[column]))]
        if errors:
            row, column = errors[0]
            more = f", as are {len(errors) - 1} more like it" if len(errors) > 1 else ""
            cell = quoted(self.table.cells(column)[row])
            self._warn(f"{self.table.place(int(row), column)}: {cell} is read as a gap{more}.")
        return {column: with_gaps(numbers, self._missing) for column, numbers in values.items()}

    def _drop_rows_with_no_time(self) -> None:
        """A logger may write its code for no reading as the time too. Among other times, it is a time."""
        column = self.header.find("step", "time", "timestamp")
        if column is None:
            return
        try:
            times = self.numbers.column(column)
        except Refused:  # dates, or a mistake that is refused when the times are read
            return
        coded = np.isnan(with_gaps(times, self._missing))
        others = times[~coded]
        if not len(others):
            return
        near = _NEAR_ROWS * (usual_spacing(others) or np.inf)
        among_others = (others.min() - near <= times) & (times <= others.max() + near)
        if rows := np.flatnonzero(coded & ~among_others).tolist():
            self._warn(
                f"{self.table.at_lines(self.table.lines[row] for row in rows)}: skipped, as it has no time."
            )
            self.table.drop(set(rows))

    def _drop_line_cut_before_its_data(self, warn: Warn) -> None:
        """A logger that lost power may have written half a time, which would be a leap."""
        table = self.table
        if not table.short_rows or not 0 < table.short_rows[-1].row == len(table.lines) - 1:
            return
        last = table.short_rows[-1]
        is_unusual = len(table.short_rows) < len(table.lines)
        if is_unusual and all(self.header.name_of(at) in _KEY_NAMES for at in range(last.cells)):
            warn(f"{table.place(last.row)}: skipped, as the line was cut off before any data.")
            table.short_rows.pop()
            table.drop({last.row})


def with_gaps(values: Array, missing: Sequence[float | str]) -> Array:
    """With NaN in place of infinity and of the `missing` values, also where float32 has rounded those."""
    codes = np.array([value for value in missing if not isinstance(value, str)], float)
    with np.errstate(over="ignore"):
        single = codes.astype(np.float32)
        rounded = np.isin(values.astype(np.float32), single[(single != codes) & np.isfinite(single)])
    gaps = np.isinf(values) | np.isin(values, codes) | rounded
    return np.where(gaps, np.nan, values)


def array_table(name: str, array: Array, columns: Sequence[str] | None) -> Table:
    array = array.reshape(len(array), -1)
    rows, width = array.shape
    if columns is None:
        raise NoHeader(
            f"{name} holds an array with no header. Name its {width} columns under 'columns'.", width
        )
    if width != len(columns):
        remedy = "Save it transposed." if rows == len(columns) else "Name every column."
        raise Refused(f"{name} is {rows} x {width}, but 'columns' has {len(columns)} names. {remedy}")
    return Table(name, list(columns), list(array.T), range(1, rows + 1), line_word="row")


def _read_table(path: Path, hints: Hints, warn: Warn) -> Table:
    file, variable = split_reference(str(path))
    content = read_file(Path(file), variable, hints, warn)
    return content if isinstance(content, Table) else array_table(str(path), content, hints.columns)


def _check_short_rows(table: Table, warn: Warn) -> None:
    width = max(index + 1 for index, title in enumerate(table.header) if title or index == 0)
    short = [row for row in table.short_rows if row.cells < width]
    if not short:
        return
    first = short[0]
    said = f"{table.place(first.row)} has only {first.cells} of {width} cells"
    if table.spaced and len(short) == len(table.lines) and max(row.cells for row in short) == first.cells:
        raise Refused(f"{said}, as have the other rows. Give each column one name, with no spaces in it.")
    # Only of a last line, which was cut off, is it clear which cells are missing.
    if table.spaced and first.row < len(table.lines) - 1:
        raise Refused(f"{said}, and spaces do not show which are missing. Write NaN for each gap.")
    more = f", and {len(short)} rows in all are short" if len(short) > 1 else ""
    warn(f"{said}{more}. The cells missing at the end are read as gaps.")
