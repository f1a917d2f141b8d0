"""Rows of cells to a table: find the header under any titles, and keep only the data below it."""

from __future__ import annotations

import re
from array import array
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from statistics import mode

from ...errors import Refused, listing
from ...util.capacity import MAX_NUMBERS, MAX_STATES
from ..arrays import too_many_states
from .cells import is_gap, is_number, quoted
from .table import (
    DAMAGED_NUMBER,
    EmptyRow,
    Hints,
    NoHeader,
    Row,
    ShortRow,
    Table,
    Warn,
    is_value,
    is_word,
    too_many_cells,
)

TOP_ROWS = 200  # titles and the header are looked for in these
_BLOCK_CELLS = 50_000
_MOST_UNIT_ROWS = 2  # some loggers add a row for how each column was sampled
_SUMMARY = re.compile(r"(?:grand )?(?:totals?|sum|mean|average):?", re.IGNORECASE)


def build_table(name: str, rows: Iterable[Row], hints: Hints, warn: Warn, line_word: str = "line") -> Table:
    rest = iter(rows)
    top = _top(rest)
    table = Table(name, [], [], [], line_word)
    if hints.is_name and hints.columns is None:
        start = _take_named_header(table, top, hints.is_name, warn)
        start = _take_units(table, top, start, hints, warn)
    else:
        start = _take_titles(table, top, hints, warn)
    body = (row for row in chain(top[start:], rest) if not row.comment)
    widths = [len(row.cells) for row in top[start:] if not row.comment and any(row.cells)]
    if not widths:
        raise Refused(f"{name} has no rows of numbers." if top else f"{name} is empty.")
    data = _only_data(table, body, top[:start], hints, warn)
    _fill(table, data, len(table.header) or widths[0], hints)
    if not table.lines:
        raise Refused(f"{name} has no rows of numbers.")
    return table


def _top(rows: Iterator[Row]) -> list[Row]:
    """The first rows. Comments do not count towards their number, and wide rows count for more."""
    top = []
    counted = cells = 0
    for row in rows:
        top.append(row)
        if not row.comment and any(row.cells):
            counted += 1
            cells += len(row.cells)
            if counted >= TOP_ROWS or (counted >= 10 and cells > _BLOCK_CELLS):
                break
    return top


def _take_named_header(table: Table, top: list[Row], is_name: Callable[[str], bool], warn: Warn) -> int:
    """The header is the row with most names that the scenario knows. Returns where the data start."""
    best = (0, False)
    header = None
    among_numbers = False
    for index, row in enumerate(top):
        names = {cell for cell in row.cells if is_name(cell)}
        # Agents may be called 1 and 2, but those are readings once the data have begun.
        score = (len(names), not row.comment)
        is_data = among_numbers and all(map(is_number, names))
        is_repeat = among_numbers and header is not None and row.cells == top[header].cells
        if names and score > best and not (is_data or is_repeat):
            best = score
            header = index
        among_numbers = among_numbers or (not row.comment and is_value(next(filter(None, row.cells), "")))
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
        )
    table.header = top[header].cells
    data_above = [
        row.line
        for row in top[:header]
        if not row.comment and len(row.cells) == len(table.header) and all(map(is_value, row.cells))
    ]
    if data_above:
        warn(
            f"{table.at_lines(data_above)}: skipped, as it is above the header. Move the header up to use it."
        )
    return header + 1


def _take_units(table: Table, top: list[Row], start: int, hints: Hints, warn: Warn) -> int:
    """Returns where the data start, after the rows of units that may stand under the header."""
    below = ((index, row) for index, row in enumerate(top) if index >= start and not row.comment)
    for index, row in islice(below, _MOST_UNIT_ROWS):
        if any(map(is_value, row.cells)) or hints.has_gap_word(row.cells):
            break
        if any(is_word(cell) or cell == "-" for cell in row.cells):
            warn(f"{table.at_lines([row.line])}: skipped as a row of units.")
            table.units = table.units or row.cells
            start = index + 1
        else:
            break
    return start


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


def _only_data(
    table: Table, rows: Iterable[Row], above: list[Row], hints: Hints, warn: Warn
) -> Iterator[Row]:
    """Without rows of totals, and without what a logger prints when it starts again."""
    headings = {_lowered(row.cells) for row in above if any(map(is_word, row.cells))}
    if any(map(is_word, table.header)):
        headings.add(_lowered(table.header))
    first_cells = {heading[0] for heading in headings}
    messages = []
    for row in rows:
        first = row.cells[0] or next(filter(None, row.cells), "")
        if first[:1].isalpha() and _SUMMARY.fullmatch(first) and not (hints.is_name and hints.is_name(first)):
            warn(f"{table.at_lines([row.line])}: skipped the row {quoted(first)}.")
        elif row.cells[0].lower() in first_cells and _lowered(row.cells) in headings:
            continue
        elif hints.is_name and not first[:1].isdigit() and _is_message(table, row, hints):
            messages.append(row)
        else:
            yield row
    if messages:
        lines = table.at_lines(row.line for row in messages)
        warn(f"{lines}: skipped {quoted(' '.join(messages[0].cells))}, as a line with no data in it.")


def _lowered(cells: Iterable[str]) -> tuple[str, ...]:
    return tuple(cell.lower() for cell in cells)


def _is_message(table: Table, row: Row, hints: Hints) -> bool:
    """Whether a row has only words, and cannot be a row of the table whose every reading has failed."""
    cells = row.cells
    if DAMAGED_NUMBER.fullmatch(cells[-1]) or not all(map(is_word, cells)) or hints.has_gap_word(cells):
        return False
    titles = _lowered(table.header)
    known = [(at, cell) for at, cell in enumerate(_lowered(cells)) if cell in titles]
    # A header need not agree with `columns`, which is there to replace it, but its order must.
    moved = any(titles.index(cell) != at for at, cell in known)
    if len(cells) > 1 and (moved or (known and hints.columns is None)):
        raise Refused(
            f"{table.at_lines([row.line])} is a header with other columns than the first. "
            "Cut the file there, or give both parts the same columns."
        )
    return len(cells) < sum(map(bool, titles)) or len(set(cells)) == len(cells) > 1


def _fill(table: Table, rows: Iterable[Row], width: int, hints: Hints) -> None:
    lines = array("q")
    blocks: list[list[str]] = [[] for _ in range(width)]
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
    for line, cells, _ in rows:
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
    table.columns = ["\n".join(parts) for parts in blocks]
    table.empty_rows = [row for row in table.empty_rows if row.rows_above < len(lines)]
