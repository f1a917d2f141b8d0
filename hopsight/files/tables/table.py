"""A table of cells, whichever format it came from."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from ...errors import Refused, listing
from ...util.capacity import MAX_NUMBERS
from .cells import is_complex, is_gap, is_number, is_switch, quoted
from .columns import Column, RowIndices, cell_of, cells_of, first_filled, taken
from .dates import duration, moment
from .units import unit_of

Warn = Callable[[str], None]
DAMAGED_NUMBER = re.compile(r"[-+.]?\d\S*")


class Row(NamedTuple):
    """One line of a file, split into its cells."""

    line: int
    cells: list[str]
    comment: bool = False


class CellBlock(NamedTuple):
    """Consecutive lines with equally many cells, column by column."""

    lines: range
    columns: list[Column]

    def rows(self) -> Iterator[Row]:
        cells = zip(*map(cells_of, self.columns), strict=True)
        return (Row(line, list(row)) for line, row in zip(self.lines, cells, strict=True))


class EmptyRow(NamedTuple):
    """A row of empty cells among the data."""

    rows_above: int
    line: int


class ShortRow(NamedTuple):
    """A row of data with fewer cells than the table has columns."""

    row: int
    cells: int


class NoHeader(Refused):
    """Nothing names the columns. If the first row holds only numbers, `numbers` says how many.

    `has_titles` says that the first row has only words, though none that the scenario knows.
    """

    def __init__(self, message: str, numbers: int = 0, has_titles: bool = False) -> None:
        super().__init__(message)
        self.numbers = numbers
        self.has_titles = has_titles


class NoRows(Refused):
    """Nothing can be read from a file. Among the parts of a recording, such a one is skipped."""


@dataclass(frozen=True)
class Hints:
    """What the scenario says about a table."""

    columns: Sequence[str] | None = None
    is_name: Callable[[str], bool] | None = None  # given if there has to be a header, or `columns`
    decimal: str | None = None
    gap_words: Collection[str] = ()  # in lower case
    topic: str | None = None

    def names(self, cell: str) -> bool:
        return self.is_name is not None and self.is_name(cell)

    def has_gap_word(self, cells: Iterable[str]) -> bool:
        return any(cell.lower() in self.gap_words for cell in cells)


class Parts(NamedTuple):
    """The files that a table was joined from, and which of them each row is from."""

    names: list[str]
    line_words: list[str]
    of_row: RowIndices


@dataclass
class Table:
    """The cells of a file or a sheet, column by column. A function stands for one that is not read yet."""

    name: str
    header: list[str]
    columns: list[Column | Callable[[], Column]]
    lines: Sequence[int] | RowIndices
    line_word: str = "line"
    units: list[str] = field(default_factory=list)
    empty_rows: list[EmptyRow] = field(default_factory=list)
    short_rows: list[ShortRow] = field(default_factory=list)
    spaced: bool = False  # split at white space, so that an empty cell leaves no trace
    typed: list[str] | None = None  # of a workbook: the cells stored as text, which alone have a locale
    open_end: int | None = None  # the column in which the text ends, if its last line has no line end
    notes: list[str] = field(default_factory=list)  # how it was read, for `check`
    parts: Parts | None = None
    _every_row: RowIndices = field(default_factory=lambda: np.arange(0), repr=False)

    @property
    def every_row(self) -> RowIndices:
        if len(self._every_row) != len(self.lines):
            self._every_row = np.arange(len(self.lines))
        return self._every_row

    def column(self, index: int) -> Column:
        column = self.columns[index]
        return column() if callable(column) else column

    def cells(self, column: int) -> list[str]:
        return cells_of(self.column(column))

    def cell(self, row: int, column: int) -> str:
        return cell_of(self.column(column), int(row))

    def first_filled(self, column: int) -> str:
        return first_filled(self.column(column))

    def blank(self, column: int, rows: Iterable[int]) -> None:
        """Empties cells that are not to be read, so that no text in them is refused."""
        if isinstance(self.column(column), str):
            cells = self.cells(column)
            for row in rows:
                cells[row] = ""
            self.columns[column] = "\n".join(cells)

    def keep(self, rows: RowIndices) -> None:
        """Keeps only these rows, in this order."""
        self.columns = [
            partial(_taken_later, column, rows) if callable(column) else taken(column, rows)
            for column in self.columns
        ]
        self.lines = np.asarray(self.lines)[rows]
        above = np.searchsorted(np.sort(rows), [row.rows_above for row in self.empty_rows]).tolist()
        self.empty_rows = [
            EmptyRow(count, row.line) for count, row in zip(above, self.empty_rows, strict=True)
        ]
        self.short_rows = []
        if self.parts:
            self.parts = self.parts._replace(of_row=self.parts.of_row[rows])

    def drop(self, rows: Sequence[int] | RowIndices) -> None:
        self.keep(np.delete(np.arange(len(self.lines)), rows))

    def at_lines(self, lines: Iterable[int]) -> str:
        return at_lines(self.name, self.line_word, lines)

    def at_rows(self, rows: Sequence[int] | RowIndices) -> str:
        """Of a table in parts, it names the rows that are in the same part as the first."""
        if self.parts is None:
            return self.at_lines(self.lines[row] for row in rows)
        names, line_words, of_row = self.parts
        part = of_row[rows[0]]
        lines = [self.lines[row] for row in rows if of_row[row] == part]
        more = f", and {len(rows) - len(lines):,} in other parts" if len(lines) < len(rows) else ""
        return at_lines(names[part], line_words[part], lines) + more

    def place(self, row: int, column: int | None = None) -> str:
        place = self.at_rows([row])
        if column is None:
            return place
        named = column < len(self.header) and self.header[column]
        return f"{place}, column {quoted(self.header[column]) if named else column + 1}"


def at_lines(name: str, line_word: str, lines: Iterable[int]) -> str:
    return f"{name}, {line_word} {listing(lines, 5)}"


def _taken_later(read: Callable[[], Column], rows: RowIndices) -> Column:
    return taken(read(), rows)


def is_reading(cell: str) -> bool:
    """Whether a cell of a recording holds data. There it may also have a unit, or be on or off."""
    return is_value(cell) or is_switch(cell) or unit_of(cell) is not None


def is_value(cell: str) -> bool:
    return is_number(cell) or is_complex(cell) or moment(cell) is not None or math.isfinite(duration(cell))


def is_word(cell: str) -> bool:
    return not (DAMAGED_NUMBER.fullmatch(cell) or is_gap(cell) or is_value(cell))


def too_many_cells(name: str) -> Refused:
    return Refused(f"{name} has more than {MAX_NUMBERS:,} cells. Keep only those you need.")
