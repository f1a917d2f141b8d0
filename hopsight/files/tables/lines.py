"""The lines of a text: one by one, or many at once where they are plain."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ..text import BLOCK_CHARACTERS, block_end
from .bulk import arrow_pays, split_by_arrow, split_columns
from .columns import Column, empty_cells
from .table import CellBlock

_UNUSUAL = ("#", "!", "//", "\n%", " %", "\v", "\f")  # they may begin a comment, or are spaces
_LONG_BLOCK = 2**21  # characters
_QUOTED_OR_BARE = re.compile(r'(?:(?:"[^"\n]*"|[^"\n]*)\n)*+')
_SPECIAL_WITH_SPACES = '":([;'


class Lines:
    """Gives each line with its number. `decimal` is the mark that the scenario states."""

    def __init__(self, text: str, separator: str, decimal: str | None) -> None:
        self._text = text
        self._separator = separator
        may_have_commas = decimal == "," or (separator != "," and "," in text)
        # Only the spelling of the last number shows whether it was cut off.
        self._has_points = not may_have_commas and text.endswith("\n")
        self._position = 0
        sizes = [_LONG_BLOCK, BLOCK_CHARACTERS] if arrow_pays(len(text)) else [BLOCK_CHARACTERS]
        self._tried_up_to = dict.fromkeys(
            sizes, 0
        )  # where the last block of each size that was not plain ends
        self.number = 0

    @property
    def at_end(self) -> bool:
        return self._position > len(self._text)

    def __iter__(self) -> Iterator[tuple[int, str]]:
        return self

    def __next__(self) -> tuple[int, str]:
        if self.at_end:
            raise StopIteration
        start = self._position
        end = self._text.find("\n", start)
        end = len(self._text) if end < 0 else end
        self._position = end + 1
        self.number += 1
        return self.number, self._text[start:end]

    def plain_block(self) -> CellBlock | None:
        """The next lines, unless any of them needs more than to be split. That is ten times as fast."""
        start = self._position
        for size, tried_up_to in self._tried_up_to.items():
            if not tried_up_to <= start < len(self._text):
                continue
            end = block_end(self._text, start, size)
            split = (
                partial(split_by_arrow, has_points=self._has_points) if size == _LONG_BLOCK else split_columns
            )
            if columns := _plain_columns(self._text[start:end], self._separator, split):
                first = self.number + 1
                self.number += len(empty_cells(columns[0]))
                self._position = end + 1
                return CellBlock(range(first, self.number + 1), columns)
            self._tried_up_to[size] = end
        return None


def _plain_columns(
    block: str, separator: str, split: Callable[[str, str], list[Column] | None]
) -> list[Column] | None:
    if any(sign[-1] in block and sign in f"\n{block}" for sign in _UNUSUAL) or not separator.isascii():
        return None
    if separator == " ":
        if not block.isascii() or any(sign in block for sign in _SPECIAL_WITH_SPACES):
            return None
        block = "\n".join(map(" ".join, map(str.split, block.split("\n"))))
    columns = split(block, separator)
    if columns is None or (empty_cells(columns[0]).any() and "\n\n" in f"\n{block}\n"):
        return None
    for index, column in enumerate(columns):
        if not isinstance(column, str):
            continue
        if '"' in column:
            if not _QUOTED_OR_BARE.fullmatch(f"{column}\n"):
                return None
            column = column.replace('"', "")
        if _has_outer_spaces(column):
            column = "\n".join(map(str.strip, column.split("\n")))
        columns[index] = column
    return columns


def _has_outer_spaces(column: str) -> bool:
    if " " not in column and "\t" not in column and column.isascii():
        return False
    signs = np.frombuffer(f"\n{column}\n".encode(), np.uint8)
    ends = np.flatnonzero(signs == ord("\n"))
    outer = np.r_[signs[ends[:-1] + 1], signs[ends[1:] - 1]]
    return bool(((outer == ord(" ")) | (outer == ord("\t")) | (outer > 127)).any())
