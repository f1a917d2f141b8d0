"""The table of sources of readings. A new source is one file here and one line below."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from .base import Source


class Kind(NamedTuple):
    """A type of source, with its class and its keys. A live one sets the pace, and the others are asked."""

    location: str
    required: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    live: bool = False


_LIVE_KEYS = ("counter", "timeout", "missing")

SOURCES = {
    "simulated": Kind("simulated:Simulated", (), ("missing",)),
    "replay": Kind(
        "replay:Replay",
        (),
        ("file", "columns", "values", "rename", "missing", "origin", "decimal", "dates", "readings", "truth"),
    ),
    "udp": Kind(
        "live.udp:Udp", ("listen",), ("sender", "reply", "byte_order", "number_type", *_LIVE_KEYS), live=True
    ),
    "serial": Kind("live.serial_line:SerialLine", ("port",), ("baud", *_LIVE_KEYS), live=True),
    "fmu": Kind("fmu:Fmu", ("file", "outputs"), ("inputs", "states", "parameters", "missing")),
    "python": Kind("python_object:PythonObject", ("object",), ("parameters", "missing")),
}


def source_class(kind: str) -> type[Source]:
    module, name = SOURCES[kind].location.split(":")
    found: type[Source] = getattr(import_module(f".{module}", __name__), name)
    return found
