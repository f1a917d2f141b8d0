"""Named tuples that are made in every step."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")
_Maker = Callable[[type[T], tuple[Any, ...]], T]

# `make(Kind, (a, b))` is `Kind(a, b)` in a quarter of the time. It needs every field.
make: _Maker[Any] = tuple.__new__
