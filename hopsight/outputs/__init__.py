"""The table of outputs, which send a node's estimates. A new output is one file here and one line below."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .base import Output

OUTPUTS = {
    "udp": "udp:UdpOutput",
    "mqtt": "mqtt:MqttOutput",
}


def output_class(kind: str) -> type[Output]:
    """Imports only the output that is asked for."""
    module, name = OUTPUTS[kind].split(":")
    found: type[Output] = getattr(import_module(f".{module}", __name__), name)
    return found
