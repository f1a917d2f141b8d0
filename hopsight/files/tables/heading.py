"""What stands above a table's data: titles, the header, and rows of units or types."""

from __future__ import annotations

import re
from itertools import islice
from statistics import mode

from ...errors import Refused, listing
from .cells import is_gap, is_number, is_switch, quoted
from .dates import moment
from .table import Hints, NoHeader, Row, Table, Warn, is_reading, is_value, is_word
from .units import unit_of

_MOST_UNIT_ROWS = 3  # some loggers add a row of types, and one for how each column was sampled
_TYPE = re.compile(
    r"\d*[sdn]|u?int(?:eger)?\d*|float\d*|double|long|real|number|numeric|str(?:ing)?|text|bool(?:ean)?"
    r"|date(?:time)?\d*|timestamp",
    re.IGNORECASE,
)


def take_heading(table: Table, top: list[Row], hints: Hints, warn: Warn) -> int:
    """Gives the table its header and its units. Returns where the data start among the `top` rows."""
    if hints.is_name and hints.columns is None:
        return _take_units(table, top, _take_named_header(table, top, hints, warn), hints, warn)
    return _take_titles(table, top, hints, warn)


def _take_named_header(table: Table, top: list[Row], hints: Hints, warn: Warn) -> int:
    """The header is the row with most names that the scenario knows. Date,2024-01-31 is a title."""
    best = (False, 0, False, False)
    header = None
    among_numbers = False
    for index, row in enumerate(top):
        names = {cell for cell in row.cells if hints.names(cell)}
        # Agents may be called 1 and 2, but those are readings once the data have begun.
        is_data = among_numbers and all(map(is_number, names))
        is_repeat = (
            header is not None
            and row.cells == top[header].cells
            and (among_numbers or not top[header].comment)
        )
        if names and not (is_data or is_repeat):
            has_date = any(moment(cell) for cell in row.cells if cell not in names)
            score = (not has_date, len(names), not row.comment, _data_follow(top, index, hints))
            if score > best:
                best = score
                header = index
        among_numbers = among_numbers or (not row.comment and is_value(first_cell(row)))
    if header is None:
        first = next((row for row in top if not row.comment and any(row.cells)), None)
        if first is None:
            return len(top)
        numbers = all(map(is_number, first.cells))
        shown = quoted(", ".join(first.cells)) if numbers else listing(map(quoted, first.cells), 20)
        raise NoHeader(
            f"{table.name} has no header that names an agent or what it measures: {table.line_word} "
            f"{first.line} is {shown}. Say what its columns are under 'rename', or list all under 'columns'.",
            len(first.cells) if numbers else 0,
            has_titles=not any(map(is_reading, first.cells)),
        )
    table.header = top[header].cells
    data_above = [
        row.line
        for row in top[:header]
        if not row.comment and len(row.cells) == len(table.header) and _is_data(row.cells, hints)
    ]
    if data_above:
        warn(
            f"{table.at_lines(data_above)}: skipped, as it is above the header. Move the header up to use it."
        )
    return header + 1


def first_cell(row: Row) -> str:
    return row.cells[0] or next(filter(None, row.cells), "")


def _is_data(cells: list[str], hints: Hints) -> bool:
    is_of_an_agent = len(cells) > 2 and hints.names(cells[0]) and all(map(is_number, cells[1:]))
    return is_of_an_agent or all(map(is_value, cells))


def _data_follow(top: list[Row], index: int, hints: Hints) -> bool:
    below = islice((row for row in top[index + 1 :] if not row.comment), _MOST_UNIT_ROWS + 1)
    for row in below:
        if any(map(is_reading, row.cells)):
            return len(row.cells) > 2 or is_reading(first_cell(row)) or hints.names(first_cell(row))
    return False


def _take_units(table: Table, top: list[Row], start: int, hints: Hints, warn: Warn) -> int:
    """Returns where the data start, after the rows of units or types that may stand under the header."""
    below = [(index, row) for index, row in enumerate(top) if index >= start and not row.comment]
    for count, (index, row) in enumerate(below[:_MOST_UNIT_ROWS]):
        following = below[count + 1][1].cells if count + 1 < len(below) else row.cells
        if hints.has_gap_word(row.cells) or _holds_data(row.cells, following):
            break
        if len(row.cells) < 2 or set(row.cells) <= set("sdn") or not all(map(_TYPE.fullmatch, row.cells)):
            if not any(is_word(cell) or cell == "-" or unit_of(cell) for cell in row.cells):
                break
            warn(f"{table.at_lines([row.line])}: skipped as a row of units.")
            table.units = table.units or row.cells
        start = index + 1
    return start


def _holds_data(cells: list[str], following: list[str]) -> bool:
    """15s may be a reading with its unit or a column's type. The row below shows which."""
    if any(is_switch(cell) or (is_value(cell) and not _TYPE.fullmatch(cell)) for cell in cells):
        return True
    below = [other for cell, other in zip(cells, following, strict=False) if unit_of(cell) or is_value(cell)]
    return bool(below) and all(unit_of(other) or is_gap(other) for other in below)


def _take_titles(table: Table, top: list[Row], hints: Hints, warn: Warn) -> int:
    """With no names to look for, whatever has more words than the data is a title or a header."""
    filled = [(index, row) for index, row in enumerate(top) if not row.comment and any(row.cells)]
    last = [row.cells for _, row in filled[len(filled) // 2 :][-9:]]
    usual_words = min((sum(map(is_word, cells)) for cells in last), default=0)
    usual_width = mode(len(cells) for cells in last) if last else 0
    table.header = list(hints.columns or [])
    given = [column.casefold() for column in table.header]
    for index, row in filled:
        cells = [cell for cell in row.cells if cell]
        words = sum(map(is_word, cells))
        values = sum(not is_word(cell) and not is_gap(cell) for cell in cells)
        if given and not values and any(map(is_reading, cells)):
            return index
        if (titles := [cell.casefold() for cell in cells]) == given:
            continue
        if not values and sorted(titles) == sorted(given):
            raise Refused(
                f"{table.at_lines([row.line])} has the names of 'columns' in another order. "
                "Leave 'columns' out, or put it in the file's order."
            )
        if values:
            out_of_shape = words > values or len(row.cells) != usual_width
            if not (words > usual_words and is_word(cells[0]) and out_of_shape):
                return index
            warn(f"{table.at_lines([row.line])}: skipped {quoted(' '.join(cells))} as a title.")
        elif not words and not (index > 0 and set(cells) == {"-"}):
            return index
        elif not given and len(row.cells) == usual_width and len(cells) > sum(map(bool, table.header)):
            table.header = row.cells
    return len(top)
