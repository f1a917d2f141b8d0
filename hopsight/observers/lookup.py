"""From a method's name to its class, and to the options that all methods declare."""

from __future__ import annotations

from importlib import import_module
from typing import Any

from . import METHODS
from .base import Observer
from .options import Option, declared_by

_USER_METHOD = "user.observer:UserObserver"


def observer_class(method: str) -> type[Observer]:
    """Imports only the method that is asked for. One that is not in the table is a user's."""
    return _imported(METHODS.get(method, _USER_METHOD))


def all_options() -> dict[str, Option[Any]]:
    """Every option that a node's config may hold, by key. This imports all methods."""
    options: dict[str, Option[Any]] = {}
    for reference in (*METHODS.values(), _USER_METHOD):
        options |= declared_by(_imported(reference))
    return options


def scenario_options() -> dict[str, Option[Any]]:
    """Those that a scenario may give. The whole path of a user's method follows from observer.method."""
    return {key: option for key, option in all_options().items() if key != "reference"}


def _imported(reference: str) -> type[Observer]:
    module, name = reference.split(":")
    kind: type[Observer] = getattr(import_module(f".{module}", __package__), name)
    return kind
