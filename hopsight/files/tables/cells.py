"""What the text of one cell means."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable

GAPS = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#nv", "<na>", "nan", "-nan", "+nan", "nat", "null", "none", "missing"}
    | {"-", "--", "?"}
)
SWITCHES = {"on": 1.0, "off": 0.0}
_SIGNS = str.maketrans({"−": "-", "–": "-", "—": "-", "’": "'", "\u200b": None, "\u200e": None})
_FIXED_SPACES = str.maketrans(dict.fromkeys("\xa0\u202f\u2009", "'"))
_ERROR = re.compile(r"#(?:div/0!|value!|ref!|name\?|num!|null!|wert!|zahl!)|[-+]?(?:inf|infinity|∞)")
_NUMBER = re.compile(r"([-+]?)([.,]?\d[\d.,' ]*)(?:[ed]([-+]?\d+))?", re.ASCII)
_FORTRAN = re.compile(r"([-+]?\d?\.\d+)([-+]\d{3})")  # a third digit takes the place of the E
_UNSIGNED = r"(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?"
_COMPLEX = re.compile(rf"\(?(?:[-+]?{_UNSIGNED} ?(?=[-+]))?[-+]? ?{_UNSIGNED}\*?[ij]\)?")
# 1,234 and 1.234 are each a fraction in one country and a thousand in another.
EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
# No program writes 05 or -0 as a whole number, so the comma in 0,05 and -0,5 is a decimal mark.
SPLIT_FRACTION = re.compile(r"(?<![\w.,])(?:\d+,0\d+|-0,\d+)(?![\d.,])")
_BODIES = {
    mark: re.compile(rf"(?:\d*|[1-9]\d{{0,2}}(?:[{group}']\d{{3}})+)(?:[{mark}]\d*)?|{spaced}")
    for mark, group, spaced in ((".", ",", "(?!)"), (",", ".", r"[1-9]\d{0,2}(?: \d{3})+,\d+"))
}
_DECIMAL_MARKS = {
    mark: re.compile(
        rf"^(?![-−+(]?[1-9]\d{{0,2}}[{mark}]\d{{3}}[-)]?$)[-−+(]?(?:\d+[{group}' \xa0\u202f])*\d*[{mark}]\d+"
        r"(?:[eEdD][-+]?\d+)?[-)]?$",
        re.MULTILINE,
    )
    for mark, group in (".,", ",.")
}


def tidy(cell: str) -> str:
    """Lower case, with ASCII digits and a leading minus."""
    if not cell.isascii():
        # Not NFKC throughout, which would make 102 of 10².
        cell = "".join(
            unicodedata.normalize("NFKC", sign) if "！" <= sign <= "～" else sign
            for sign in cell.strip().translate(_FIXED_SPACES).translate(_SIGNS)
        )
    cell = cell.strip().lower().removeprefix("'")
    if cell[:1] == "(" and cell[-1] == ")" and cell[1].isdigit() and cell[-2].isdigit():
        return "-" + cell[1:-1]
    return "-" + cell[:-1] if cell[-1:] == "-" and cell[0].isdigit() else cell


def number(cell: str, decimal: str) -> float | None:
    """The value of a tidy cell with this decimal mark: NaN for a gap, infinite for an error, else None."""
    match = _NUMBER.fullmatch(cell)
    if match is None:
        if cell in GAPS:
            return math.nan
        if fortran := _FORTRAN.fullmatch(cell):
            return float("e".join(fortran.groups()))
        return math.inf if _ERROR.fullmatch(cell) else {"true": 1.0, "false": 0.0}.get(cell)
    sign, body, exponent = match.groups()
    if not _BODIES[decimal].fullmatch(body):
        return None
    digits = re.sub(rf"[^\d{decimal}]", "", body).replace(",", ".")
    return float(f"{sign}{digits}e{exponent or 0}")


def is_number(cell: str) -> bool:
    cell = tidy(cell)
    return cell not in GAPS and any(number(cell, mark) is not None for mark in ".,")


def is_gap(cell: str) -> bool:
    return tidy(cell) in GAPS


def is_switch(cell: str) -> bool:
    return cell.lower() in SWITCHES


def is_complex(cell: str) -> bool:
    return _COMPLEX.fullmatch(tidy(cell)) is not None


def decimal_marks(columns: Iterable[str], among: str = ".,") -> set[str]:
    """The marks that some cell can only mean as a decimal mark. Each column has one cell a line."""
    columns = list(columns)
    return {
        mark
        for mark, pattern in _DECIMAL_MARKS.items()
        if mark in among and any(mark in column and pattern.search(column) for column in columns)
    }


def quoted(cell: str) -> str:
    """A cell for a message."""
    return repr(cell if len(cell) <= 40 else cell[:40] + "…")
