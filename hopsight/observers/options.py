"""A key of the scenario's `observer` section, declared by the method that reads it."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from typing import Any, Generic, TypeVar

from ..network.view import Options
from ..util.serialization import from_plain

T = TypeVar("T")


class Option(Generic[T]):
    """One option of a method. As a class attribute of an observer, it reads as the scenario's value.

    `kind` is the type that a scenario writes, and `bounds` are pydantic's `gt`, `ge`, `lt` and `le`. A method
    that does not declare an option ignores it, or with `essential` is refused. The options `in_format_1`
    stand in every node's config, and the others only where they are given.
    """

    def __init__(
        self,
        key: str,
        kind: Any,
        default: T,
        description: str,
        *,
        essential: bool = False,
        in_format_1: bool = False,
        stored_kind: Any = Any,
        **bounds: float,
    ) -> None:
        self.key = key
        self.kind = kind
        self.default = default
        self.description = description
        self.essential = essential
        self.in_format_1 = in_format_1
        self.bounds = bounds
        self._stored_kind = stored_kind

    def __get__(self, observer: Any, owner: type) -> T:
        return self.of(observer.options)

    def of(self, options: Options) -> T:
        """Its value in these options."""
        if self.key not in options.own:
            return self.default
        value: T = from_plain(self._stored_kind, options.own[self.key], self.key)
        return value


@cache
def declared_by(kind: type) -> Mapping[str, Option[Any]]:
    """The options of a method, with those that it inherits."""
    members = (member for base in reversed(kind.__mro__) for member in vars(base).values())
    return {member.key: member for member in members if isinstance(member, Option)}
