"""The table of sources of readings. A new source is one file here and one line below."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .base import Source

SOURCES = {
    "simulated": "simulated:Simulated",
    "replay": "replay:Replay",
    "udp": "live.udp:Udp",
    "serial": "live.serial_line:SerialLine",
    "fmu": "fmu:Fmu",
    "python": "python_object:PythonObject",
}


def source_class(kind: str) -> type[Source]:
    """Imports only the source that is asked for."""
    module, name = SOURCES[kind].split(":")
    found: type[Source] = getattr(import_module(f".{module}", __name__), name)
    return found
