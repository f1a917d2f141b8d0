"""Splitting and converting many cells at once. pyarrow does it three times as fast, where it is installed."""

from __future__ import annotations

import sys
from contextlib import suppress
from importlib.util import find_spec
from typing import Any

import numpy as np

from ...util.arrays import Array
from ..text import line_blocks

_PAYS_FOR_LOADING = 2**23  # characters
_PAYS_ONCE_LOADED = 2**18


def arrow_pays(characters: int) -> bool:
    if sys.modules.get("pyarrow"):
        return characters > _PAYS_ONCE_LOADED
    return (
        characters > _PAYS_FOR_LOADING and "pyarrow" not in sys.modules and find_spec("pyarrow") is not None
    )


def split_columns(block: str, separator: str, by_arrow: bool) -> list[str] | None:
    """The columns of these lines, with no regard for quotes. None unless all have equally many cells."""
    width = block.count(separator, 0, block.find("\n") % (len(block) + 1)) + 1
    if by_arrow:
        return _split_by_arrow(block, separator, width)
    signs = np.frombuffer(f"{block}\n".encode(), np.uint8)
    is_line_end = signs[(signs == ord(separator)) | (signs == ord("\n"))] == ord("\n")
    if np.count_nonzero(is_line_end) * width != len(is_line_end) or not is_line_end[width - 1 :: width].all():
        return None
    cells = block.replace("\n", separator).split(separator)
    return ["\n".join(cells[index::width]) for index in range(width)]


def floats(column: str) -> Array:
    """Raises ValueError unless each line is empty or a number as Python writes them."""
    if arrow_pays(len(column)):
        with suppress(ValueError):
            return _floats_by_arrow(column)
    column = f"\n{column}\n".replace("\n\n", "\nnan\n").replace("\n\n", "\nnan\n")[1:-1]
    blocks = (block.replace("\n", ",") for block in line_blocks(column))
    return np.concatenate([np.loadtxt([block], delimiter=",", comments=None, ndmin=1) for block in blocks])


def _split_by_arrow(block: str, separator: str, width: int) -> list[str] | None:
    import pyarrow as pa
    import pyarrow.compute as pc

    try:
        table = _read_csv(block, separator, width, pa.string())
    except ValueError:
        return None

    def as_text(cells: Any) -> str:
        return pc.binary_join(pa.ListArray.from_arrays([0, len(cells)], cells), "\n")[0].as_py()

    return ["\n".join(as_text(cells) for cells in column.chunks if len(cells)) for column in table.columns]


def _floats_by_arrow(column: str) -> Array:
    import pyarrow as pa

    return np.asarray(_read_csv(column, ",", 1, pa.float64()).column(0))


def _read_csv(text: str, separator: str, width: int, kind: Any) -> Any:
    import pyarrow as pa
    from pyarrow import csv

    names = [str(index) for index in range(width)]
    return csv.read_csv(
        pa.BufferReader(f"{text}\n".encode()),
        csv.ReadOptions(column_names=names, block_size=2**19),
        csv.ParseOptions(delimiter=separator, quote_char=False, ignore_empty_lines=False),
        csv.ConvertOptions(column_types=dict.fromkeys(names, kind), null_values=[""], check_utf8=False),
    )
