"""Dataclasses to and from plain maps and lists, for messages and for stored files.

Each field of a `keyed` class states its own key, as in `step: Annotated[int, Key("step")]`, so that renaming
or moving a field changes no format. An array becomes {shape, data}, whose data is little-endian float64
bytes, or in a file the numbers as text. Reading checks every field against the class's annotations.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from types import UnionType
from typing import Any, NamedTuple, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

from ..errors import suggest
from .arrays import Array

T = TypeVar("T")
_SCALARS = frozenset([int, str, bytes, float, bool, type(None)])
_Reader = Callable[[Any, str], Any]  # from a plain value and its place, for messages


class Key(NamedTuple):
    """The key under which a field is sent or stored, and the first format that has it.

    A key of a later format than 1 is left out while at its default, since an earlier release refuses it.
    """

    name: str
    since: int = 1


REST = Key("")  # of a dict whose entries stand beside the other keys


class Keys(NamedTuple):
    """How one class is written."""

    by_field: dict[str, Key]
    omitted: dict[str, Any]  # the default of each field that is written only when it differs
    rest: str | None


class _Field(NamedTuple):
    name: str
    hint: Any
    read: _Reader


KEYED: set[type] = set()


def keyed(kind: type[T]) -> type[T]:
    """Marks a dataclass whose fields each have a `Key`.

    One that has a class method `variant(plain)` is read as the subclass which that returns.
    """
    KEYED.add(kind)
    return kind


@cache
def keys_of(kind: Any) -> Keys:
    hints = get_type_hints(kind, include_extras=True)
    by_field: dict[str, Key] = {}
    omitted = {}
    rest = None
    for field in dataclasses.fields(kind):
        key = getattr(hints[field.name], "__metadata__", [None])[0]
        if not isinstance(key, Key):
            raise TypeError(f"{kind.__name__}.{field.name} is sent or stored, so it needs a Key")
        if key is REST:
            rest = field.name
            continue
        by_field[field.name] = key
        if key.since > 1:
            omitted[field.name] = _default(field)
    return Keys(by_field, omitted, rest)


def format_needed(value: Any) -> int:
    """The oldest format that has every key with which `value` is written. A class may state a `since` too."""
    kind: Any = type(value)
    if kind in KEYED:
        keys = keys_of(kind)
        written = [(key.since, getattr(value, name)) for name, key in _written(value, keys)]
        return max(
            [getattr(value, "since", 1), *(max(since, format_needed(item)) for since, item in written)]
        )
    if isinstance(value, dict):
        value = list(value.values())
    return max(map(format_needed, value), default=1) if isinstance(value, list | tuple) else 1


def to_plain(value: Any, *, text: bool = False) -> Any:
    """With nothing but maps, lists and scalars inside. With `text`, an array's numbers are written out."""
    kind: Any = type(value)
    if kind in _SCALARS:
        return value
    if kind in KEYED:
        value = _entries(value, keys_of(kind))
    if isinstance(value, dict):
        return {
            key: item if type(item) in _SCALARS else to_plain(item, text=text) for key, item in value.items()
        }
    if isinstance(value, list | tuple):
        return [to_plain(item, text=text) for item in value]
    if isinstance(value, np.ndarray):
        numbers = value.astype("<f8")
        data = " ".join(map(repr, numbers.ravel().tolist())) if text else numbers.tobytes()
        return {"shape": list(value.shape), "data": data}
    if dataclasses.is_dataclass(value):
        raise TypeError(f"{kind.__name__} is sent or stored, so it needs @keyed")
    return value.item() if isinstance(value, np.generic) else value


def from_plain(kind: type[T], value: object, where: str = "") -> T:
    """Raises ValueError, naming the field, if `value` is not a plain `kind`."""
    hint: Any = kind
    result: T = _reader(hint)(value, where)
    return result


def _default(field: dataclasses.Field[Any]) -> Any:
    return field.default if field.default_factory is dataclasses.MISSING else field.default_factory()


def _written(record: Any, keys: Keys) -> Iterator[tuple[str, Key]]:
    for name, key in keys.by_field.items():
        value = getattr(record, name)
        if name not in keys.omitted or isinstance(value, np.ndarray) or value != keys.omitted[name]:
            yield name, key


def _entries(record: Any, keys: Keys) -> dict[str, Any]:
    entries = {key.name: getattr(record, name) for name, key in _written(record, keys)}
    return entries | getattr(record, keys.rest) if keys.rest else entries


@cache
def _reader(kind: Any) -> _Reader:
    """Annotations are looked at once for each type, since messages are read in every step."""
    origin, arguments = get_origin(kind), get_args(kind)
    if kind is Any:
        return lambda value, where: value
    if kind == Array:
        return _array
    if kind in KEYED:
        return partial(_variant, kind) if hasattr(kind, "variant") else _record_reader(kind)
    if origin in (Union, UnionType):
        present = _reader(arguments[0])
        return lambda value, where: None if value is None else present(value, where)
    if origin is dict:
        return partial(_mapping, _reader(arguments[1]))
    if origin is tuple and arguments[-1] is not ...:
        return partial(_fixed_tuple, [_reader(argument) for argument in arguments])
    if origin in (list, tuple):
        return partial(_sequence, origin, _reader(arguments[0]))
    if kind is float:
        return lambda value, where: float(_expect((int, float), value, where))
    return partial(_expect, kind)


@cache
def _record_reader(kind: Any) -> _Reader:
    hints = get_type_hints(kind)
    by_field = keys_of(kind).by_field
    fields = {key.name: _Field(name, hints[name], _reader(hints[name])) for name, key in by_field.items()}
    return partial(_record, kind, fields)


def _variant(base: Any, value: Any, where: str) -> Any:
    return _record_reader(base.variant(_expect(dict, value, where)))(value, where)


def _named(where: str) -> str:
    return where.lstrip(".") or "the content"


def _expect(kind: Any, value: Any, where: str) -> Any:
    if not isinstance(value, kind):
        raise ValueError(f"{_named(where)} cannot be of type {type(value).__name__}")
    return value


def _mapping(read: _Reader, value: Any, where: str) -> dict[str, Any]:
    items = _expect(dict, value, where).items()
    return {_expect(str, key, where): read(item, f"{where}.{key}") for key, item in items}


def _sequence(origin: type, read: _Reader, value: Any, where: str) -> Any:
    return origin([read(item, where) for item in _expect((list, tuple), value, where)])


def _fixed_tuple(readers: list[_Reader], value: Any, where: str) -> tuple[Any, ...]:
    if len(_expect((list, tuple), value, where)) != len(readers):
        raise ValueError(f"{_named(where)} needs {len(readers)} entries")
    return tuple([read(item, where) for read, item in zip(readers, value, strict=True)])


def _record(kind: type, fields: dict[str, _Field], value: Any, where: str) -> Any:
    keys = keys_of(kind)
    arguments: dict[str, Any] = {}
    for key, item in _expect(dict, value, where).items():
        if key in fields:
            name, hint, read = fields[key]
            arguments[name] = item if type(item) is hint else read(item, f"{where}.{key}")
        elif keys.rest:
            arguments.setdefault(keys.rest, {})[key] = item
        else:
            raise ValueError(f"unknown key {_named(f'{where}.{key}')[:80]}. {suggest(str(key), fields)}")
    try:
        return kind(**arguments)
    except TypeError:
        missing = [
            key for key, field in fields.items() if key not in value and field.name not in keys.omitted
        ]
        raise ValueError(f"{_named(where)} lacks {', '.join(missing)}") from None


def _array(value: Any, where: str) -> Array:
    shape = from_plain(tuple[int, ...], _expect(dict, value, where).get("shape"), where)
    data = _expect((bytes, str), value.get("data"), where)
    numbers = np.frombuffer(data, "<f8") if isinstance(data, bytes) else np.array(data.split(), float)
    if len(shape) > 2 or not all(0 <= size < 2**31 for size in shape) or math.prod(shape) != numbers.size:
        raise ValueError(f"{_named(where)} has {numbers.size} numbers, which do not fill its shape")
    return numbers.astype(np.float64).reshape(shape)
