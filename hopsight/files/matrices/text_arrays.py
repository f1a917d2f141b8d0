"""Text formats that declare their own shape: Matrix Market, and what Octave's `save` writes."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import Refused
from ...util.arrays import Array
from ..arrays import check_shape, choose_field, choose_variable, no_fields, not_a_matrix, real_array
from ..paths import reading_as

_OCTAVE_VARIABLE = re.compile(r"^[#%] name: (\S+)\n[#%] type: (?:global )?(.+)$", re.MULTILINE)
_OCTAVE_SIZE = re.compile(r"^[#%] (rows|columns|ndims|length|nnz): (\d+)$", re.MULTILINE)
_BANNER = re.compile(
    r"%*matrixmarket\s+matrix\s+(coordinate|array)\s+(\w+)\s+(general|symmetric|hermitian|skew-symmetric)\s*"
)
_COMMENT_LINE = re.compile(r"^[ \t]*[#%].*$", re.MULTILINE)


class _OctaveVariable(NamedTuple):
    """A variable in Octave's text, with the text of its values and the variables inside it."""

    kind: str
    body: str
    members: dict[str, Any]


def is_matrix_market(text: str) -> bool:
    return text[:200].lstrip().lstrip("%").lower().startswith("matrixmarket")


def is_octave(text: str) -> bool:
    return _OCTAVE_VARIABLE.search(text[:2000]) is not None


def _numbers(text: str) -> Array:
    words = _COMMENT_LINE.sub("", text).lower().replace("d", "e").replace(",", ".").split()
    return np.array(["nan" if word == "na" else word for word in words], dtype=np.float64)


def _scatter(name: str, shape: tuple[int, int], entries: Array, values: np.ndarray) -> np.ndarray:
    """A dense matrix from entries that begin with their row and column, counted from 1."""
    places = entries[:, :2]
    outside = ~((places >= 1) & (places <= shape) & (places % 1 == 0)).all(axis=1)
    if outside.any():
        row, column = places[outside][0]
        raise Refused(f"{name} is {shape[0]} x {shape[1]}, but has an entry at ({row:g}, {column:g}).")
    matrix = np.zeros(shape, dtype=values.dtype)
    np.add.at(matrix, tuple(places.astype(int).T - 1), values)
    return matrix


def read_matrix_market(path: Path, text: str) -> Array:
    name = str(path)
    with reading_as("a Matrix Market file", path):
        banner, _, body = text.lstrip().partition("\n")
        if (declared := _BANNER.fullmatch(banner.lower())) is None:
            raise Refused(f"{name} has to begin like '%%MatrixMarket matrix coordinate real general'.")
        layout, field, symmetry = declared.groups()
        sizes = next(match[0] for match in re.finditer(r"(?m)^[ \t]*[^#%\s].*", body)).split()
        rows, columns = map(int, sizes[:2])
        shape = (rows, columns)
        check_shape(name, shape)
        numbers = _numbers(body)
        parts = {"pattern": 0, "complex": 2}.get(field, 1)
        sign = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}[symmetry]
        if layout == "coordinate":
            count = int(numbers[2])
            width = parts + 2
            numbers = numbers[3:]
        else:
            count = rows * (rows + sign) // 2 if sign else rows * columns
            width = parts
            numbers = numbers[2:]
        if len(numbers) != count * width:
            raise Refused(f"{name} declares {count} entries and has {len(numbers) / width:g}. Save it again.")
        entries = numbers.reshape(count, width)
        values = entries[:, -2] + 1j * entries[:, -1] if parts == 2 else entries[:, -1]
        if layout == "coordinate":
            matrix = _scatter(name, shape, entries, values if parts else np.ones(count))
        elif sign:
            matrix = np.zeros(shape, dtype=values.dtype)
            matrix.T[np.triu_indices(rows, int(sign < 0))] = values
        else:
            matrix = values.reshape(shape, order="F")
        if sign:
            matrix = matrix + sign * (np.tril(matrix, -1) + np.triu(matrix, 1)).T
        return real_array(name, matrix)


def read_octave(path: Path, text: str, reference: str | None) -> Array:
    with reading_as("an Octave file", path):
        pieces = _OCTAVE_VARIABLE.split(text)[1:]
        blocks = list(zip(pieces[::3], pieces[1::3], pieces[2::3], strict=True))
        variables: dict[str, _OctaveVariable] = {}
        while blocks:
            _take_block(blocks, variables)
        wanted, *fields = reference.split(".") if reference else [""]
        variable = choose_variable(path, wanted or None, variables)
        name = f"{path}:{variable}"
        kind, body, members = variables[variable]
        while kind == "scalar struct":
            field = choose_field(name, fields, members)
            name = f"{name}.{field}"
            fields = fields[1:]
            kind, body, members = members[field]
        values = _octave_values(name, kind, body)
        no_fields(name, fields)
        return real_array(name, values)


def _take_block(blocks: list[tuple[str, str, str]], into: dict[str, _OctaveVariable]) -> None:
    """Move the first variable into `into`. The members of a struct, class or cell follow it in the file."""
    name, kind, body = blocks.pop(0)
    sizes = {key: int(size) for key, size in _OCTAVE_SIZE.findall(body)}
    members: dict[str, _OctaveVariable] = {}
    if kind == "cell":
        count = sizes["rows"] * sizes["columns"] if "rows" in sizes else int(_numbers(body).prod())
    else:
        count = sizes["length"] if kind in ("scalar struct", "struct", "class") else 0
    for _ in range(count):
        _take_block(blocks, members)
    into[name] = _OctaveVariable("object" if kind == "class" else kind, body, members)


def _octave_values(name: str, kind: str, body: str) -> np.ndarray:
    if "complex" in kind:
        raise Refused(f"{name} is complex. Only real numbers can be used.")
    if not kind.endswith(("matrix", "scalar", "bool", "range")) or kind == "permutation matrix":
        raise not_a_matrix(name, kind)
    sizes = {key: int(size) for key, size in _OCTAVE_SIZE.findall(body)}
    numbers = _numbers(body)
    if kind.endswith("range"):
        first, last, stride = numbers[:3]
        count = int(np.floor((last - first) / stride + 1e-9)) + 1
        check_shape(name, (1, count))
        return first + stride * np.arange(count)[None]
    if dimensions := sizes.get("ndims"):
        lengths = numbers[:dimensions].astype(int).tolist()
        check_shape(name, lengths)
        return numbers[dimensions:].reshape(lengths, order="F")
    shape = sizes.get("rows", 1), sizes.get("columns", 1)
    check_shape(name, shape)
    if "sparse" in kind:
        entries = numbers.reshape(sizes["nnz"], 3)
        return _scatter(name, shape, entries, entries[:, 2])
    if "diagonal" in kind:
        matrix = np.zeros(shape)
        matrix[np.diag_indices(min(shape))] = numbers
        return matrix
    return numbers.reshape(shape)
