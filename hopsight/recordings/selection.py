"""The choice of rows: the key `where`, and the signs that a table needs it."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from ..errors import Refused, Suspicion, listing
from ..files.tables.cells import SWITCHES, is_number, number, quoted, tidy
from ..files.tables.columns import RowIndices, cells_of, empty_cells, taken
from ..files.tables.table import Table, Warn
from ..util.arrays import Array
from .header import Header, as_key

_MOST_KINDS = 50
_NAMES_A_KIND = re.compile(
    r"field|measur|param|variable|quantity|metric|unit|entity|sensor|channel|signal|topic|tag|name|type|kind|key",
    re.IGNORECASE,
)


def keep_chosen_rows(header: Header, where: Mapping[str, Sequence[str]], warn: Warn) -> None:
    table = header.table
    chosen = np.ones(len(table.lines), bool)
    for title, values in where.items():
        column = header.find_written(title)
        if column is None:
            raise Refused(f"{table.name} has no column '{title}', which 'where' names. {header.describe()}")
        cells = table.cells(column)
        distinct = list(dict.fromkeys(cells))
        matches = {value: _matching(value, distinct) for value in values}
        if absent := [value for value, found in matches.items() if not found]:
            problem = (
                f"{table.name} has no row with {listing(map(quoted, absent))} in the column '{title}', which "
                f"'where' asks for. It has {listing(map(quoted, distinct))}."
            )
            if len(absent) == len(matches):
                raise Refused(problem)
            warn(problem)
        wanted = set().union(*matches.values())
        chosen &= np.fromiter(map(wanted.__contains__, cells), bool, len(cells))
        header.chosen_by(column, f"chooses the rows with {listing(values, 6)}")
    if not chosen.any():
        raise Refused(f"{table.name} has no row that meets all of 'where'. Ask for less.")
    table.notes.append(f"{chosen.sum():,} of {len(chosen):,} rows")
    table.keep(np.flatnonzero(chosen))


def drop_rows_with_no_data(header: Header, time_column: int, warn: Warn) -> None:
    """Such as a line of JSON that reports an event: it has no time, and nothing that the scenario names."""
    table = header.table
    empty = empty_cells(table.column(time_column))
    for column in range(len(table.header)):
        if empty.any() and header.name_of(column) is not None:
            empty &= empty_cells(table.column(column))
    if empty.any() and not empty.all():
        warn(f"{table.at_rows(np.flatnonzero(empty))}: skipped, as it has no time and no reading.")
        table.keep(np.flatnonzero(~empty))


def mixed_kinds(
    header: Header, rows: RowIndices, steps: NDArray[np.int64], values: Array
) -> Suspicion | None:
    """A warning if an unused column sorts these rows of one quantity into kinds, such as fields."""
    table = header.table
    rows = rows[:20_000]
    steps = steps[rows]
    collide = len(np.unique(steps)) < 0.8 * len(rows)
    candidates = [
        column
        for column in header.unused_columns()
        if header.name_of(column) is None and (collide or _NAMES_A_KIND.search(table.header[column]))
    ]
    found = []
    for column in candidates:
        labels, kinds = _kinds(table, column, rows)
        if not 1 < len(labels) <= min(_MOST_KINDS, len(rows) / 2):
            continue
        is_named = _NAMES_A_KIND.search(table.header[column]) is not None
        has_words = not all(map(is_number, labels))
        part_the_steps = collide and len(np.unique(steps * len(labels) + kinds)) >= 0.9 * len(rows)
        # Kinds that follow each other are phases of a test, and those that take turns are quantities.
        take_turns = np.count_nonzero(np.diff(kinds[np.argsort(steps, kind="stable")])) > len(
            rows
        ) / 10 + len(labels)
        levels_differ = take_turns and _levels_differ(values[rows], kinds)
        if (part_the_steps and (is_named or has_words or levels_differ)) or (is_named and levels_differ):
            found.append((not is_named, not has_words, column, labels))
    if not found:
        return None
    *_, column, labels = min(found)
    return Suspicion.of(
        "where",
        f"{table.place(int(rows[0]), column)}: this column sorts the rows into "
        f"{listing(map(quoted, labels), 6)}, and all are read as one quantity. "
        f"Choose with 'where: {{{as_key(table.header[column])}: VALUE}}'. "
        f"If they are one, add {header.renaming(column, 'ignore')}.",
    )


def _kinds(table: Table, column: int, rows: RowIndices) -> tuple[list[str], RowIndices]:
    try:
        cells = cells_of(taken(table.column(column), rows))
    except Refused:  # a column of a Parquet file that is too large to look at
        return [], rows
    codes = {cell: code for code, cell in enumerate(dict.fromkeys(cells))}
    return list(codes), np.array([codes[cell] for cell in cells])


def _levels_differ(values: Array, kinds: RowIndices) -> bool:
    """Whether the kinds lie far apart, compared with how each varies."""
    values = np.clip(values, -1e100, 1e100)
    means = np.bincount(kinds, values) / np.bincount(kinds)
    return bool(np.std(means[kinds]) > 2 * np.std(values - means[kinds]))


def _matching(value: str, cells: list[str]) -> set[str]:
    """The cell that is written so, or else those with the same number, or the same word in another case."""
    if value in cells and not is_number(value):
        return {value}
    return {cell for cell in cells if _meaning(cell) == _meaning(value)}


def _meaning(cell: str) -> float | str:
    text = tidy(cell)
    if len(text) > 15:  # a long identifier is more than a float can hold
        return text
    value = number(text, "." if "." in text else ",")
    return SWITCHES.get(text, text) if value is None or value != value else value
