"""Several tables as one: their rows in turn, under all their titles."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ...util.capacity import MAX_NUMBERS
from .columns import Column, stacked
from .names import normal_form
from .table import EmptyRow, Parts, Table, too_many_cells

_Key = tuple[str, int]  # a title, and how often it has come before in its table


def joined(name: str, tables: Sequence[Table]) -> Table:
    """A column that a table lacks has gaps in its rows."""
    places = [_places(table.header) for table in tables]
    titles: dict[_Key, str] = {}
    units: dict[_Key, str] = {}
    for table, place in zip(tables, places, strict=True):
        for key, column in place.items():
            titles.setdefault(key, table.header[column])
            units[key] = units.get(key) or "".join(table.units[column : column + 1])
    lengths = [len(table.lines) for table in tables]
    columns: list[Column | Callable[[], Column]] = []
    cells = 0
    for key in titles:
        holders = [(table, place.get(key)) for table, place in zip(tables, places, strict=True)]
        stack = partial(_stacked, holders, lengths)
        is_unread = any(column is not None and callable(table.columns[column]) for table, column in holders)
        cells += 0 if is_unread else sum(lengths)
        if cells > MAX_NUMBERS:
            raise too_many_cells(name)
        columns.append(stack if is_unread else stack())
    starts = (np.cumsum(lengths) - lengths).tolist()
    typed = [table.typed for table in tables if table.typed is not None]
    return Table(
        name,
        list(titles.values()),
        columns,
        np.concatenate([np.asarray(table.lines) for table in tables]),
        units=list(units.values()),
        empty_rows=[
            EmptyRow(start + row.rows_above, row.line)
            for table, start in zip(tables, starts, strict=True)
            for row in table.empty_rows
        ],
        typed=[cell for cells in typed for cell in cells] if len(typed) == len(tables) else None,
        notes=list(dict.fromkeys(note for table in tables for note in table.notes)),
        parts=Parts(
            [table.name for table in tables],
            [table.line_word for table in tables],
            np.repeat(np.arange(len(tables)), lengths),
        ),
    )


def _places(header: list[str]) -> dict[_Key, int]:
    seen: Counter[str] = Counter()
    places = {}
    for column, title in enumerate(map(normal_form, header)):
        places[title, seen[title]] = column
        seen[title] += 1
    return places


def _stacked(holders: list[tuple[Table, int | None]], lengths: list[int]) -> Column:
    return stacked([None if column is None else table.column(column) for table, column in holders], lengths)
