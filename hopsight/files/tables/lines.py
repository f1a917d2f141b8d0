"""The lines of a text: one by one, or many at once where they are plain."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from ..text import block_end
from .table import Block

_UNUSUAL = ("#", "!", "//", "\n%", " %", "\v", "\f")  # they may begin a comment, or are spaces
_SPECIAL_WITH_SPACES = '":([;'


class Lines:
    """Gives each line with its number."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._position = 0
        self._tried_up_to = 0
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

    def plain_block(self, separator: str) -> Block | None:
        """The next lines, unless any of them needs more than to be split. That is ten times as fast."""
        start = self._position
        if start < self._tried_up_to or start >= len(self._text):
            return None
        end = block_end(self._text, start)
        columns = _plain_columns(self._text[start:end], separator)
        if columns is None:
            self._tried_up_to = end
            return None
        first = self.number + 1
        self.number += columns[0].count("\n") + 1
        self._position = end + 1
        return Block(range(first, self.number + 1), columns)


def _plain_columns(block: str, separator: str) -> list[str] | None:
    if any(sign[-1] in block and sign in f"\n{block}" for sign in _UNUSUAL) or not separator.isascii():
        return None
    if separator == " ":
        if not block.isascii() or any(sign in block for sign in _SPECIAL_WITH_SPACES):
            return None
        block = "\n".join(map(" ".join, map(str.split, block.split("\n"))))
    signs = np.frombuffer(f"{block}\n".encode(), np.uint8)
    is_line_end = signs[(signs == ord(separator)) | (signs == ord("\n"))] == ord("\n")
    width = int(is_line_end.argmax()) + 1
    if np.count_nonzero(is_line_end) * width != len(is_line_end) or not is_line_end[width - 1 :: width].all():
        return None
    if width == 1 and "\n\n" in f"\n{block}\n":
        return None
    cells = block.replace("\n", separator).split(separator)
    columns = ["\n".join(cells[index::width]) for index in range(width)]
    for index, column in enumerate(columns):
        if '"' in column:
            if not re.fullmatch(r'(?:(?:"[^"\n]*"|[^"\n]*)\n)*+', f"{column}\n"):
                return None
            column = column.replace('"', "")
        if " " in column or "\t" in column or not column.isascii():
            column = "\n".join(map(str.strip, column.split("\n")))
        columns[index] = column
    return columns
