"""A recording in several files: reading them as one table, and putting them in the order of their times."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import Refused, listing
from ..files.formats import read_file
from ..files.paths import first_bytes, split_reference
from ..files.tables.cells import is_number, number, tidy
from ..files.tables.columns import Instants, RowIndices, cells_of
from ..files.tables.dates import moment
from ..files.tables.joining import joined
from ..files.tables.table import Hints, NoHeader, NoRows, Table, Warn, too_many_cells
from ..util.arrays import Array
from ..util.capacity import MAX_NUMBERS
from .header import Vocabulary
from .short_lines import check_short_lines
from .times.row_times import UNIX_SECONDS, RowTimes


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
        if isinstance(failure, NoHeader) and not failure.has_titles and not hints.columns:
            read(path, replace(hints, columns=header))
    for path, failure in failures.items():
        if isinstance(failure, NoRows):
            warn(f"{failure} This part is skipped.")
        elif _is_start_of(header, path):
            warn(f"{path} was cut off within its header. This part is skipped.")
        else:
            raise failure
    found = [tables[path] for path in paths if path in tables]
    whole = next((table for table in found if table.open_end is None), None)
    for table in found:
        check_short_lines(table, vocabulary, whole, warn)
    found = [table for table in found if len(table.lines)]
    if len(found) == 1:
        return found[0]
    _warn_of_other_titles(found, vocabulary, warn)
    return joined(files.name, found)


def _is_start_of(header: list[str], path: Path) -> bool:
    start = first_bytes(Path(split_reference(str(path))[0])).decode(errors="replace")
    return "\n" not in start and re.sub(r"\W", "", "".join(header)).startswith(re.sub(r"\W", "", start))


def _warn_of_other_titles(tables: list[Table], vocabulary: Vocabulary, warn: Warn) -> None:
    """A part that lacks a column and has one of its own may just have another title for it."""
    meaning = cache(vocabulary.meaning)
    first_with = {title: table for table in reversed(tables) for title in table.header}
    for table in tables:
        own = set(map(meaning, table.header))
        for title, other in first_with.items():
            if meaning(title) in own or meaning(title) is None:
                continue
            if strange := [one for one in table.header if one not in other.header and meaning(one) is None]:
                warn(
                    f"{table.name} has no column '{title}' as {other.name} has, so it has gaps there. "
                    f"If one of {listing(strange)} is that column, give it the same title."
                )
                return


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


def write_times_alike(table: Table, of_row: RowIndices, column: int) -> None:
    """Where some parts have dates and others Unix times, all get dates."""
    content = table.column(column)
    if not isinstance(content, str):
        return
    cells = content.split("\n")
    parts = np.split(np.arange(len(cells)), _starts(of_row) + 1)
    dated = next(
        filter(None, (moment(cells[rows[0]]) for rows in parts if not is_number(cells[rows[0]]))), None
    )
    if dated is None or not dated.has_date:
        return
    for rows in (rows for rows in parts if is_number(cells[rows[0]])):
        ticks = np.array([number(tidy(cells[row]), ".") for row in rows.tolist()], float)
        for per_second in (1, 1e3, 1e6, 1e9):
            if (UNIX_SECONDS[0] < ticks / per_second).all() and (ticks / per_second < UNIX_SECONDS[1]).all():
                instants = np.round(ticks * (1e6 / per_second)).astype("datetime64[us]")
                cells[rows[0] : rows[-1] + 1] = cells_of(Instants(instants, dated.zoned))
    table.columns[column] = "\n".join(cells)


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
