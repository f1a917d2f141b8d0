"""The cells of one column, in whichever form its format gives them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, time, timedelta

import numpy as np
from numpy.typing import NDArray

from ...util.arrays import Array
from .cells import EITHER_WAY, is_gap

RowIndices = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Instants:
    """Dates that a format stores as such. They are in UTC if `zoned`, and else on a wall clock."""

    values: NDArray[np.datetime64]
    zoned: bool


# Text is one string with a cell on each line, which takes a tenth of a list's memory.
Column = str | Array | Instants


def cell_text(value: object) -> str:
    """A stored value as a cell of text that is read as that value again."""
    if isinstance(value, float):
        # The extra digit keeps a stored 1.234 from being taken for a thousand.
        text = repr(value).removesuffix(".0")
        return text + "0" if EITHER_WAY.fullmatch(text) else text
    if isinstance(value, timedelta):
        return cell_text(value.total_seconds())
    if isinstance(value, date | time):
        return value.isoformat()
    return "" if value is None else str(value).replace("\n", " ").strip()


def cells_of(column: Column) -> list[str]:
    if isinstance(column, str):
        return column.split("\n")
    if isinstance(column, Instants):
        return np.datetime_as_string(column.values, timezone="UTC" if column.zoned else "naive").tolist()
    return [cell_text(value) if value == value else "" for value in column.tolist()]


def cell_of(column: Column, row: int) -> str:
    if isinstance(column, str):
        return (
            column[: column.find("\n") % (len(column) + 1)] if row == 0 else column.split("\n", row + 1)[row]
        )
    return cells_of(taken(column, np.array([row])))[0]


def first_filled(column: Column) -> str:
    """The first cell that is no gap, if any."""
    first = cell_of(column, 0)
    if not is_gap(first):
        return first
    if isinstance(column, str):
        return next((cell for cell in dict.fromkeys(cells_of(column)) if not is_gap(cell)), "")
    return cell_of(column, int(np.argmin(empty_cells(column))))


def empty_cells(column: Column) -> NDArray[np.bool_]:
    if isinstance(column, str):
        ends = np.flatnonzero(np.frombuffer(f"\n{column}\n".encode(errors="replace"), np.uint8) == ord("\n"))
        return np.diff(ends) == 1
    return np.isnat(column.values) if isinstance(column, Instants) else np.isnan(column)


def taken(column: Column, rows: RowIndices) -> Column:
    if isinstance(column, str):
        return "\n".join(map(cells_of(column).__getitem__, rows.tolist()))
    return Instants(column.values[rows], column.zoned) if isinstance(column, Instants) else column[rows]


def stacked(pieces: Sequence[Column | None], lengths: Sequence[int]) -> Column:
    """One piece below the other, with gaps for each that is None. Pieces of different forms give text."""
    given = [piece for piece in pieces if piece is not None]
    sized = list(zip(pieces, lengths, strict=True))
    if all(isinstance(piece, np.ndarray) for piece in given):
        return np.concatenate(
            [np.full(length, np.nan) if piece is None else piece for piece, length in sized]
        )
    instants = [piece for piece in pieces if isinstance(piece, Instants)]
    if len(instants) == len(pieces) and len({piece.zoned for piece in instants}) == 1:
        return Instants(np.concatenate([piece.values for piece in instants]), instants[0].zoned)
    return "\n".join(_as_text(piece, length) for piece, length in sized)


def _as_text(piece: Column | None, length: int) -> str:
    if piece is None:
        return "\n" * (length - 1)
    return piece if isinstance(piece, str) else "\n".join(cells_of(piece))
