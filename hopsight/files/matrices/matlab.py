"""MATLAB's .mat files: v4 to v7 through SciPy, and v7.3, which is HDF5, through h5py."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from ...errors import Refused
from ...util.arrays import Array
from ...util.extras import require
from ..arrays import check_shape, choose_field, choose_variable, no_fields, not_a_matrix, real_array
from ..paths import reading_as
from .mat_index import list_variables

_NUMERIC = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def read_mat(path: Path, reference: str | None, start: bytes) -> Array:
    """`reference` is NAME or NAME.field, and `start` the file's first bytes."""
    variable, *fields = reference.split(".") if reference else [""]
    read = _read_hdf5 if start.startswith((b"MATLAB 7.3", b"\x89HDF")) else _read_classic
    with reading_as("a MATLAB file", path):
        return read(path, variable or None, fields)


def _read_classic(path: Path, variable: str | None, fields: list[str]) -> Array:
    from scipy.io import loadmat

    index = list_variables(path)
    variable = choose_variable(path, variable, index)
    name = f"{path}:{variable}"
    kind, shape = index[variable]
    if kind in _NUMERIC:
        check_shape(name, shape)
    elif kind != "struct":
        raise not_a_matrix(name, kind)
    with path.open("rb") as file:
        value = loadmat(file, variable_names=[variable])[variable]
    while value.dtype.names:
        if type(value) is not np.ndarray:
            raise not_a_matrix(name, getattr(value, "classname", "object"))
        if value.size != 1:
            raise not_a_matrix(name, "struct array")
        field = choose_field(name, fields, value.dtype.names)
        name = f"{name}.{field}"
        value = value[field].item()
        fields = fields[1:]
    no_fields(name, fields)
    return real_array(name, value)


def _read_hdf5(path: Path, variable: str | None, fields: list[str]) -> Array:
    h5py = require("h5py", "matlab", f"Reading {path}, a MATLAB v7.3 file,")
    with h5py.File(path, "r") as file:
        variable = choose_variable(path, variable, [key for key in file if not key.startswith("#")])
        name = f"{path}:{variable}"
        node = file[variable]
        while (kind := _matlab_class(node)) == "struct":
            field = choose_field(name, fields, list(node))
            name = f"{name}.{field}"
            node = node[field]
            fields = fields[1:]
        if kind is None:
            raise Refused(f"{name} is HDF5 that MATLAB did not write. Save it with the option -v7.")
        if kind not in _NUMERIC:
            raise not_a_matrix(name, kind)
        no_fields(name, fields)
        if "MATLAB_sparse" in node.attrs:
            return real_array(name, _sparse(name, node))
        # HDF5 has the dimensions in reverse order.
        check_shape(name, (0, 0) if node.attrs.get("MATLAB_empty") else node.shape[::-1])
        return real_array(name, _values(node).T)


def _matlab_class(node: Any) -> str | None:
    kind = node.attrs.get("MATLAB_class")
    return kind.decode() if isinstance(kind, bytes) else kind


def _values(dataset: Any) -> Any:
    values = np.asarray(dataset)
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def _sparse(name: str, group: Any) -> Any:
    from scipy.sparse import csc_matrix

    shape = (int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1)
    check_shape(name, shape)
    if "data" not in group:
        return np.zeros(shape)
    for part in ("data", "ir"):
        check_shape(name, group[part].shape)
    rows, starts = (np.asarray(group[part], dtype=np.int64) for part in ("ir", "jc"))
    return csc_matrix((_values(group["data"]), rows, starts), shape=shape)
