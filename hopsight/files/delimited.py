"""Text to a table: find the separator, and split the lines at it."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator
from itertools import chain, islice

from ..errors import Refused
from .cells import is_gap, is_number
from .table import TOP_ROWS, Hints, Row, Table, Warn, build_table, is_value

_SPACE = " "
_LINE = re.compile(r"^.*$", re.MULTILINE)
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*$', re.IGNORECASE | re.MULTILINE)
_COMMENT = re.compile(r'\s*(?:[#%]+|//|!|"#(?= ))\s*')
_END_COMMENT = re.compile(r" +[#%] +[^\s,;].*")
# A quoted cell, a date with its time, or a word. No-break spaces group digits and do not split.
_SPACED_CELL = re.compile(
    r'"([^"]*)"|((?:\d+[-/.]\w+[-/.]\d+ )?\d+:\d\d[^ \t]*(?: [AaPp][Mm]\b)?|[^ \t\f\v]+)'
)
_SAMPLE_CHARACTERS = 20_000


def text_table(name: str, text: str, hints: Hints, warn: Warn) -> Table:
    if declared := _DECLARED.match(text):
        separator, text = declared[1], text[declared.end() :]
    else:
        separator = _separator(text, hints)
    table = build_table(name, _rows(name, text, separator, hints), hints, warn)
    table.spaced = separator == _SPACE
    return table


def _separator(text: str, hints: Hints) -> str:
    """The separator that leaves most of the text in cells that are numbers or dates."""
    filled = (match[0] for match in _LINE.finditer(text) if match[0].strip())
    lines = list(islice((line for line in filled if not _COMMENT.match(line)), TOP_ROWS))
    sample, size = [], 0
    for line in reversed(lines):  # the last are the least likely to be titles
        sample.append(line[:_SAMPLE_CHARACTERS])
        if (size := size + len(line)) > _SAMPLE_CHARACTERS:
            break

    def cells(separator: str) -> list[str]:
        return [cell for line in sample for cell in _split(line, separator) if cell]

    def score(separator: str) -> int:
        return sum(len(cell) + 1 for cell in cells(separator) if is_value(cell) or is_gap(cell))

    scores = {mark: score(mark) for mark in "\t;,|" if any(mark in line for line in sample)}
    if not scores:
        return _SPACE
    best = max(scores, key=scores.__getitem__)
    spaced = score(_SPACE)
    if best == ",":
        # 1,5 is two cells unless the scenario or the header says that there is one column.
        one_column = len(hints.columns or ()) == 1 or bool(
            hints.is_name and any(hints.is_name(line.strip()) and not is_number(line) for line in lines)
        )
        if spaced == scores[best] and (one_column or hints.decimal == ","):
            return _SPACE
    elif scores[best] and not any(" " in cell and all(map(is_number, cell.split())) for cell in cells(best)):
        return best  # the spaces are inside names, such as "mote 12"
    return _SPACE if spaced > scores[best] else best


def _split(line: str, separator: str) -> list[str]:
    if separator == _SPACE:
        if line.isascii() and '"' not in line and ":" not in line:
            return line.rstrip("; \t").split()
        return [in_quotes or bare for in_quotes, bare in _SPACED_CELL.findall(line)]
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]


def _rows(name: str, text: str, separator: str, hints: Hints) -> Iterator[Row]:
    lines = enumerate((match[0] for match in _LINE.finditer(text)), start=1)
    for number, line in lines:
        if not line or (line.isspace() and (separator != "\t" or "\t" not in line)):
            continue
        try:
            if (mark := _COMMENT.match(line)) and not _starts_with_data(line, separator, hints):
                yield Row(number, _comment_cells(line[mark.end() :], separator), comment=True)
            elif separator != _SPACE and line.count('"') % 2:
                further = (following for _, following in lines)
                yield Row(number, _split_across_lines(line, further, separator))
            else:
                if ("#" in line or "%" in line) and '"' not in line:
                    line = _without_end_comment(line, separator)
                yield Row(number, _split(line, separator) or [""])
        except csv.Error as error:
            raise Refused(f"{name}, line {number}: the quotes do not pair up ({error}).") from None


def _starts_with_data(line: str, separator: str, hints: Hints) -> bool:
    """#N/A is a cell, and so is the name of an agent called #1."""
    first = _split(line, separator)[0]
    named = hints.is_name is not None and hints.is_name(first)
    return first != "" and (is_gap(first) or is_number(first) or named)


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
    lines = (part + " " for part in chain([line], further))
    cells = next(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True))
    return [cell.strip() for cell in cells]
