"""Turns what a key holds into a matrix, a vector or a covariance of the right shape."""

from __future__ import annotations

import re
from contextlib import suppress
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np

from ..files.matrix import read_matrix
from ..maths.linalg import clipped_root, symmetric, unit_diagonal
from ..util.arrays import Array
from ..util.capacity import MAX_NUMBERS
from ..util.number_text import counted
from .dataframes import plain_array
from .document import Document, Key

_FEWEST_DIGITS = 3  # a matrix with fewer was typed, and not rounded
_MOST_ROUNDING = 5e-3  # of an eigenvalue for each pair of states, once the units are divided out


class Matrices:
    """Reads the matrices of one scenario. `read` keeps each as it was given, for the run folder's copy."""

    def __init__(self, document: Document) -> None:
        self.document = document
        self.read: dict[Key, Array] = {}

    def numbers(self, key: Key, value: Any, gaps: bool = False) -> Array:
        """An array of 0, 1 or 2 dimensions."""
        if isinstance(value, str | PathLike):
            array = self._from_text(key, str(value), gaps)
        elif isinstance(value, list | tuple):
            array = self._from_lists(key, value)
        else:
            array = self._from_object(key, value)
        bad = np.argwhere(np.atleast_2d(np.isinf(array) if gaps else ~np.isfinite(array)))
        if len(bad):
            row, column = bad[0]
            found = np.atleast_2d(array)[row, column]
            raise self.document.refusal(
                key, f"row {row + 1}, column {column + 1} is {found}. Give a finite number."
            )
        self.read[key] = array = np.array(array, np.float64, order="C")
        return array

    def matrix(self, key: Key, value: Any, rows: int | None, columns: int | None, why: str) -> Array:
        """A size of None is free. A flat list is a row or a column, whichever fits."""
        array = self.numbers(key, value)
        if array.ndim < 2:
            as_column = columns == 1 or (rows is not None and rows != 1 and columns is None)
            array = array.reshape((-1, 1) if as_column else (1, -1))

        def fits(shape: tuple[int, ...]) -> bool:
            return rows in (None, shape[0]) and columns in (None, shape[1])

        if fits(array.shape) and array.size:
            return array
        wanted = [counted(size, word) for size, word in ((rows, "row"), (columns, "column")) if size]
        remedy = (
            "It looks transposed: turn it." if fits(array.shape[::-1]) and array.size else "Correct its size."
        )
        raise self.document.refusal(
            key,
            f"it is {array.shape[0]}×{array.shape[1]}, but needs {' and '.join(wanted) or 'entries'}: "
            f"{why}. {remedy}",
        )

    def vector(self, key: Key, value: Any, size: int, per: str) -> Array:
        array = self.numbers(key, value)
        if array.size == 1 and (array.ndim == 0 or size == 1):
            return np.full(size, array.item())
        if array.size != size or max(array.shape) != size:
            raise self.document.refusal(
                key, f"it has {array.size} entries. Give {size}, one per {per}, or one number for all."
            )
        return array.ravel()

    def covariance(self, key: Key, value: Any, size: int, per: str, definite: bool = False) -> Array:
        array = self.numbers(key, value)
        if array.size == 1 and array.ndim != 1:
            array = array.item() * np.eye(size)
        elif array.size == size == max(array.shape):
            array = np.diag(array.ravel())
        elif array.shape != (size, size):
            shape = "×".join(map(str, array.shape)) if array.ndim == 2 else f"a list of {array.size}"
            raise self.document.refusal(
                key,
                f"it is {shape}. Give one number, a list of {size} (one per {per}), "
                f"or a {size}×{size} matrix.",
            )
        self._require_symmetric(key, array)
        array = symmetric(array)
        least = np.linalg.eigvalsh(array)[0]
        least_scaled = np.linalg.eigvalsh(unit_diagonal(array)[0])[0]
        if least_scaled < -1e-8 and least < -1e-13 * np.abs(array).max():
            said = f"a covariance must be positive semidefinite, but this has the eigenvalue {least:.4g}."
            if definite or not _rounding_explains(array):
                raise self.document.refusal(key, f"{said} Check its signs, and give it with all its digits.")
            self.document.warn(key, f"{said} Its rounding explains that, so the eigenvalue is taken as 0.")
            semidefinite_root, _ = clipped_root(array)
            return symmetric(semidefinite_root.T @ semidefinite_root)
        if definite and least_scaled < 1e-13:
            problem = "it must be positive definite, as no sensor is free of noise."
            raise self.document.refusal(key, f"{problem} Give a small variance, such as 1e-9.")
        return array

    def _require_symmetric(self, key: Key, array: Array) -> None:
        _, scale = unit_diagonal(array)
        lopsided = np.abs(array - array.T) - 1e-6 * np.outer(scale, scale) - 1e-14 * np.abs(array).max()
        if lopsided.max() > 0:
            i, j = np.unravel_index(lopsided.argmax(), array.shape)
            raise self.document.refusal(
                key,
                f"a covariance must be symmetric, but entry ({i + 1}, {j + 1}) is {array[i, j]:g} and "
                f"({j + 1}, {i + 1}) is {array[j, i]:g}. Make them equal.",
            )

    def _from_text(self, key: Key, text: str, gaps: bool = False) -> Array:
        with suppress(ValueError):
            return np.array(float(text.lower().replace("d", "e")))
        with self.document.refusing_at(key):
            return read_matrix(text, self.document.folder_for(key, text), self.document.warner(key), gaps)

    def _from_lists(self, key: Key, value: list[Any] | tuple[Any, ...]) -> Array:
        nested = [isinstance(item, list | tuple | np.ndarray) for item in value]
        if not any(nested):
            if any(isinstance(item, str) and re.search(r"[;\s]", item.strip()) for item in value):
                return self._from_text(key, f"[{', '.join(map(str, value))}]")  # a MATLAB literal, unquoted
            return np.array([self._number(key, item) for item in value], float)
        lengths = [len(item) if is_row else None for item, is_row in zip(value, nested, strict=True)]
        for index, length in enumerate(lengths):
            if length != lengths[0]:
                raise self.document.refusal(
                    (*key, index),
                    f"row {index + 1} is not as long as the first. Give every row as a list of equal length.",
                )
        return np.array(
            [[self._number((*key, i), item) for item in row] for i, row in enumerate(value)], float
        )

    def _number(self, key: Key, item: Any) -> float:
        if item is None or item is np.ma.masked:
            return np.nan
        if re.fullmatch(r"0\d+", spelling := getattr(item, "text", "")):
            raise self.document.refusal(
                key,
                f"the entry {spelling} looks like the digits after a decimal comma. Write decimal points.",
            )
        if isinstance(item, Real | str) and not isinstance(item, bool):
            try:
                return float(item.lower().replace("d", "e") if isinstance(item, str) else item)
            except (ValueError, OverflowError):
                pass
        if isinstance(item, complex) or re.fullmatch(r"[-+.\d][-+.\de ]*[ij]", str(item)):
            raise self.document.refusal(key, f"the entry {item} is complex. Give the model in real form.")
        raise self.document.refusal(
            key, f"the entry {str(item)[:40]!r} is not a number. Put commas between numbers."
        )

    def _from_object(self, key: Key, value: Any) -> Array:
        if np.prod(getattr(value, "shape", ()), dtype=float) > MAX_NUMBERS:
            raise self.document.refusal(
                key, f"it has over {MAX_NUMBERS:,} entries, the most that hopsight takes."
            )
        array = plain_array(value.toarray() if hasattr(value, "toarray") else value)
        if array.dtype.kind == "c":
            if array.imag.any():
                raise self.document.refusal(key, "it has complex entries. Give the model in real form.")
            array = array.real
        if array.dtype.kind not in "iufb" or array.ndim > 2 or isinstance(value, bool):
            raise self.document.refusal(
                key,
                'this is not a matrix. Give nested lists, a literal such as "[1 0; 0 1]", FILE or FILE:NAME.',
            )
        return array


def _rounding_explains(covariance: Array) -> bool:
    """Whether the digits that were left out can account for its negative eigenvalues."""
    sizes = np.abs(covariance)
    mantissas = (np.format_float_scientific(size).partition("e")[0] for size in np.unique(sizes))
    digits = max(len(mantissa) - 1 for mantissa in mantissas)
    if digits < _FEWEST_DIGITS or (np.diag(covariance) < 0).any():
        return False
    with np.errstate(divide="ignore"):
        last_digit = 10.0 ** (np.floor(np.log10(sizes)) - digits + 1)
    # It was rounded either to so many digits, or to so many decimals as its largest entry has.
    scaled, scale = unit_diagonal(covariance)
    errors = last_digit.max() / 2 / np.outer(scale, scale)
    values, vectors = np.linalg.eigh(scaled)
    weights = np.abs(vectors[:, 0])
    # Entries that were computed from rounded numbers, or stored as float32, have more digits than count.
    explained = max(weights @ errors @ weights, 1e-6 * len(covariance))
    return bool(-values[0] <= min(explained, _MOST_ROUNDING * len(covariance) / 2))
