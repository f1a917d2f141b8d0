"""Text to a table: find the separator, and split the lines at it."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator
from itertools import chain, islice, pairwise

import numpy as np

from ...errors import Refused
from ...util.capacity import MAX_NUMBERS
from ..packing import CHUNK_BYTES, Content
from ..paths import reading_as
from .cells import SPLIT_FRACTION, is_gap, is_number, quoted
from .lines import Lines
from .table import CellBlock, Hints, Row, Table, Warn, is_reading, is_value, too_many_cells
from .table_building import TOP_ROWS, build_table
from .units import unit_of

_SPACE = " "
_LINE = re.compile(r"^.*$", re.MULTILINE)
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*$', re.IGNORECASE | re.MULTILINE)
_COMMENT = re.compile(r'\s*(?:[#%]+|//|!|"#(?= ))\s*')
_END_COMMENT = re.compile(r" +[#%] +[^\s,;].*")
_DATE = r"\d+[-/.]\w+[-/.]\d+"
# A quoted cell, a date with its time, a name with its unit, or a word. No-break spaces only group digits.
_SPACED_CELL = re.compile(
    rf'"([^"]*)"|((?:{_DATE} )?\d+:\d\d[^ \t]*(?: [AaPp][Mm]\b)?'
    r"|[^\W\d]\S* [(\[][^\d\s]\S*[)\]]|[^ \t\f\v]+)"
)
_DATE_THEN_TIME = re.compile(rf"({_DATE}) (?=\d+:)")
_INNER_SEMICOLON = re.compile(r";(?! *$)", re.MULTILINE)
_ONE_NUMBER = re.compile(r"[-+]?\d+(?:,\d+(?:[eE][-+]?\d+)?)?")
_DISPLAY = re.compile(r"^ *(?:1\.0+e[-+]\d+ \*|Columns \d+ (?:through|and) \d+:?) *$", re.MULTILINE)
_LETTER = re.compile(r"[^\W\d]")
_WORDED_LINES = 100
_SAMPLE_CHARACTERS = 20_000


def check_cell_count(content: Content) -> None:
    """Refuse a table that is too large by streaming its bytes, before any of it is held as text."""
    if content.size <= MAX_NUMBERS:
        return
    with reading_as("text", content.name), content.open() as file:
        sample = file.read(CHUNK_BYTES)[-_SAMPLE_CHARACTERS:]
        mark = next((mark for mark in (b"\t", b";") if mark in sample), None)
        mark = mark or (b"," if sample.count(b",") > len(sample.split()) or b'":' in sample else b" ")
        outline = bytes(ord(" " if byte in b" \r\n" else "x") for byte in range(256))
        file.seek(0)
        cells = 0
        while chunk := file.read(CHUNK_BYTES):
            signs = np.frombuffer(chunk, np.uint8)
            lines = max(int(np.count_nonzero(signs == line_end)) for line_end in b"\n\r")
            if mark == b" ":
                cells += max(lines, chunk.translate(outline, b"\0").count(b"x "))
            else:
                cells += lines + int(np.count_nonzero(signs == mark[0]))
            if cells > MAX_NUMBERS:
                raise too_many_cells(content.name)


def text_table(name: str, text: str, hints: Hints, warn: Warn) -> Table:
    if display := _DISPLAY.search(text[:2000]):
        raise Refused(
            f"{name} has the line {quoted(display[0].strip())}, so it is MATLAB's rounded display of a "
            "matrix. Save the matrix with writematrix or save."
        )
    if declared := _DECLARED.match(text):
        separator = declared[1]
        text = text[declared.end() :]
    else:
        if hints.is_name is None and not _INNER_SEMICOLON.search(text):
            text = text.replace(";", "")  # they end the rows of a matrix, as in MATLAB
        separator = _separator(text, hints)
    table = build_table(name, _rows(name, text, separator, hints, warn), hints, warn)
    table.spaced = separator == _SPACE
    if not text.endswith("\n") and table.lines[-1] == text.count("\n") + 1:
        short = [row.cells for row in table.short_rows[-1:] if row.row == len(table.lines) - 1]
        table.open_end = (short or [len(table.columns)])[0] - 1
    return table


def _separator(text: str, hints: Hints) -> str:
    """The separator that leaves most of the text in cells that are numbers or dates."""
    filled = (match[0] for match in _LINE.finditer(text) if match[0].strip())
    lines = list(islice((line for line in filled if not _COMMENT.match(line)), TOP_ROWS))
    sample = []
    size = 0
    for line in reversed(lines):  # the last are the least likely to be titles
        sample.append(line[:_SAMPLE_CHARACTERS])
        if (size := size + len(line)) > _SAMPLE_CHARACTERS:
            break

    is_data = is_reading if hints.is_name else is_value

    def cells(separator: str) -> list[str]:
        return [cell for line in sample for cell in _split(line, separator) if cell]

    def score(separator: str) -> int:
        whole = (cell for cell in cells(separator) if not cell.endswith(","))
        return sum(len(cell) + 1 for cell in whole if is_data(cell) or is_gap(cell))

    def names(separator: str) -> int:
        rows = (set(_split(line[:_SAMPLE_CHARACTERS], separator)) for line in worded[:_WORDED_LINES])
        return max((sum(_is_name(cell, hints) for cell in row) for row in rows), default=0)

    worded = [line for line in lines if _LETTER.search(line)]
    if any(hints.names(line.strip()) and unit_of(below.strip()) for line, below in pairwise(worded)):
        return "\t"  # one column, whose numbers have a unit
    scores = {mark: score(mark) for mark in "\t;,|" if any(mark in line for line in sample)}
    if not scores:
        return _SPACE
    best = max(scores, key=scores.__getitem__)
    spaced = score(_SPACE)
    if best == ",":
        if spaced == scores[best] and _is_one_column(lines, hints):
            return _SPACE
    elif scores[best] and not any(" " in cell and all(map(is_number, cell.split())) for cell in cells(best)):
        return best  # the spaces are inside names, such as "mote 12"
    return _SPACE if spaced > scores[best] and names(_SPACE) >= names(best) else best


def _is_name(cell: str, hints: Hints) -> bool:
    return hints.names(cell) and not is_number(cell)


def _is_one_column(lines: list[str], hints: Hints) -> bool:
    """1,5 is two cells, unless the scenario, the header or the other lines show that it is one."""
    if hints.is_name:
        named = any(_is_name(line.strip(), hints) for line in lines)
        return named or len(hints.columns or ()) == 1 or hints.decimal == ","
    numbers = [line.strip() for line in lines if "," in line or is_number(line)]
    return all(map(_ONE_NUMBER.fullmatch, numbers)) and any(
        "," not in line or SPLIT_FRACTION.search(line) for line in numbers
    )


def _split(line: str, separator: str) -> list[str]:
    if separator == _SPACE:
        if line.isascii() and not any(sign in line for sign in '":(['):
            return line.rstrip("; \t").split()
        return [in_quotes or bare for in_quotes, bare in _SPACED_CELL.findall(line)]
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]


def _rows(name: str, text: str, separator: str, hints: Hints, warn: Warn) -> Iterator[Row | CellBlock]:
    lines = Lines(text, separator, hints.decimal)
    dates_apart = separator == _SPACE and _names_date_and_time(text, hints)
    filled = 0
    for number, line in lines:
        if dates_apart:
            line = _DATE_THEN_TIME.sub("\\1\t", line)
        if not line or (line.isspace() and (separator != "\t" or "\t" not in line)):
            continue
        try:
            if (mark := _COMMENT.match(line)) and not _starts_with_data(line, separator, hints):
                row = Row(number, _comment_cells(line[mark.end() :], separator), comment=True)
            elif separator != _SPACE and line.count('"') % 2:
                further = (following for _, following in lines)
                row = Row(number, _split_across_lines(line, further, separator))
            else:
                if ("#" in line or "%" in line) and '"' not in line:
                    line = _without_end_comment(line, separator)
                row = Row(number, _split(line, separator) or [""])
        except csv.Error as error:
            if hints.is_name and lines.number == number and not text.endswith("\n") and lines.at_end:
                warn(f"{name}, line {number}: skipped, as the line was cut off.")
                return
            raise Refused(f"{name}, line {number}: the quotes do not pair up ({error}).") from None
        yield row
        filled += not row.comment and any(row.cells)
        while hints.is_name and filled > TOP_ROWS and (block := lines.plain_block()):
            yield block


def _names_date_and_time(text: str, hints: Hints) -> bool:
    header = " ".join(hints.columns) if hints.columns else text[:2000]
    return re.search(r"(?<!\S)date[ \t]+time(?!\S)", header, re.IGNORECASE) is not None


def _starts_with_data(line: str, separator: str, hints: Hints) -> bool:
    """#N/A is a cell, and so is the name of an agent called #1."""
    first = _split(line, separator)[0]
    return first != "" and (is_gap(first) or is_number(first) or hints.names(first))


def _without_end_comment(line: str, separator: str) -> str:
    comment = _END_COMMENT.search(line)
    if comment and is_number((_split(line[: comment.start()], separator) or [""])[-1]):
        return line[: comment.start()]
    return line


def _comment_cells(comment: str, separator: str) -> list[str]:
    """NumPy writes a header as a comment, and as it was typed, whatever the separator."""
    cells = _split(comment, separator)
    if separator == _SPACE or len(cells) == 1:
        return re.split(r"\s*[,;]\s*|\s+(?![\s(\[])", comment.strip())
    return cells


def _split_across_lines(line: str, further: Iterator[str], separator: str) -> list[str]:
    lines = chain([line], (" " + part.rstrip(" ") for part in further))
    cells = next(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True))
    return [cell.strip() for cell in cells]
