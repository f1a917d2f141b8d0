"""Rows of cells to a table: find the header under any titles, and keep the data column by column."""

from __future__ import annotations

import re
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from statistics import mode
from typing import NamedTuple

from ..capacity import MAX_NUMBERS
from ..errors import Refused
from ..model import Array
from .cells import is_complex, is_gap, is_number, quoted
from .dates import moment

Warn = Callable[[str], None]
TOP_ROWS = 200  # titles and the header are looked for in these
_BLOCK_CELLS = 50_000
_DAMAGED_NUMBER = re.compile(r"[-+.]?\d\S*")
_SUMMARY = re.compile(r"(?:grand )?(?:totals?|sum|mean|average):?", re.IGNORECASE)


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool = False


@dataclass(frozen=True)
class Hints:
    """What the scenario says about a table."""

    columns: Sequence[str] | None = None
    is_name: Callable[[str], bool] | None = None  # given if there has to be a header, or `columns`
    decimal: str | None = None


@dataclass
class Table:
    """A column of text is one string with a cell on each line, which takes a tenth of a list's memory."""

    name: str
    header: list[str]
    columns: list[str | Array]
    lines: Sequence[int]
    line_word: str = "line"
    units: list[str] = field(default_factory=list)
    empty_rows: list[tuple[int, int]] = field(default_factory=list)  # rows of data above it, and line
    short_rows: list[tuple[int, int]] = field(default_factory=list)  # row, and how many cells it has
    spaced: bool = False  # split at white space, so that an empty cell leaves no trace
    typed: list[str] | None = None  # of a workbook: the cells stored as text, which alone have a locale

    def cells(self, column: int) -> list[str]:
        content = self.columns[column]
        return content.split("\n") if isinstance(content, str) else [str(value) for value in content]

    def place(self, row: int, column: int | None = None) -> str:
        place = f"{self.name}, {self.line_word} {self.lines[row]}"
        if column is None:
            return place
        named = column < len(self.header) and self.header[column]
        return f"{place}, column {quoted(self.header[column]) if named else column + 1}"


def is_value(cell: str) -> bool:
    return is_number(cell) or is_complex(cell) or moment(cell) is not None


def build_table(name: str, rows: Iterable[Row], hints: Hints, warn: Warn, line_word: str = "line") -> Table:
    rest = iter(rows)
    top = _top(rest)
    table = Table(name, [], [], [], line_word)
    if hints.is_name and hints.columns is None:
        start = _take_named_header(table, top, hints.is_name, warn)
    else:
        start = _take_titles(table, top, hints, warn)
    body = (row for row in chain(top[start:], rest) if not row.comment)
    widths = [len(row.cells) for row in top[start:] if not row.comment and any(row.cells)]
    if not widths:
        raise Refused(f"{name} has no rows of numbers." if top else f"{name} is empty.")
    _fill(table, _without_summary(table, body, hints, warn), len(table.header) or widths[0])
    if not table.lines:
        raise Refused(f"{name} has no rows of numbers.")
    return table


def _top(rows: Iterator[Row]) -> list[Row]:
    """The first rows. Comments do not count towards their number, and wide rows count for more."""
    top, counted, cells = [], 0, 0
    for row in rows:
        top.append(row)
        if not row.comment and any(row.cells):
            counted, cells = counted + 1, cells + len(row.cells)
            if counted >= TOP_ROWS or (counted >= 10 and cells > _BLOCK_CELLS):
                break
    return top


def _is_word(cell: str) -> bool:
    return not (_DAMAGED_NUMBER.fullmatch(cell) or is_gap(cell) or is_value(cell))


def _take_named_header(table: Table, top: list[Row], is_name: Callable[[str], bool], warn: Warn) -> int:
    """The header is the row with most names that the scenario knows. Returns where the data start."""
    best, header = (0, False), None
    among_numbers = False
    for index, row in enumerate(top):
        names = {cell for cell in row.cells if is_name(cell)}
        # Agents may be called 1 and 2, but those are readings once the data have begun.
        score = (len(names), not row.comment)
        if names and score > best and not (among_numbers and all(map(is_number, names))):
            best, header = score, index
        among_numbers = among_numbers or (not row.comment and is_value(next(filter(None, row.cells), "")))
    if header is None:
        first = next((row for row in top if not row.comment and any(row.cells)), None)
        if first is None:
            return len(top)
        raise Refused(
            f"{table.name} has no header that names an agent or what it measures: {table.line_word} "
            f"{first.line} is {quoted(', '.join(first.cells))}. Add one, or list the names under 'columns'."
        )
    table.header = top[header].cells
    below = ((index, row) for index, row in enumerate(top) if index > header and not row.comment)
    for index, row in islice(below, 1):
        if not any(map(is_value, row.cells)) and any(_is_word(cell) or cell == "-" for cell in row.cells):
            warn(f"{table.name}, {table.line_word} {row.line}: skipped as a row of units.")
            table.units = row.cells
            return index + 1
    return header + 1


def _take_titles(table: Table, top: list[Row], hints: Hints, warn: Warn) -> int:
    """With no names to look for, whatever has more words than the data is a title or a header."""
    filled = [(index, row) for index, row in enumerate(top) if not row.comment and any(row.cells)]
    last = [row.cells for _, row in filled[len(filled) // 2 :][-9:]]
    usual_words = min((sum(map(_is_word, cells)) for cells in last), default=0)
    usual_width = mode(len(cells) for cells in last) if last else 0
    table.header = list(hints.columns or [])
    given = [column.casefold() for column in table.header]
    for index, row in filled:
        cells = [cell for cell in row.cells if cell]
        words = sum(map(_is_word, cells))
        values = sum(not _is_word(cell) and not is_gap(cell) for cell in cells)
        if [cell.casefold() for cell in cells] == given:
            continue
        if values:
            out_of_shape = words > values or len(row.cells) != usual_width
            if not (words > usual_words and _is_word(cells[0]) and out_of_shape):
                return index
            warn(f"{table.name}, {table.line_word} {row.line}: skipped {quoted(' '.join(cells))} as a title.")
        elif not words and not (index > 0 and set(cells) == {"-"}):
            return index
        elif hints.columns is None and len(row.cells) == usual_width:
            if len(cells) > sum(map(bool, table.header)):
                table.header = row.cells
    return len(top)


def _without_summary(table: Table, rows: Iterable[Row], hints: Hints, warn: Warn) -> Iterator[Row]:
    for row in rows:
        first = row.cells[0] or next(filter(None, row.cells), "")
        if first[:1].isalpha() and _SUMMARY.fullmatch(first) and not (hints.is_name and hints.is_name(first)):
            warn(f"{table.name}, {table.line_word} {row.line}: skipped the row {quoted(first)}.")
        # A logger that is restarted writes its header again.
        elif row.cells != table.header or not any(map(_is_word, row.cells)):
            yield row


def _fill(table: Table, rows: Iterable[Row], width: int) -> None:
    lines = array("q")
    blocks: list[list[str]] = [[] for _ in range(width)]
    block: list[list[str]] = []

    def store_block() -> None:
        if len(lines) * width > MAX_NUMBERS:
            raise Refused(f"{table.name} has more than {MAX_NUMBERS:,} cells. Keep only those you need.")
        for parts, cells in zip(blocks, zip(*block, strict=True), strict=False):
            parts.append("\n".join(cells))
        block.clear()

    block_rows = max(16, _BLOCK_CELLS // width)
    for line, cells, _ in rows:
        if not any(cells):
            if lines:
                table.empty_rows.append((len(lines), line))
            continue
        if len(cells) < width:
            table.short_rows.append((len(lines), len(cells)))
            cells = cells + [""] * (width - len(cells))
        elif len(cells) > width:
            if any(cells[width:]):
                raise Refused(
                    f"{table.name}, {table.line_word} {line} has {len(cells)} cells, but "
                    f"{'the names of the columns number' if table.header else 'the first row has'} {width}. "
                    "Give every row the same number, and quote any cell that holds the separator."
                )
            cells = cells[:width]
        lines.append(line)
        block.append(cells)
        if len(block) == block_rows:
            store_block()
    store_block()
    table.lines = lines
    table.columns = ["\n".join(parts) for parts in blocks]
    table.empty_rows = [(above, line) for above, line in table.empty_rows if above < len(lines)]
