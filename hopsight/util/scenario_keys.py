"""A key of a scenario, declared by the source or the sensor that reads it.

The schema, the checks and the manual's test are all made from these. A node needs no pydantic to state one.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple, NewType

# The file's content travels with the scenario, so that no other machine needs it.
AttachedFile = NewType("AttachedFile", str)
AttachedClass = NewType("AttachedClass", str)  # FILE.py:CLASS
# A file's name, a matrix or a table in memory, or else a map of keys that says how to read a file.
TableOfTruth = NewType("TableOfTruth", object)


class ScenarioKey(NamedTuple):
    """`kind` is the type that a scenario writes, and `bounds` are pydantic's `gt`, `ge`, `lt` and `le`."""

    name: str
    kind: Any
    description: str
    required: bool = False
    default: Any = None
    bounds: Mapping[str, float] = {}


class BadKey(ValueError):
    """A value that has the right type and still cannot work."""

    def __init__(self, name: str, problem: str) -> None:
        super().__init__(problem)
        self.name = name
