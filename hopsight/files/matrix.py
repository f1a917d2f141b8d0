"""A matrix from a MATLAB literal or a file."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..errors import Refused
from ..util.arrays import Array
from .arrays import position
from .formats import read_file
from .matrices.literal import is_literal, read_literal
from .paths import locate, split_reference
from .tables.cells import is_number, quoted
from .tables.numbers import NumberColumns
from .tables.table import Hints, Table, Warn, is_word

_BARE_NUMBERS = re.compile(r"[-+.]*\d[-+\d\s.,;eEdD]*")
_FILE_NAME = re.compile(r"\.[A-Za-z]\w*(?::[^\]]*)?$")
_EXPRESSION = re.compile(r".*(?:\*.*|\w\(.*\)'?)|[-+\d.]+/[\d.]+")
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+(?:[eE][-+]?\d+)?")
_COUNTERS = ("", "unnamed: 0", "index", "step", "k")
_DECIMAL_REMEDY = "Save the matrix with decimal points and no thousands separators."


def read_matrix(reference: str, folder: Path, warn: Warn, gaps: bool = False) -> Array:
    """The finite, real matrix that a MATLAB literal, FILE or FILE:NAME gives. Files are under `folder`.

    It has two dimensions, unless it was saved as a NumPy array with one. With `gaps`, a file may
    hold NaN.
    """
    reference = reference.strip()
    names_file = _FILE_NAME.search(reference)
    if _DECIMAL_COMMA.fullmatch(reference):
        raise Refused(
            f"{quoted(reference)} may be one number or two. Write {reference.replace(',', '.')} or "
            f"[{reference.replace(',', ', ')}]."
        )
    literal = is_literal(reference) or _BARE_NUMBERS.fullmatch(reference)
    if not (literal or names_file) and (not reference or _EXPRESSION.fullmatch(reference[:200])):
        raise Refused(
            f"{quoted(reference)} is no matrix, and expressions are not evaluated. "
            "Write it out, as in [1 0; 0 1], or name a file."
        )
    if literal or ("[" in reference and not names_file):
        return read_literal(f"The matrix {quoted(reference)}", reference)
    file, name = split_reference(reference)
    path = locate(file, folder)
    content = read_file(path, name, Hints(), warn)
    if isinstance(content, Table):
        return _from_table(content, warn, gaps)
    if len(unusable := _unusable(content, gaps)):
        index = tuple(unusable[0])
        raise Refused(
            f"{path}{f':{name}' if name else ''}, {position(index)} is {content[index]}. "
            "Every entry of a matrix has to be a finite number."
        )
    return content


def _unusable(matrix: Array, gaps: bool) -> NDArray[np.intp]:
    return np.argwhere(np.isinf(matrix) if gaps else ~np.isfinite(matrix))


def _from_table(table: Table, warn: Warn, gaps: bool) -> Array:
    used = [index for index in range(len(table.columns)) if any(table.cells(index)) or _named(table, index)]
    # Empty columns at the sides come of a trailing separator, or of where the table sits on its sheet.
    columns = list(range(used[0], used[-1] + 1))
    for row, count in table.short_rows:
        if count <= columns[-1]:
            raise Refused(
                f"{table.place(row)} has only {count} of {columns[-1] + 1} entries. "
                "Give every row the same number."
            )
    if table.empty_rows and gaps:
        raise Refused(f"{table.at_lines([table.empty_rows[0].line])} is empty. Write NaN for each gap.")
    if table.empty_rows:
        warn(f"{table.at_lines(row.line for row in table.empty_rows)}: skipped a row of empty cells.")
    if not table.header:
        _take_numbered_header(table, columns, warn)
    if len(columns) > 1 and _labels_rows(table, columns[0], warn):
        del columns[0]
    while len(columns) > 1 and _named(table, columns[-1]) and _holds_words(table, columns[-1]):
        warn(f"{table.name}: the column {quoted(table.header[columns.pop()])} holds text and is left out.")
    if table.spaced and len(table.columns) == 1 and "," in "".join(table.cells(0)):
        warn(f"{table.name} is read as one column with decimal commas. Decimal points would leave no doubt.")
    numbers = NumberColumns(table, None, _DECIMAL_REMEDY, warn)
    matrix = np.empty((len(table.lines), len(columns)))
    for target, index in enumerate(columns):
        matrix[:, target] = numbers.column(index)
    if len(unusable := _unusable(matrix, gaps)):
        row, target = unusable[0]
        cell = table.cells(columns[target])[row]
        raise Refused(
            f"{table.place(row, columns[target])} is {quoted(cell) if cell else 'empty'}. "
            "Every entry of a matrix has to be a finite number."
        )
    return matrix


def _named(table: Table, index: int) -> bool:
    """Whether a column has a name in a full header, rather than a title that happens to be above it."""
    return sum(map(bool, table.header)) > 1 and bool(table.header[index])


def _take_numbered_header(table: Table, columns: list[int], warn: Warn) -> None:
    """pandas calls the columns 0, 1, 2…, which can also be the first row of a matrix."""
    first = [table.cell(0, index) for index in columns]
    counting = [str(count) for count in range(len(columns))]
    rows = len(table.lines)
    width = len(columns)
    if rows < 2 or first not in (counting, ["", *counting[:-1]]):
        return
    if first == counting:
        below = [cell for index in columns for cell in table.cells(index)[1:]]
        all_floats = not any(cell.lstrip("-").isdigit() for cell in below)
        # A program that writes 1.0 below would have written 0.0 and 1.0 in a first row of data.
        likely = all_floats and (width > 2 or any(cell.endswith(".0") for cell in below))
        said = f"{table.place(0)}: {quoted(', '.join(first))} is read as"
        remedy = "pandas leaves its labels out with header=False, index=False."
        if not likely or rows == width:
            if likely or (width > 1 and rows != width and (all_floats or rows == width + 1)):
                warn(f"{said} a row of the matrix, though it may be a header. {remedy}")
            return
        warn(f"{said} a header. If it is a row of the matrix, write its 0 as 0.0. {remedy}")
    else:
        labels = table.cells(columns[0])[1:]
        if labels != [str(count) for count in range(rows - 1)] and any(map(is_number, labels)):
            return
    table.header = [table.cell(0, index) for index in range(len(table.columns))]
    table.drop([0])


def _holds_words(table: Table, index: int) -> bool:
    cells = table.cells(index)
    return any(cells) and all(map(is_word, filter(None, cells)))


def _labels_rows(table: Table, index: int, warn: Warn) -> bool:
    """Whether the first column holds names, a count or times, and so is no part of the matrix."""
    cells = table.cells(index)
    if not table.header:
        if labels := len(cells) > 1 and all(map(is_word, cells)):
            warn(f"{table.place(0, index)}: {quoted(cells[0])} and the cells below it are read as labels.")
        return labels
    if _holds_words(table, index):
        return True
    title = table.header[index].casefold()
    if re.fullmatch(r"time\s*(?:[(\[].*)?", title):
        warn(f"{table.name}: the column '{table.header[index]}' is left out, and each row is one step.")
        return True
    counts = ([str(count + first) for count in range(len(cells))] for first in (0, 1))
    return title in _COUNTERS and all(table.header[index + 1 : index + 2]) and cells in counts
