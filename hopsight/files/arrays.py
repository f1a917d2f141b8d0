"""Checks shared by the formats that store arrays. `name` is the file and variable, for messages."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import Refused, listing
from ..util.arrays import Array
from ..util.capacity import MAX_NUMBERS, MAX_STATES


def check_shape(name: str, shape: Sequence[int]) -> None:
    """To be called before anything of that shape is allocated."""
    sizes = [int(size) for size in shape]
    described = " x ".join(map(str, sizes))
    if len(sizes) > 2:
        raise Refused(f"{name} has {len(sizes)} dimensions ({described}). Save one 2-D slice of it.")
    if min(sizes, default=1) <= 0:
        raise Refused(f"{name} is empty ({described}).")
    if math.prod(sizes) > MAX_NUMBERS:
        raise Refused(f"{name} is {described}, and the limit is {MAX_NUMBERS:,} numbers, zeros included.")
    if len(sizes) == 2 and min(sizes) > MAX_STATES:
        raise too_many_states(f"{name} is {described}")


def too_many_states(said: str) -> Refused:
    return Refused(f"{said}, and hopsight takes {MAX_STATES:,} states. Reduce the model.")


def check_kind(name: str, dtype: np.dtype[Any]) -> None:
    if dtype.kind not in "biufc":
        raise Refused(f"{name} holds text, dates, records or objects. Save it as a plain array of numbers.")


def real_array(name: str, values: Any) -> Array:
    """A dense or sparse array of any kind of number as float64. A scalar becomes 1 x 1."""
    check_shape(name, values.shape)
    check_kind(name, values.dtype)
    if hasattr(values, "toarray"):
        if hasattr(values, "check_format"):
            values.check_format(full_check=True)  # SciPy trusts the indices when it fills the array
        values = values.toarray()
    if values.ndim == 0:
        values = values.reshape(1, 1)
    if values.dtype.kind == "c":
        if values.imag.any():
            index = tuple(np.argwhere(values.imag)[0])
            raise Refused(
                f"{name}, {position(index)}: {values[index]} is complex. Only real numbers can be used."
            )
        values = values.real
    return np.ascontiguousarray(values, dtype=np.float64)


def position(index: Sequence[int]) -> str:
    return f"row {index[0] + 1}, column {index[1] + 1}" if len(index) == 2 else f"entry {index[0] + 1}"


def choose_variable(path: Path, wanted: str | None, names: Collection[str]) -> str:
    if not names:
        raise Refused(f"{path} holds no variables.")
    if wanted is None and len(names) > 1:
        first = next(iter(names))
        raise Refused(f"{path} holds {listing(names, 30)}. Name one, as in {path.name}:{first}.")
    if wanted is not None and wanted not in names:
        raise Refused(f"{path} has no variable '{wanted}'. It holds {listing(names, 30)}.")
    return wanted or next(iter(names))


def choose_field(name: str, wanted: Sequence[str], fields: Collection[str]) -> str:
    """The first of `wanted`, which has to be a field of the struct `name`."""
    if not wanted:
        raise Refused(f"{name} is a struct with the fields {listing(fields, 30)}. Name one, as NAME.field.")
    if wanted[0] not in fields:
        raise Refused(f"{name} has no field '{wanted[0]}'. It has {listing(fields, 30)}.")
    return wanted[0]


def not_a_matrix(name: str, kind: str) -> Refused:
    if kind in ("ss", "tf", "zpk", "idss", "object"):
        return Refused(
            f"{name} is a MATLAB {kind if kind == 'object' else kind + ' object'}, which only MATLAB can "
            "read. Save A, B and C instead: [A, B, C, D] = ssdata(sys); save('plant.mat', 'A', 'B', 'C', 'D')"
        )
    return Refused(f"{name} is of the class '{kind}'. Save it as a plain matrix of numbers.")


def no_fields(name: str, wanted: Sequence[str]) -> None:
    if wanted:
        raise Refused(f"{name} is not a struct, so it has no field '{wanted[0]}'.")
