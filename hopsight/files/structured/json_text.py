"""JSON as a table: an object on each line, or a document that holds a list of rows or of columns."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Sequence
from itertools import zip_longest
from typing import Any

from ...errors import Refused, listing
from ..tables.cells import quoted
from ..tables.table import Hints, NoHeader, NoRows, Table, Warn, at_lines
from ..text import line_blocks
from .objects import BLOCK_ROWS, MOST_LEVELS, ObjectRows, too_deep
from .pairs import prefix_fields

_DOCUMENT = re.compile(r'\s*(?:\[\s*)*\{\s*["}]|\s*\[\s*\[\s*"')
_ONLY_OPENS = re.compile(rb'(?:\s*(?:\[|\{\s*"[^"]*"\s*:)){%d}' % (MOST_LEVELS + 1))
_LIST_LINES = re.compile(r"\s*\[[^\[\]\n]*\]\s*\n\s*\[")
_OBJECT_LINE = re.compile(r'^[^{"\n]{0,200}\{ ?"[^"\n]*" ?:.*\}[ \t,]*$', re.MULTILINE)
_TOP_COMMENTS = re.compile(r"(?:\s*(?:#|//).*\n)*")
_LAST_COMMA = re.compile(r",(?=\s*[}\]])")  # JSON forbids it, and people and sketches write it
_BETWEEN = re.compile(r"[\s,\x1e]*")
_LIST_OF_OBJECTS = re.compile(r"\[\s*(?=\{)")
_SAMPLE_CHARACTERS = 20_000
_DECODER = json.JSONDecoder(strict=False)


def check_depth(name: str, start: bytes) -> None:
    """Refuses a file that only opens lists and objects, before all of it is in memory."""
    if _ONLY_OPENS.match(start):
        raise too_deep(name)


def is_json(text: str) -> bool:
    start = _without_top_comments(text[:_SAMPLE_CHARACTERS])
    return bool(_DOCUMENT.match(start) or _LIST_LINES.match(start)) or _has_object_lines(text)


def json_table(name: str, text: str, hints: Hints, warn: Warn) -> Table:
    text = _without_top_comments(text)
    try:
        if _has_object_lines(text) and not _is_one_document(text):
            return _from_lines(name, text, hints, warn)
        rows = ObjectRows(name, hints, "object")
        objects = _document_rows(name, text, hints, warn)
        for start in range(0, len(objects), BLOCK_ROWS):
            block = objects[start : start + BLOCK_ROWS]
            rows.add(block, range(start + 1, start + len(block) + 1))
        return rows.table("JSON")
    except RecursionError:
        raise too_deep(name) from None


def _without_top_comments(text: str) -> str:
    return _TOP_COMMENTS.sub(lambda comments: "\n" * comments[0].count("\n"), text, count=1)


def _has_object_lines(text: str) -> bool:
    """Whether most of the last lines of its start end in a whole object."""
    lines = [line for line in text[:_SAMPLE_CHARACTERS].split("\n") if line.strip()]
    lines = [line for line in lines[:-1] or lines if not line.startswith(("#", "//"))][-20:]
    return bool(lines) and 2 * sum(_OBJECT_LINE.match(line) is not None for line in lines) >= len(lines)


def _is_one_document(text: str) -> bool:
    """Whether it has only one line, or its first line opens a list or an object that goes on below."""
    first, _, rest = text[:_SAMPLE_CHARACTERS].lstrip().partition("\n")
    if not _DOCUMENT.match(text):
        return False
    return not rest.strip() or first.startswith("[") or first.rstrip().endswith(("{", "[", ","))


def _from_lines(name: str, text: str, hints: Hints, warn: Warn) -> Table:
    rows = ObjectRows(name, hints, "line")
    skipped: dict[int, str] = {}
    number = 1
    for block in line_blocks(text):
        count = block.count("\n") + 1
        numbers: Sequence[int] = range(number, number + count)
        number += count
        objects = _all_objects(block, count)
        if objects is None:
            lines = dict(zip(numbers, map(str.strip, block.split("\n")), strict=True))
            found = {at: _object_in(line) for at, line in lines.items() if line and line[0] != "#"}
            skipped |= {at: lines[at][:50] for at, value in found.items() if value is None}
            numbers = [at for at, value in found.items() if value is not None]
            objects = [found[at] for at in numbers]
        rows.add(objects, numbers)
    if skipped:
        first = quoted(next(iter(skipped.values())))
        warn(f"{at_lines(name, 'line', skipped)}: skipped {first}, which is cut short or is no JSON object.")
    return rows.table("JSON lines")


def _all_objects(block: str, count: int) -> list[Any] | None:
    """One call for many lines is three times as fast as one for each."""
    try:
        objects = _DECODER.decode("[" + block.replace("\n", ",") + "]")
    except ValueError:
        return None
    return objects if len(objects) == count and set(map(type, objects)) == {dict} else None


def _object_in(line: str) -> dict[str, Any] | None:
    """A terminal may have put a time before it, and an MQTT client the topic."""
    prefix, brace, rest = line.rstrip(",").partition("{")
    try:
        fields = _DECODER.decode(_LAST_COMMA.sub("", brace + rest))
    except ValueError:
        return None
    return None if '"' in prefix else prefix_fields(prefix) | fields


def _document_rows(name: str, text: str, hints: Hints, warn: Warn) -> list[Any]:
    """Several documents in a row are rows, or else each holds some."""
    values, stop = _values(text, 0)
    if stop < len(text):
        text = _LAST_COMMA.sub("", text)
        values, stop = _values(text, 0)
    if stop < len(text):
        if not values:
            values, stop = _unfinished_list(text)
        line = text.count("\n", 0, stop) + 1
        said = f"{name}, line {line}: the JSON is cut short or damaged at {quoted(text[stop : stop + 50])}"
        if not values:
            raise NoRows(f"{said}, and no row is whole. Save it again.")
        warn(f"{said}. The {len(values):,} objects before that are read.")
    if len(values) == 1:
        return _rows_in(name, values[0], hints)
    if _is_all(values, list, dict):
        return values
    if _LIST_LINES.match(text) and "{" not in text:
        return _rows_in(name, values, hints)
    return [row for value in values for row in _rows_in(name, value, hints)]


def _unfinished_list(text: str) -> tuple[list[Any], int]:
    """The whole objects of the first list that has no end, and where they end."""
    stop = 0
    while start := _LIST_OF_OBJECTS.search(text, stop):
        values, stop = _values(text, start.end())
        if not text.startswith("]", stop):
            return values, stop
    return [], stop


def _values(text: str, position: int) -> tuple[list[Any], int]:
    """The whole values from there on, and where they end."""
    values: list[Any] = []
    while True:
        between = _BETWEEN.match(text, position)
        position = between.end() if between else position
        try:
            value, position = _DECODER.raw_decode(text, position)
        except ValueError:
            return values, position
        values.append(value)


def _rows_in(name: str, document: Any, hints: Hints) -> list[Any]:
    """Of the tables that a document holds, the one with most titles that the scenario knows."""
    tables = dict(_tables(name, "", document, hints, 0))
    scores = {key: _names_in(rows[0], "", hints) for key, rows in tables.items()}
    if isinstance(document, dict) and _names_in(document, "", hints) > max(scores.values(), default=0):
        return [document]
    if not tables:
        raise NoRows(f"{name} holds no list of objects, and no lists of equal length. Save the rows as one.")
    most = max((scores[key], len(rows)) for key, rows in tables.items())
    best = [key for key, rows in tables.items() if scores[key] == most[0]]
    best = best if most[0] else [max(best, key=lambda key: len(tables[key]))]
    if len(best) > 1 and sum(len(tables[key]) > 1 for key in best) > 1:
        raise Refused(f"{name} holds the tables {listing(best)}. Save each in a file of its own.")
    return max((tables[key] for key in best), key=len)


def _names_in(row: dict[str, Any], prefix: str, hints: Hints) -> int:
    if prefix.count(".") > MOST_LEVELS:
        raise RecursionError
    return sum(
        _names_in(value, f"{prefix}{key}.", hints) if isinstance(value, dict) else hints.names(prefix + key)
        for key, value in row.items()
    )


def _tables(name: str, key: str, value: Any, hints: Hints, level: int) -> Iterator[tuple[str, list[Any]]]:
    """Each with the keys that lead to it. They cover what pandas and the usual web APIs write."""
    if level > MOST_LEVELS:
        raise RecursionError
    if _is_all(value, list, dict):
        yield key, value
    elif _is_all(value, list, list):
        yield key, _titled(name, value, hints)
    elif isinstance(value, dict) and value:
        if rows := _as_columns(value):
            yield key, rows
            return
        for inner, held in value.items():
            yield from _tables(name, f"{key}.{inner}".lstrip("."), held, hints, level + 1)


def _is_all(value: Any, outer: type, inner: type) -> bool:
    entries = value.values() if isinstance(value, dict) else value
    return type(value) is outer and set(map(type, entries)) == {inner}


def _as_columns(value: dict[str, Any]) -> list[Any] | None:
    """The rows of an object that has lists for columns, or an index for keys."""
    if _is_all(value.get("columns"), list, str) and _is_all(rows := value.get("data"), list, list):
        titled = [dict(zip(value["columns"], row, strict=False)) for row in rows or ()]
        return [{"": at} | row for at, row in zip(value.get("index", ()), titled, strict=False)] or titled
    if _is_all(value, dict, dict):
        if _is_index(value):
            return [{"": at} | row for at, row in value.items()]
        if all(map(_is_index, value.values())):
            index = dict.fromkeys(at for column in value.values() for at in column)
            return [{"": at} | {title: column.get(at) for title, column in value.items()} for at in index]
    lists = {title: held for title, held in value.items() if isinstance(held, list) and held}
    columns = {title: held for title, held in lists.items() if not isinstance(held[0], dict | list)}
    if len(columns) == len(lists) and len(set(map(len, columns.values()))) == 1:
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    return None


def _is_index(keys: dict[str, Any]) -> bool:
    return bool(keys) and all(key[:1].isdigit() for key in keys)


def _titled(name: str, rows: list[list[Any]], hints: Hints) -> list[Any]:
    has_header = _is_all(rows[0], list, str) and any(map(hints.names, rows[0])) and len(rows) > 1
    titles = hints.columns or (rows[0] if has_header else None)
    if titles is None:
        return [{str(count): cell for count, cell in enumerate(row, 1)} for row in rows]
    if max(map(len, rows)) > len(titles):
        raise NoHeader(f"{name} has rows of {max(map(len, rows))} values. Name each under 'columns'.")
    return [dict(zip_longest(titles, row)) for row in rows[has_header:]]
