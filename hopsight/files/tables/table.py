"""A table of cells, whichever format it came from."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ...errors import Refused, listing
from ...util.arrays import Array
from ...util.capacity import MAX_NUMBERS
from .cells import is_complex, is_gap, is_number, quoted
from .dates import duration, moment

Warn = Callable[[str], None]
DAMAGED_NUMBER = re.compile(r"[-+.]?\d\S*")


class Row(NamedTuple):
    """One line of a file, split into its cells."""

    line: int
    cells: list[str]
    comment: bool = False


class EmptyRow(NamedTuple):
    """A row of empty cells among the data."""

    rows_above: int
    line: int


class ShortRow(NamedTuple):
    """A row of data with fewer cells than the table has columns."""

    row: int
    cells: int


class NoHeader(Refused):
    """Nothing names the columns. If the first row holds only numbers, `numbers` says how many."""

    def __init__(self, message: str, numbers: int = 0) -> None:
        super().__init__(message)
        self.numbers = numbers


@dataclass(frozen=True)
class Hints:
    """What the scenario says about a table."""

    columns: Sequence[str] | None = None
    is_name: Callable[[str], bool] | None = None  # given if there has to be a header, or `columns`
    decimal: str | None = None
    gap_words: Collection[str] = ()  # in lower case

    def has_gap_word(self, cells: Iterable[str]) -> bool:
        return any(cell.lower() in self.gap_words for cell in cells)


@dataclass
class Table:
    """The cells of a file or a sheet, column by column.

    A column of text is one string with a cell on each line, which takes a tenth of a list's memory.
    """

    name: str
    header: list[str]
    columns: list[str | Array]
    lines: Sequence[int]
    line_word: str = "line"
    units: list[str] = field(default_factory=list)
    empty_rows: list[EmptyRow] = field(default_factory=list)
    short_rows: list[ShortRow] = field(default_factory=list)
    spaced: bool = False  # split at white space, so that an empty cell leaves no trace
    typed: list[str] | None = None  # of a workbook: the cells stored as text, which alone have a locale

    def cells(self, column: int) -> list[str]:
        content = self.columns[column]
        return content.split("\n") if isinstance(content, str) else [str(value) for value in content]

    def first_cell(self, column: int) -> str:
        content = self.columns[column]
        return content.partition("\n")[0] if isinstance(content, str) else str(content[0])

    def blank(self, column: int, rows: Iterable[int]) -> None:
        """Empties cells that are not to be read, so that no text in them is refused."""
        if isinstance(self.columns[column], str):
            cells = self.cells(column)
            for row in rows:
                cells[row] = ""
            self.columns[column] = "\n".join(cells)

    def drop(self, rows: Collection[int]) -> None:
        """Takes these rows out. It is for a table with times, as it does not renumber the empty rows."""
        kept = [row for row in range(len(self.lines)) if row not in rows]
        for column, content in enumerate(self.columns):
            if isinstance(content, str):
                cells = self.cells(column)
                self.columns[column] = "\n".join(cells[row] for row in kept)
            else:
                self.columns[column] = content[kept]
        self.lines = [self.lines[row] for row in kept]

    def at_lines(self, lines: Iterable[int]) -> str:
        return f"{self.name}, {self.line_word} {listing(lines, 5)}"

    def place(self, row: int, column: int | None = None) -> str:
        place = self.at_lines([self.lines[row]])
        if column is None:
            return place
        named = column < len(self.header) and self.header[column]
        return f"{place}, column {quoted(self.header[column]) if named else column + 1}"


def is_value(cell: str) -> bool:
    return is_number(cell) or is_complex(cell) or moment(cell) is not None or math.isfinite(duration(cell))


def is_word(cell: str) -> bool:
    return not (DAMAGED_NUMBER.fullmatch(cell) or is_gap(cell) or is_value(cell))


def too_many_cells(name: str) -> Refused:
    return Refused(f"{name} has more than {MAX_NUMBERS:,} cells. Keep only those you need.")
