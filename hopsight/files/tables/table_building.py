"""Rows of cells to a table: find the header under any titles, and keep only the data below it."""

from __future__ import annotations

from array import array
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from ...errors import Refused
from ...util.capacity import MAX_NUMBERS, MAX_STATES
from ..arrays import too_many_states
from .body import BodyFilter
from .bulk import whole_column
from .columns import Column
from .heading import take_heading
from .table import CellBlock, EmptyRow, Hints, NoRows, Row, ShortRow, Table, Warn, too_many_cells

TOP_ROWS = 200  # titles and the header are looked for in these
_BLOCK_CELLS = 50_000


def build_table(
    name: str, rows: Iterable[Row | CellBlock], hints: Hints, warn: Warn, line_word: str = "line"
) -> Table:
    """No block may begin among the top rows."""
    rest = iter(rows)
    top = _top(rest)
    table = Table(name, [], [], [], line_word)
    start = take_heading(table, top, hints, warn)
    first = next((row for row in top[start:] if not row.comment and any(row.cells)), None)
    if first is None:
        raise NoRows(f"{name} has no rows of numbers." if top else f"{name} is empty.")
    body = (row for row in chain(top[start:], rest) if isinstance(row, CellBlock) or not row.comment)
    data = BodyFilter(table, top[:start], first, hints, warn).data(body)
    _fill(table, data, len(table.header) or len(first.cells), hints)
    if not len(table.lines):
        raise NoRows(f"{name} has no rows of numbers.")
    return table


def _top(rows: Iterator[Row | CellBlock]) -> list[Row]:
    """The first rows. Comments do not count towards their number, and wide rows count for more."""
    top = []
    counted = cells = 0
    for row in rows:
        assert isinstance(row, Row)
        top.append(row)
        if not row.comment and any(row.cells):
            counted += 1
            cells += len(row.cells)
            if counted >= TOP_ROWS or (counted >= 10 and cells > _BLOCK_CELLS):
                break
    return top


def _fill(table: Table, rows: Iterable[Row | CellBlock], width: int, hints: Hints) -> None:
    lines = array("q")
    blocks: list[list[Column]] = [[] for _ in range(width)]
    block: list[list[str]] = []

    def store_block() -> None:
        if len(lines) * width > MAX_NUMBERS:
            raise too_many_cells(table.name)
        # A matrix may still lose a row and a column of labels.
        if hints.is_name is None and min(len(lines), width) > MAX_STATES + 1:
            raise too_many_states(f"{table.name} has {width:,} columns and over {MAX_STATES:,} rows")
        for parts, cells in zip(blocks, zip(*block, strict=True), strict=False):
            parts.append("\n".join(cells))
        block.clear()

    block_rows = max(16, _BLOCK_CELLS // width)
    for row in rows:
        if isinstance(row, CellBlock):
            lines.frombytes(np.arange(row.lines.start, row.lines.stop, dtype=np.int64).tobytes())
            store_block()
            for parts, column in zip(blocks, row.columns, strict=True):
                parts.append(column)
            continue
        line, cells, _ = row
        if not any(cells):
            if lines:
                table.empty_rows.append(EmptyRow(len(lines), line))
            continue
        if len(cells) < width:
            table.short_rows.append(ShortRow(len(lines), len(cells)))
            cells = cells + [""] * (width - len(cells))
        elif len(cells) > width:
            if any(cells[width:]):
                raise Refused(
                    f"{table.at_lines([line])} has {len(cells)} cells, but "
                    f"{'the header' if table.header else 'the first row'} has {width}. "
                    "Give every row the same number, and quote any cell that holds the separator."
                )
            cells = cells[:width]
        lines.append(line)
        block.append(cells)
        if len(block) == block_rows:
            store_block()
    store_block()
    table.lines = lines
    table.columns = [whole_column(pieces) for pieces in blocks]
    table.empty_rows = [row for row in table.empty_rows if row.rows_above < len(lines)]
