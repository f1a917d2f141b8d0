"""Objects with named fields to a table: each is a row, and nested names make dotted titles."""

from __future__ import annotations

from array import array
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np

from ...errors import Refused
from ...util.capacity import MAX_NUMBERS
from ..tables.columns import Column, cell_text, stacked
from ..tables.table import Hints, NoRows, Table, too_many_cells

MOST_LEVELS = 32
BLOCK_ROWS = 2048
_LONG_LIST = 64  # of a longer one, such as an image, only the entries that the scenario names are read
_LAST_ENTRY = 10_000
_NUMBERS = {int, float, bool, type(None)}
_LISTS = (list, tuple, np.ndarray)


def too_deep(name: str) -> Refused:
    return Refused(f"{name} is nested more than {MOST_LEVELS} levels deep. Save it with flat keys.")


class ObjectRows:
    """Takes dicts, or objects with attributes, block by block. The entries of a list count from 1."""

    def __init__(self, name: str, hints: Hints, line_word: str) -> None:
        self._name = name
        self._hints = hints
        self._line_word = line_word
        self._lines = array("q")
        self._blocks: list[dict[str, Column | None]] = []
        self._lengths: list[int] = []
        self._titles: dict[str, None] = {}
        self._named_entries: dict[str, list[int]] = {}

    def add(self, objects: Sequence[Any], lines: Sequence[int]) -> None:
        if not objects:
            return
        self._lines.extend(lines)
        block = {}
        for title, column in self._columns("", objects, 0):
            block[title] = column
            self._titles[title] = None
            self._check_width(len(self._titles))
        self._blocks.append(block)
        self._lengths.append(len(objects))

    def table(self, kind: str) -> Table:
        if not self._titles:
            raise NoRows(f"{self._name} has no rows of numbers.")
        columns = [
            stacked([block.get(title) for block in self._blocks], self._lengths) for title in self._titles
        ]
        return Table(
            self._name, list(self._titles), list(columns), self._lines, self._line_word, notes=[kind]
        )

    def _check_width(self, width: int) -> None:
        if width * len(self._lines) > MAX_NUMBERS:
            raise too_many_cells(self._name)

    def _columns(self, title: str, values: Sequence[Any], level: int) -> Iterator[tuple[str, Column | None]]:
        if level > MOST_LEVELS:
            raise too_deep(self._name)
        types = set(map(type, values))
        nested = {kind for kind in types - _NUMBERS if kind not in (str, bytes)}
        if not nested:
            yield title, _column(values, types)
            return
        if types - nested - {type(None)}:
            plain = [None if type(value) in nested else value for value in values]
            yield title, _column(plain, types - nested)
        if types != {dict}:
            values = [self._fields(title, value) if type(value) in nested else {} for value in values]
        keys = dict.fromkeys(chain.from_iterable(values))
        self._check_width(len(keys))
        for key in keys:
            if not key.startswith("__msg"):  # rosbags keeps a message's type among its fields
                inner = f"{title}.{key}" if level else key
                yield from self._columns(inner, [value.get(key) for value in values], level + 1)

    def _fields(self, title: str, value: Any) -> dict[str, Any]:
        if not isinstance(value, _LISTS):
            return value if isinstance(value, dict) else vars(value)
        if title not in self._named_entries and len(value) > _LONG_LIST:
            self._named_entries[title] = named_entries(title, _LAST_ENTRY, self._hints)
        indices = self._named_entries[title] if len(value) > _LONG_LIST else range(len(value))
        entries = {str(index + 1): value[index] for index in indices if index < len(value)}
        is_array = isinstance(value, np.ndarray)
        return {key: entry.item() for key, entry in entries.items()} if is_array else entries


def named_entries(title: str, length: int, hints: Hints) -> list[int]:
    """Those entries of a list of that length that become columns."""
    if length <= _LONG_LIST:
        return list(range(length))
    return [index for index in range(min(length, _LAST_ENTRY)) if hints.names(f"{title}.{index + 1}")]


def _column(values: Sequence[Any], types: set[type]) -> Column | None:
    if types == {type(None)}:
        return None
    if types <= _NUMBERS:
        with suppress(OverflowError):
            return np.array(values, float)
    if types == {str}:
        text = "\n".join(map(str.strip, values))
        if text.count("\n") == len(values) - 1:
            return text
    return "\n".join(map(cell_text, values))
