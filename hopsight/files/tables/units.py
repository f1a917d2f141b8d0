"""Cells that have a unit after their number, such as 21.4 °C."""

from __future__ import annotations

import re

from .cells import is_gap, is_number

_QUANTITY = re.compile(
    r"([-+−]?[.,]?\d[\d.,'’]*(?: \d{3}[\d.,]*)*(?:[eE][-+]?\d+)?)\s*"
    r"((?:[^\W\d]|[°º%‰℃℉*/])(?:[^\W\d]|[°º%‰²³/*·.^()-]|(?<![ex])[123](?!\d)| (?=[^\W\d])){0,15})"
)
_NO_UNITS = re.compile(r"[ijeEdD]|x[0-9a-fA-F]*")  # a complex number, half an exponent, a hexadecimal number


def unit_of(cell: str) -> str | None:
    match = _QUANTITY.fullmatch(cell) if len(cell) < 60 else None
    if match is None or _NO_UNITS.fullmatch(cell[match.end(1) :]) or not is_number(match[1]):
        return None
    return match[2]


def without_unit(cell: str, unit: str) -> str | None:
    """The number or the gap before the unit. None unless the cell ends in just that unit."""
    bare = cell.removesuffix(unit).rstrip()
    return bare if cell.endswith(unit) and (is_number(bare) or is_gap(bare)) else None
