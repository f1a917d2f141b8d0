"""The columns of a table as numbers."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from ...errors import Refused
from ...util.arrays import Array
from .cells import EITHER_WAY, decimal_marks, is_complex, is_number, number, quoted, tidy
from .table import Table, Warn

_OTHER_MARK = {".": ",", ",": "."}
_POINT_OR_THOUSAND = re.compile(rf"^{EITHER_WAY.pattern}$", re.MULTILINE)


class NumberColumns:
    """Turns the columns of a table into numbers.

    A gap, or one of `gap_words`, gives NaN. A spreadsheet's error gives infinity, and other text is refused.
    `remedy` tells the user how to settle the decimal mark, where the table does not.
    """

    def __init__(
        self,
        table: Table,
        decimal: str | None,
        remedy: str,
        warn: Warn,
        gap_words: Iterable[str] | None = None,
    ) -> None:
        self.table = table
        self._decimal = decimal
        self._remedy = remedy
        self._warn = warn
        self._warned = False
        self._gap_words = None if gap_words is None else {tidy(word) for word in gap_words}

    def column(self, index: int) -> Array:
        content = self.table.columns[index]
        if not isinstance(content, str):
            return content
        plain = self._with_decimal_points(content)
        if plain is not None:
            try:
                return np.array([float(cell or "nan") for cell in plain.split("\n")])
            except ValueError:
                pass
        return self._cell_by_cell(index, content)

    def _with_decimal_points(self, content: str) -> str | None:
        """The column for Python's `float`, unless that could misread it."""
        if "_" in content:
            return None
        if "," in content:
            commas = "." not in content and self._mark(content) == ","
            return content.replace(",", ".") if commas else None
        if "." in content and (self._decimal == "," or "," in self._table_marks):
            return None if self._decimal or _POINT_OR_THOUSAND.search(content) else content
        return content

    @cached_property
    def _table_marks(self) -> set[str]:
        typed = self.table.typed
        texts = [column for column in self.table.columns if isinstance(column, str)]
        return decimal_marks(texts if typed is None else ["\n".join(typed)])

    def _mark(self, content: str) -> str | None:
        """The decimal mark that the scenario, the column or else the table vouches for."""
        if self._decimal:
            return self._decimal
        marks = (self.table.typed is None and decimal_marks([content])) or self._table_marks
        if len(marks) == 1:
            return next(iter(marks))
        return None if "," in content else "."

    def _cell_by_cell(self, index: int, content: str) -> Array:
        mark = self._mark(content)
        cells = content.split("\n")
        values: dict[str, float] = {}
        for row, cell in enumerate(cells):
            if cell not in values:
                values[cell] = self._value(cell, mark, row, index)
        return np.array([values[cell] for cell in cells])

    def _value(self, cell: str, mark: str | None, row: int, index: int) -> float:
        text = tidy(cell)
        if self._gap_words and text in self._gap_words:
            return math.nan
        if EITHER_WAY.fullmatch(text) and not self._decimal and mark != text[-4]:
            said = f"{self.table.place(row, index)}: {quoted(cell)}"
            whole = text[:-4] + text[-3:]
            fraction = f"{text[:-4]}.{text[-3:]}"
            if mark is None:
                raise Refused(f"{said} may mean {fraction} or {whole}. {self._remedy}")
            if not self._warned:
                self._warned = True
                self._warn(f"{said} is read as {whole}, since other cells have '{mark}' before decimals.")
        value = number(text, mark or ".")
        if value is None and (not self._decimal or self.table.typed is not None):
            value = number(text, _OTHER_MARK[mark or "."])
        if value is not None:
            return value
        said = f"{self.table.place(row, index)}: {quoted(cell)}"
        if is_number(cell):
            raise Refused(f"{said} does not fit 'decimal: \"{mark}\"'. Correct the one or the other.")
        if is_complex(cell):
            raise Refused(f"{said} is complex. Only real numbers can be used.")
        as_gap = "" if self._gap_words is None else " If it stands for no reading, list it under 'missing'."
        raise Refused(f"{said} is not a number. Write the number alone, with no unit or remark.{as_gap}")
