"""Matrices written as in MATLAB, "[1 0; 0 1]", or as NumPy prints them."""

from __future__ import annotations

import math
import re

import numpy as np

from ...errors import Refused
from ...util.arrays import Array
from ..arrays import check_shape
from ..tables.cells import SPLIT_FRACTION, is_complex, is_number, number, quoted, tidy

_COMMENT = re.compile(r"[%#].*")
_CONTINUATION = re.compile(r"(?<=[\w\s,;\[])\.\.\.(?!\.)[^\n\]]*\n|\.\.\.")
_BRACKETED = re.compile(
    r"\s*(?:[A-Za-z]\w*\s*=\s*)?((?:np\.)?array\()?\[(?P<body>.*)\](?(1)\)|(?P<turned>\.?')?)[\s;]*",
    re.DOTALL,
)
_INNER_ROW = re.compile(r"\[([^\[\]]*)\]")


def is_literal(text: str) -> bool:
    """Whether the text is in brackets, after any comments and 'A ='."""
    return "[" in text[:2000] and _BRACKETED.fullmatch(_COMMENT.sub("", text)) is not None


def read_literal(name: str, text: str) -> Array:
    text = _COMMENT.sub("", text)
    bracketed = _BRACKETED.fullmatch(text)
    body = bracketed["body"] if bracketed else text
    if "[" in body and not _INNER_ROW.sub("", body).strip(" \t\r\n,;"):
        if "..." in body:
            raise Refused(f"{name} was printed with '...' in place of some entries. Save it with np.savetxt.")
        lines = _INNER_ROW.findall(body)
    elif "[" in body or "]" in body:
        raise Refused(f"{name} is not one matrix in one pair of brackets. Write it out, as in [1 0; 0 1].")
    else:
        lines = re.split(r"[;\r\n]", _CONTINUATION.sub(" ", body))
    rows = [
        re.split(r"\s*,\s*|\s+", line.strip().removesuffix(",").strip()) for line in lines if line.strip()
    ]
    check_shape(name, (len(rows), len(rows[0]) if rows else 0))
    values = [
        [_entry(word, name, row, column) for column, word in enumerate(words, start=1)]
        for row, words in enumerate(rows, start=1)
    ]
    for row, words in enumerate(rows, start=1):
        if len(words) != len(rows[0]):
            raise Refused(
                f"{name}: row {row} has {len(words)} entries, but row 1 has {len(rows[0])}. "
                "Give every row the same number."
            )
    if any(_may_have_decimal_commas(line) for line in lines):
        raise Refused(
            f"{name} has a comma that may be a decimal mark. "
            "Write decimal points, and separate all the entries in one way."
        )
    matrix = np.array(values)
    return np.ascontiguousarray(matrix.T) if bracketed and bracketed["turned"] else matrix


def _may_have_decimal_commas(line: str) -> bool:
    words = line.split()
    if "." in line or "," not in line:
        return False
    spaced = len(words) > 1 and ", " not in line and all(map(is_number, words))
    return spaced or SPLIT_FRACTION.search(line) is not None


def _entry(word: str, name: str, row: int, column: int) -> float:
    # Brackets and a trailing minus are signs in accounts, but not in MATLAB.
    value = None if word.endswith((")", "-", "+")) else number(tidy(word), ".")
    if value is not None and math.isfinite(value):
        return value
    said = f"{name}, row {row}, column {column}: {quoted(word)}"
    if is_complex(word):
        raise Refused(f"{said} is complex. Only real numbers can be used.")
    raise Refused(f"{said} is not a finite number. Write each entry out; expressions are not evaluated.")
