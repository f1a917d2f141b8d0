"""Splitting and converting many cells at once. pyarrow does it twice as fast, where it is installed."""

from __future__ import annotations

import re
import sys
from contextlib import suppress
from importlib.util import find_spec
from typing import Any

import numpy as np

from ...util.arrays import Array
from ..text import line_blocks
from .columns import Column, stacked

_PAYS_FOR_LOADING = 2**23  # characters
_PAYS_ONCE_LOADED = 2**18
_SAMPLE_CHARACTERS = 10_000
_USUAL_GAPS = ("", "NA", "NaN", "nan", "null")
_PLAIN_NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?", re.ASCII)


def arrow_pays(characters: int) -> bool:
    if "pyarrow" in sys.modules:
        return characters > _PAYS_ONCE_LOADED and sys.modules["pyarrow"] is not None
    return characters > _PAYS_FOR_LOADING and find_spec("pyarrow") is not None


def split_columns(block: str, separator: str) -> list[Column] | None:
    """The columns of these lines, with no regard for quotes. None unless all have equally many cells."""
    signs = np.frombuffer(f"{block}\n".encode(), np.uint8)
    is_line_end = signs[(signs == ord(separator)) | (signs == ord("\n"))] == ord("\n")
    width = int(is_line_end.argmax()) + 1
    if np.count_nonzero(is_line_end) * width != len(is_line_end) or not is_line_end[width - 1 :: width].all():
        return None
    cells = block.replace("\n", separator).split(separator)
    return ["\n".join(cells[index::width]) for index in range(width)]


def split_by_arrow(block: str, separator: str, has_points: bool) -> list[Column] | None:
    """The same. If the table surely `has_points` before its decimals, columns of readings come as numbers."""
    import pyarrow as pa
    from pyarrow import csv

    lines = block[:_SAMPLE_CHARACTERS].split("\n")[:-1] or [block.partition("\n")[0]]
    sample = list(zip(*(line.split(separator) for line in lines), strict=False))
    kinds = {
        str(index): pa.float64() if has_points and _are_readings(cells) else pa.string()
        for index, cells in enumerate(sample)
    }
    try:
        table = csv.read_csv(
            pa.BufferReader(f"{block}\n".encode()),
            csv.ReadOptions(column_names=list(kinds), block_size=2**19),
            csv.ParseOptions(delimiter=separator, quote_char=False, ignore_empty_lines=False),
            csv.ConvertOptions(column_types=kinds, null_values=_USUAL_GAPS, check_utf8=False),
        )
    except ValueError:
        return None
    return [np.asarray(one) if one.type == pa.float64() else _as_text(one) for one in table.columns]


def floats(column: str) -> Array:
    """Raises ValueError unless each line is empty or a number as Python writes them."""
    if "," in column:
        raise ValueError("a comma")
    column = f"\n{column}\n".replace("\n\n", "\nnan\n").replace("\n\n", "\nnan\n")[1:-1]
    blocks = (block.replace("\n", ",") for block in line_blocks(column))
    return np.concatenate([np.loadtxt([block], delimiter=",", comments=None, ndmin=1) for block in blocks])


def whole_column(pieces: list[Column]) -> Column:
    """It is of numbers if some of its pieces are, and the others can be."""
    texts = [piece for piece in pieces if isinstance(piece, str)]
    if len(texts) == len(pieces):
        return "\n".join(texts)
    with suppress(ValueError):
        pieces = [floats(piece) if isinstance(piece, str) else piece for piece in pieces]
    return stacked(pieces, [0] * len(pieces))


def _are_readings(cells: tuple[str, ...]) -> bool:
    """Whole numbers that repeat may be labels, whose spelling counts."""
    filled = [cell for cell in cells if cell not in _USUAL_GAPS]
    varies = any("." in cell for cell in filled) or 2 * len(set(filled)) > len(cells)
    return varies and all(map(_PLAIN_NUMBER.fullmatch, filled))


def _as_text(column: Any) -> str:
    import pyarrow as pa
    import pyarrow.compute as pc

    lists = (pa.ListArray.from_arrays([0, len(cells)], cells) for cells in column.chunks if len(cells))
    return "\n".join(pc.binary_join(one, "\n")[0].as_py() for one in lists)
