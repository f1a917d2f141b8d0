"""A key of a scenario, declared by the source, the output or the sensor that reads it.

The schema, the checks and the manual's test are all made from these. A node needs no pydantic to state one.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, NewType

# The file's content travels with the scenario, so that no other machine needs it.
AttachedFile = NewType("AttachedFile", str)
AttachedClass = NewType("AttachedClass", str)  # FILE.py:CLASS
Tls = NewType("Tls", object)  # true, or the files `ca`, which travels too, `cert` and `key`
# A file's name, a matrix or a table in memory, or else a map of keys that says how to read a file.
TableOfTruth = NewType("TableOfTruth", object)

_HOST_AND_PORT = re.compile(r"(\[[0-9A-Fa-f:.]+(?:%\w+)?\]|\w[\w.-]*):([0-9]{1,5})", re.ASCII)


class ScenarioKey(NamedTuple):
    """`kind` is the type that a scenario writes, and `bounds` are pydantic's `gt`, `ge`, `lt` and `le`.

    The value of a `secret` key reaches no run folder and no message.
    """

    name: str
    kind: Any
    description: str
    required: bool = False
    default: Any = None
    bounds: Mapping[str, float] = {}
    secret: bool = False


def secret_names(keys: Iterable[ScenarioKey]) -> list[str]:
    return [key.name for key in keys if key.secret]


class BadKey(ValueError):
    """A value that has the right type and still cannot work."""

    def __init__(self, name: str, problem: str) -> None:
        super().__init__(problem)
        self.name = name


def host_in(name: str, address: str) -> str:
    """The host of the key `name`, which has to be HOST:PORT."""
    match = _HOST_AND_PORT.fullmatch(address)
    if match is None or not 1 <= int(match[2]) <= 65535:
        remedy = "Write it as 127.0.0.1:9000, with a port from 1 to 65535."
        raise BadKey(name, f"'{address}' is not HOST:PORT. {remedy}")
    return match[1]
