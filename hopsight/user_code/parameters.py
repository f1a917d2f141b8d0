"""Users' `parameters` as plain values that a node's config can hold, and back. Arrays stay arrays."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import Refused

_ARRAY = "__array__"


def to_stored(value: Any) -> Any:
    """Raises Refused for an object that could not reach a node as it is."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return {_ARRAY: value.ravel().tolist(), "shape": list(value.shape)}
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if isinstance(value, Mapping):
        return {str(key): to_stored(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_stored(item) for item in value]
    if value is None:
        return None
    if isinstance(value, int) and not -(2**63) <= value < 2**63:
        raise Refused(f"{value} is too large for a whole number. Write it with an exponent, or as text.")
    for kind in (bool, int, float, str):
        if isinstance(value, kind):
            return kind(value)
    raise Refused(
        f"it holds a {type(value).__name__}, which cannot be sent to a node. "
        "Give real numbers, text, arrays, lists and dicts."
    )


def from_stored(value: Any) -> Any:
    """A new copy of what `to_stored` was given."""
    if isinstance(value, dict) and _ARRAY in value:
        return np.array(value[_ARRAY]).reshape(value["shape"])
    if isinstance(value, dict):
        return {key: from_stored(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [from_stored(item) for item in value]
    return value
