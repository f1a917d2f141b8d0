"""The columns of a table as numbers."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from copy import copy
from functools import cached_property

import numpy as np

from ...errors import Refused
from ...util.arrays import Array
from .bulk import floats
from .cells import EITHER_WAY, SWITCHES, decimal_marks, is_complex, is_number, number, quoted, tidy
from .columns import RowIndices, cells_of
from .table import Table, Warn
from .units import unit_of, without_unit

_OTHER_MARK = {".": ",", ",": "."}
_POINT_OR_THOUSAND = re.compile(rf"^{EITHER_WAY.pattern}$", re.MULTILINE)


class NumberColumns:
    """Turns the columns of a table into numbers.

    A gap, or a word of `missing`, gives NaN. A spreadsheet's error gives infinity, and other text is refused.
    Only a recording has a list `missing`, and only there are on and off numbers.
    `remedy` tells the user how to settle the decimal mark, where the table does not.
    """

    def __init__(
        self,
        table: Table,
        decimal: str | None,
        remedy: str,
        warn: Warn,
        missing: Sequence[float | str] | None = None,
    ) -> None:
        self.table = table
        self._decimal = decimal
        self._remedy = remedy
        self._warn = warn
        self._warned = False
        self._gap_words, self._gap_numbers = _words_and_numbers(missing)
        self.units: dict[int, str] = {}  # of the columns that have one in each cell

    def with_missing(self, missing: Sequence[float | str]) -> NumberColumns:
        """For a column that has its own."""
        if _words_and_numbers(missing) == (self._gap_words, self._gap_numbers):
            return self
        other = copy(self)
        other._gap_words, other._gap_numbers = _words_and_numbers(missing)
        return other

    def column(self, index: int, groups: Sequence[RowIndices] | None = None) -> Array:
        """In a recording, each of these groups of rows may have one unit in all its cells."""
        content = self.table.column(index)
        if isinstance(content, np.ndarray):
            return content
        if not isinstance(content, str):
            content = "\n".join(cells_of(content))
        values = self._plain(content)
        if values is None and self._gap_words is not None:
            content = self._without_units(index, content, groups)
            values = self._plain(content)
        return self._cell_by_cell(index, content) if values is None else values

    def _plain(self, content: str) -> Array | None:
        plain = self._with_decimal_points(content)
        try:
            return None if plain is None else floats(plain)
        except ValueError:
            return None

    def _without_units(self, index: int, content: str, groups: Sequence[RowIndices] | None) -> str:
        cells = content.split("\n")
        for rows in [range(len(cells))] if groups is None else [rows.tolist() for rows in groups]:
            first = next((row for row in rows if not self._is_no_reading(cells[row])), None)
            unit = None if first is None else unit_of(cells[first])
            if first is None or unit is None:
                continue
            self.units[index] = unit
            bare: dict[str, str] = {}
            for row in rows:
                cell = cells[row]
                if cell not in bare:
                    bare[cell] = self._bare(cell, unit, row, index)
                cells[row] = bare[cell]
        return "\n".join(cells)

    def _is_no_reading(self, cell: str) -> bool:
        """Whether it is a gap, a code for one, or text that is refused later."""
        if unit_of(cell) is None and not is_number(cell):
            return True
        text = tidy(cell)
        return text in (self._gap_words or ()) or number(text, ".") in (*self._gap_numbers, math.inf)

    def _bare(self, cell: str, unit: str, row: int, index: int) -> str:
        bare = without_unit(cell, unit)
        if bare is None and not self._is_no_reading(cell):
            other = f"the unit '{unit_of(cell)}'" if unit_of(cell) else "no unit"
            raise Refused(
                f"{self.table.place(row, index)}: {quoted(cell)} has {other}, and the cells above it have "
                f"'{unit}'. Units are not converted, so write the whole column in one."
            )
        return cell if bare is None else bare

    def _with_decimal_points(self, content: str) -> str | None:
        """The column for Python's `float`, unless that could misread it."""
        if "_" in content:
            return None
        if "," in content:
            commas = "." not in content and self._mark(content) == ","
            return content.replace(",", ".") if commas else None
        if "." in content and (self._decimal == "," or self._table_has_commas):
            return None if self._decimal or _POINT_OR_THOUSAND.search(content) else content
        return content

    @cached_property
    def _texts(self) -> list[str]:
        typed = self.table.typed
        return (
            [one for one in self.table.columns if isinstance(one, str)]
            if typed is None
            else ["\n".join(typed)]
        )

    @cached_property
    def _table_has_commas(self) -> bool:
        return bool(decimal_marks(self._texts, ","))

    @cached_property
    def _table_marks(self) -> set[str]:
        return decimal_marks(self._texts)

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
        if self._gap_words is not None and text in SWITCHES:
            return SWITCHES[text]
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


def _words_and_numbers(missing: Sequence[float | str] | None) -> tuple[set[str] | None, list[float]]:
    words = None if missing is None else {tidy(one) for one in missing if isinstance(one, str)}
    return words, [one for one in missing or () if not isinstance(one, str)]
