"""Which of the rows below a table's header are data."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator

import numpy as np

from ...errors import Refused
from .cells import quoted
from .columns import Column, cells_of, empty_cells
from .heading import first_cell
from .table import DAMAGED_NUMBER, CellBlock, Hints, Row, Table, Warn, is_reading, is_word
from .units import unit_of

_SUMMARY = re.compile(r"(?:grand )?(?:totals?|sum|mean|average):?", re.IGNORECASE)
_KEY = re.compile(r"[^:=\d]*")
_LONGEST_HEADING = 200


class BodyFilter:
    """Leaves out rows of totals, and what a logger prints when it starts again or begins a new segment.

    `above` are the rows above the data, and `first` is the first row of data.
    """

    def __init__(self, table: Table, above: list[Row], first: Row, hints: Hints, warn: Warn) -> None:
        self._table = table
        self._hints = hints
        self._warn = warn
        self._headings = {_lowered(row.cells) for row in above if any(map(_is_label, row.cells))}
        if any(map(is_word, table.header)):
            self._headings.add(_lowered(table.header))
        self._first_cells = {heading[0] for heading in self._headings}
        titles = [row for row in above if not row.comment and row.cells != table.header]
        self._keys = {_key(row.cells[0]) for row in titles if hints.is_name} - {""}
        self._begins_with_words = _is_text(first.cells[0])
        self._messages: list[Row] = []
        self._doubtful: list[Row] = []  # they are titles if the header comes again before any data
        self._titles: list[Row] = []  # as wide as the data, so only a header below lets them pass in silence

    def data(self, rows: Iterable[Row | CellBlock]) -> Iterator[Row | CellBlock]:
        for row in rows:
            if isinstance(row, CellBlock) and self._is_all_data(row):
                yield from self._no_header_follows()
                yield row
                continue
            for one in row.rows() if isinstance(row, CellBlock) else [row]:
                if one.cells[0].lower() in self._first_cells and _lowered(one.cells) in self._headings:
                    self._messages += [title for title in self._doubtful if any(title.cells)]
                    self._doubtful.clear()
                    self._titles.clear()
                elif not self._is_skipped(one):
                    self._doubtful.append(one)
                    if not self._may_be_title(one) or len(self._doubtful) > _LONGEST_HEADING:
                        yield from self._no_header_follows()
        yield from self._no_header_follows()
        if messages := sorted(self._messages):
            lines = self._table.at_lines(row.line for row in messages)
            self._warn(
                f"{lines}: skipped {quoted(' '.join(messages[0].cells))}, as a line with no data in it."
            )

    def _no_header_follows(self) -> list[Row]:
        """The doubtful rows, which are then data."""
        rows = self._doubtful
        self._messages += self._titles
        self._doubtful = []
        self._titles = []
        return rows

    def _is_all_data(self, block: CellBlock) -> bool:
        """Whether no row of it needs a closer look. Most tables have a digit first in every row."""
        firsts = block.columns[0]
        if len(block.columns) != len(self._table.header):
            return False
        if _begin_as_numbers(firsts) and not any(map(_begin_as_numbers, self._first_cells)):
            return True
        if not _begin_as_numbers(block.columns[-1]):
            return False
        words = set(cells_of(firsts))
        return not any(
            word.lower() in self._first_cells
            or _SUMMARY.fullmatch(word)
            or _key(word) in self._keys
            or not word
            for word in words
        )

    def _is_skipped(self, row: Row) -> bool:
        first = first_cell(row)
        hints = self._hints
        if first[:1].isdigit():
            return False
        if first[:1].isalpha() and _SUMMARY.fullmatch(first) and not hints.names(first):
            self._warn(f"{self._table.at_lines([row.line])}: skipped the row {quoted(first)}.")
            return True
        if _key(row.cells[0]) in self._keys and self._is_title_again(row):
            self._titles += [row] if len(row.cells) == len(self._table.header) else []
            return True
        if hints.is_name and self._is_message(row):
            self._messages.append(row)
            return True
        return False

    def _is_title_again(self, row: Row) -> bool:
        """For a row that begins like a title above the header, such as Samples,50 after Samples,100."""
        if not self._begins_with_words:
            return _is_text(row.cells[0]) and not self._hints.has_gap_word(row.cells[:1])
        return len(row.cells) != len(self._table.header) and not self._hints.names(row.cells[0])

    def _may_be_title(self, row: Row) -> bool:
        if self._begins_with_words or row.cells[0][:1].isdigit() or not self._keys:
            return False
        return not any(row.cells) or (_is_text(row.cells[0]) and not self._hints.has_gap_word(row.cells))

    def _is_message(self, row: Row) -> bool:
        """Whether a row has only words, and cannot be a row of the table whose every reading has failed."""
        cells = row.cells
        hints = self._hints
        if DAMAGED_NUMBER.fullmatch(cells[-1]) or not all(map(_is_text, cells)) or hints.has_gap_word(cells):
            return False
        titles = _lowered(self._table.header)
        known = [(at, cell) for at, cell in enumerate(_lowered(cells)) if cell in titles]
        # A header need not agree with `columns`, which is there to replace it, but its order must.
        moved = any(titles.index(cell) != at for at, cell in known)
        if len(cells) > 1 and (moved or (known and hints.columns is None)):
            raise Refused(
                f"{self._table.at_lines([row.line])} is a header with other columns than the first. "
                "Cut the file there, and list both parts under 'file'."
            )
        return len(cells) < sum(map(bool, titles)) or len(set(cells)) == len(cells) > 1


def _is_label(cell: str) -> bool:
    """A word, or a type such as 15s."""
    return is_word(cell) or unit_of(cell) is not None


def _is_text(cell: str) -> bool:
    return is_word(cell) and not is_reading(cell)


def _begin_as_numbers(column: Column) -> bool:
    if not isinstance(column, str):
        return not empty_cells(column).any()
    signs = np.frombuffer(f"\n{column}\n".encode(), np.uint8)
    firsts = signs[1:][signs[:-1] == ord("\n")]
    return bool(((firsts - ord("0") < 10) | (firsts == ord("-"))).all())


def _key(cell: str) -> str:
    """The words that a title begins with."""
    match = _KEY.match(cell)
    return match[0].strip().lower() if match else ""


def _lowered(cells: Iterable[str]) -> tuple[str, ...]:
    return tuple(cell.lower() for cell in cells)
