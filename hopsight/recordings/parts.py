"""A recording in several files: reading them as one table, and putting them in the order of their times."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import Refused
from ..files.formats import read_file
from ..files.paths import split_reference
from ..files.tables.cells import number, tidy
from ..files.tables.columns import RowIndices
from ..files.tables.joining import joined
from ..files.tables.table import Hints, NoHeader, NoRows, Table, Warn, too_many_cells
from ..util.arrays import Array
from ..util.capacity import MAX_NUMBERS
from .header import Vocabulary
from .short_lines import check_short_lines
from .times.row_times import RowTimes


class LogFiles(NamedTuple):
    """The parts of one recording. `listed` says that their order was given, and is not that of a pattern."""

    name: str
    paths: Sequence[Path]
    listed: bool = True


def read_parts(files: LogFiles, hints: Hints, vocabulary: Vocabulary, warn: Warn) -> Table:
    """One table, with the files in the order in which they are given."""
    tables: dict[Path, Table] = {}
    failures: dict[Path, Refused] = {}
    cells = 0

    def read(path: Path, hints: Hints) -> None:
        nonlocal cells
        try:
            table = tables[path] = _read_table(path, hints, warn)
        except (NoRows, NoHeader) as refusal:
            failures[path] = refusal
            return
        failures.pop(path, None)
        cells += len(table.lines) * sum(not callable(column) for column in table.columns)
        if cells > MAX_NUMBERS:
            raise too_many_cells(files.name)

    paths = list(dict.fromkeys(files.paths))
    for path in paths:
        read(path, hints)
    if not tables:
        raise next(iter(failures.values()))
    # A file that was split, or rotated while it was written, has its header in only one part.
    header = next(iter(tables.values())).header
    for path, failure in list(failures.items()):
        if isinstance(failure, NoHeader) and not hints.columns:
            read(path, replace(hints, columns=header))
    for failure in failures.values():
        if isinstance(failure, NoHeader):
            raise failure
        warn(f"{failure} This part is skipped.")
    found = [tables[path] for path in paths if path in tables]
    has_whole_part = any(table.open_end is None for table in found)
    for table in found:
        check_short_lines(table, vocabulary, has_whole_part, warn)
    return found[0] if len(found) == 1 else joined(files.name, found)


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


def time_order(of_row: RowIndices, row_times: RowTimes) -> RowIndices:
    """The rows with the earliest part first, and in their own order within each."""
    seconds = row_times.seconds
    if row_times.counted_on is not None and len(_starts(row_times.counted_on)) <= len(_starts(of_row)):
        # Parts in the wrong order look like a clock that wraps between them.
        written = seconds - row_times.counted_on
        is_between = np.isin(_starts(row_times.counted_on), _starts(of_row)).all()
        is_distinct = 1.5 * len(np.unique(written)) > len(np.unique(seconds))
        if is_between and is_distinct and np.ptp(written) <= np.ptp(seconds):
            seconds = written
    earliest = np.full(of_row.max() + 1, np.inf)
    np.minimum.at(earliest, of_row, seconds)
    ranks = np.argsort(np.argsort(earliest, kind="stable"))
    is_newest_first = np.sign(np.diff(seconds)[np.diff(of_row) == 0]).sum() < 0
    return np.argsort((-ranks if is_newest_first else ranks)[of_row], kind="stable")


def shared_rows(table: Table, of_row: RowIndices, seconds: Array, columns: Sequence[int]) -> list[int]:
    """The rows that an earlier part has too: at the same time, and with the same cells in these columns."""
    _, time_of_row = np.unique(seconds.round(6), return_inverse=True)
    first_part = np.full(time_of_row.max() + 1, of_row.max())
    np.minimum.at(first_part, time_of_row, of_row)
    rows = np.flatnonzero(np.isin(time_of_row, time_of_row[of_row != first_part[time_of_row]]))
    if not len(rows):
        return []
    overlap = replace(table, columns=[table.columns[column] for column in columns])
    overlap.keep(rows)
    cells = (map(_comparable, overlap.cells(column)) for column in range(len(columns)))
    part_of: dict[tuple[object, ...], int] = {}
    keys = zip(time_of_row[rows].tolist(), *cells, strict=True)
    return [
        row
        for row, part, key in zip(rows.tolist(), of_row[rows].tolist(), keys, strict=True)
        if part_of.setdefault(key, part) != part
    ]


def _starts(values: Array | RowIndices) -> RowIndices:
    return np.flatnonzero(np.diff(values))


def _comparable(cell: str) -> object:
    """Parts in different formats may write one number in different ways."""
    value = number(tidy(cell), "." if "." in cell else ",")
    return cell if value is None else repr(value)


def _read_table(path: Path, hints: Hints, warn: Warn) -> Table:
    file, variable = split_reference(str(path))
    content = read_file(Path(file), variable, hints, warn)
    return content if isinstance(content, Table) else array_table(str(path), content, hints.columns)
