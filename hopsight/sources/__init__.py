"""The table of sources of readings. A new source is one file here and one line below."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from .base import Source


class Kind(NamedTuple):
    """A live source sets the pace. The others give a sample whenever they are asked."""

    location: str
    required: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    live: bool = False


SOURCES = {
    "simulated": Kind("simulated:Simulated"),
    "replay": Kind(
        "replay:Replay", (), ("file", "columns", "values", "decimal", "dates", "readings", "truth")
    ),
    "udp": Kind("udp:Udp", ("listen",), ("sender", "counter", "timeout"), live=True),
    "serial": Kind("serial_line:SerialLine", ("port",), ("baud", "counter", "timeout"), live=True),
    "fmu": Kind("fmu:Fmu", ("file", "outputs"), ("inputs", "states", "parameters")),
    "python": Kind("python_object:PythonObject", ("object",), ("parameters",)),
}


def source_class(kind: str) -> type[Source]:
    module, name = SOURCES[kind].location.split(":")
    found: type[Source] = getattr(import_module(f".{module}", __name__), name)
    return found
