"""A sheet of an Excel workbook as a table."""

from __future__ import annotations

import zipfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from ...errors import Refused, listing, suggest
from ...util.capacity import MAX_FILE_BYTES, MAX_NUMBERS
from ...util.extras import require
from ..packing import Content
from ..paths import reading_as
from .cells import is_number
from .columns import cell_text
from .table import Hints, Row, Table, Warn, is_value, too_many_cells
from .table_building import TOP_ROWS, build_table


def sheet_table(content: Content, sheet_name: str | None, hints: Hints, warn: Warn) -> Table:
    path = content.name
    openpyxl = require("openpyxl", "excel", f"Reading {path}")
    with reading_as("an Excel workbook", path), content.open() as file:
        if sum(member.file_size for member in zipfile.ZipFile(file).infolist()) > MAX_FILE_BYTES:
            raise Refused(f"{path} unpacks to more than {MAX_FILE_BYTES:,} bytes. Save the sheet as CSV.")
        sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
        sheet = _named(path, sheets, sheet_name) if sheet_name else _with_data(path, sheets, hints, warn)
        name = f"{path}:{sheet.title}"
        typed: list[str] = []
        table = build_table(name, _rows(name, sheet, typed), hints, warn, line_word="row")
        if _has_empty_cells(table):
            _refuse_uncalculated(name, sheet, openpyxl.load_workbook(file, read_only=True)[sheet.title])
    table.typed = typed
    table.short_rows = []  # a workbook does not store the empty cells that end a row
    return table


def _named(path: str, sheets: list[Any], name: str) -> Any:
    for sheet in sheets:
        if sheet.title.strip().casefold() == name.casefold():
            return sheet
    titles = [sheet.title for sheet in sheets]
    raise Refused(f"{path} has no sheet '{name}'. {suggest(name, titles)}")


def _with_data(path: str, sheets: list[Any], hints: Hints, warn: Warn) -> Any:
    """The one sheet that has numbers, or among those the one whose header fits best."""
    if len(sheets) == 1:
        return sheets[0]
    scores = {}
    for sheet in sheets:
        rows = [row.cells for row in islice(_rows(path, sheet, []), TOP_ROWS)]
        if sheet.sheet_state == "visible" and any(is_number(cell) for cells in rows for cell in cells):
            names = max(len({cell for cell in cells if hints.names(cell)}) for cells in rows)
            mostly_numbers = any(all(map(is_value, filter(None, cells))) and any(cells) for cells in rows)
            scores[sheet] = (names, mostly_numbers)
    best = [sheet for sheet, score in scores.items() if score == max(scores.values())] or sheets[:1]
    if len(best) > 1:
        raise Refused(
            f"{path} has numbers on the sheets {listing(sheet.title for sheet in best)}. "
            f"Name one, as in {Path(path).name}:{best[0].title}."
        )
    if len(scores) > 1:
        warn(f"{path} has numbers on several sheets. Reading '{best[0].title}'; FILE:SHEET names another.")
    return best[0]


def _values(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some programs declare the wrong size
    return sheet.iter_rows(values_only=True)


def _rows(name: str, sheet: Any, typed: list[str]) -> Iterator[Row]:
    """Rows of text, at least as wide as the top ones. Cells that were text already are added to `typed`."""
    width = max((_filled_width(values) for values in islice(_values(sheet), TOP_ROWS)), default=0)
    size = 0
    for line, values in enumerate(_values(sheet), start=1):
        if (size := size + len(values)) > MAX_NUMBERS:
            raise too_many_cells(name)
        cells = [cell_text(value) for value in values[: _filled_width(values)]]
        typed.extend(cell for cell, value in zip(cells, values, strict=False) if isinstance(value, str))
        cells += [""] * (max(1, width) - len(cells))
        yield Row(line, cells, comment=cells[0].startswith(("# ", "% ")))


def _filled_width(values: tuple[Any, ...]) -> int:
    return next((width for width in range(len(values), 0, -1) if values[width - 1] is not None), 0)


def _has_empty_cells(table: Table) -> bool:
    return bool(table.empty_rows) or any("" in table.cells(index) for index in range(len(table.columns)))


def _refuse_uncalculated(name: str, results: Any, formulas: Any) -> None:
    """A formula that a script wrote has no stored result, and would pass for a gap."""
    formulas.reset_dimensions()
    for stored, written in zip(results.iter_rows(), formulas.iter_rows(), strict=False):
        for result, formula in zip(stored, written, strict=False):
            if formula.data_type == "f" and result.value is None and result.data_type == "n":
                raise Refused(
                    f"{name}, cell {formula.coordinate}: the formula has no stored result. "
                    "Open the workbook in a spreadsheet program and save it."
                )
