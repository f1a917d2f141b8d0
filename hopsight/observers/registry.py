"""From a method's name to its class, and to the options that all methods declare."""

from __future__ import annotations

from importlib import import_module
from typing import Any

from . import METHODS
from .base import Observer
from .options import Option, declared_by


def observer_class(method: str) -> type[Observer]:
    """Imports only the method that is asked for."""
    module, name = METHODS[method].split(":")
    kind: type[Observer] = getattr(import_module(f".{module}", __package__), name)
    return kind


def all_options() -> dict[str, Option[Any]]:
    """Every method's options by key. This imports all methods."""
    return {key: option for method in METHODS for key, option in declared_by(observer_class(method)).items()}
