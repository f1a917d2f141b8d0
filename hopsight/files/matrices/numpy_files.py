"""NumPy's .npy and .npz, and the .npz of scipy.sparse. Nothing is ever unpickled."""

from __future__ import annotations

import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from ...errors import Refused
from ...util.arrays import Array
from ..arrays import check_kind, check_shape, choose_variable, real_array
from ..paths import reading_as


def read_npy(path: Path) -> Array:
    with reading_as("a NumPy file", path), path.open("rb") as file:
        return _read(str(path), file)


def read_npz(path: Path, variable: str | None) -> Array:
    with reading_as("a NumPy archive", path), zipfile.ZipFile(path) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        if variable is None and {"format", "shape", "data"} <= set(names):
            return _read_sparse(path, archive)
        variable = choose_variable(path, variable, names)
        with archive.open(f"{variable}.npy") as file:
            return _read(f"{path}:{variable}", file)


def _header(name: str, file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise Refused(
            f"{name} holds pickled Python objects, which are unsafe to load. "
            "Save np.asarray(matrix, dtype=float) instead, with rows of equal length."
        )
    return shape, dtype


def _read(name: str, file: IO[bytes]) -> Array:
    shape, dtype = _header(name, file)
    check_shape(name, shape)
    check_kind(name, dtype)
    file.seek(0)
    return real_array(name, npy.read_array(file, allow_pickle=False))


def _read_sparse(path: Path, archive: zipfile.ZipFile) -> Array:
    from scipy.sparse import load_npz

    with archive.open("shape.npy") as file:
        check_shape(str(path), _read(str(path), file).astype(int).tolist())
    for member in archive.namelist():
        with archive.open(member) as file:
            check_shape(str(path), [max(1, int(np.prod(_header(str(path), file)[0], dtype=float)))])
    return real_array(str(path), load_npz(path))
