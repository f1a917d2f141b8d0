"""Dataclasses to and from plain maps and lists, for messages and for the files of a deployment.

An array becomes {shape, data}. Its data is little-endian float64 bytes, or in a file the numbers as
text. Reading checks every field against the dataclass's annotations.
"""

from __future__ import annotations

import dataclasses
import math
from functools import cache
from types import UnionType
from typing import Any, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

from .errors import suggest
from .model import Array

T = TypeVar("T")
_SCALARS = (int, str, bytes, float, bool)


def to_plain(value: Any, *, text: bool = False) -> Any:
    if type(value) in _SCALARS:
        return value
    if isinstance(value, np.ndarray):
        numbers = value.astype("<f8")
        data = " ".join(map(repr, numbers.ravel().tolist())) if text else numbers.tobytes()
        return {"shape": list(value.shape), "data": data}
    if dataclasses.is_dataclass(value):
        value = {name: getattr(value, name) for name in value.__dataclass_fields__}
    if isinstance(value, dict):
        return {key: to_plain(item, text=text) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_plain(item, text=text) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def from_plain(kind: type[T], value: object, where: str = "") -> T:
    """Raises ValueError, naming the field, if `value` is not a plain `kind`."""
    result: T = _build(kind, value, where)
    return result


def _build(kind: Any, value: Any, where: str) -> Any:
    if kind is Any or (type(value) is kind and kind in _SCALARS):
        return value
    origin, arguments = get_origin(kind), get_args(kind)
    if kind == Array:
        return _array(value, where)
    if origin in (Union, UnionType):
        return None if value is None else _build(arguments[0], value, where)
    if dataclasses.is_dataclass(kind):
        return _record(kind, _expect(dict, value, where), where)
    if origin is dict:
        items = _expect(dict, value, where).items()
        return {_expect(str, key, where): _build(arguments[1], item, f"{where}.{key}") for key, item in items}
    if origin in (list, tuple):
        items = _expect(list | tuple, value, where)
        kinds = arguments if origin is tuple and arguments[-1] is not ... else arguments[:1] * len(items)
        if len(kinds) != len(items):
            raise ValueError(f"{where.lstrip('.')} needs {len(kinds)} entries")
        return origin(_build(k, item, where) for k, item in zip(kinds, items, strict=True))
    return float(_expect(int | float, value, where)) if kind is float else _expect(kind, value, where)


def _expect(kind: Any, value: Any, where: str) -> Any:
    if not isinstance(value, kind):
        raise ValueError(f"{where.lstrip('.') or 'the content'} cannot be of type {type(value).__name__}")
    return value


_hints = cache(get_type_hints)


def _record(kind: Any, values: dict[str, Any], where: str) -> Any:
    hints = _hints(kind)
    for key in values:
        if key not in hints:
            raise ValueError(f"unknown key {f'{where}.{key}'.lstrip('.')[:80]}. {suggest(str(key), hints)}")
    try:
        return kind(**{key: _build(hints[key], value, f"{where}.{key}") for key, value in values.items()})
    except TypeError:
        missing = ", ".join(key for key in hints if key not in values)
        raise ValueError(f"{where.lstrip('.') or 'the content'} lacks {missing}") from None


def _array(value: Any, where: str) -> Array:
    shape = _build(tuple[int, ...], _expect(dict, value, where).get("shape"), where)
    data = _expect(bytes | str, value.get("data"), where)
    numbers = np.frombuffer(data, "<f8") if isinstance(data, bytes) else np.array(data.split(), float)
    if len(shape) > 2 or not all(0 <= size < 2**31 for size in shape) or math.prod(shape) != numbers.size:
        raise ValueError(f"{where.lstrip('.')} has {numbers.size} numbers, which do not fill its shape")
    return numbers.astype(np.float64).reshape(shape)
