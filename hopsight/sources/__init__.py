"""The table of sources of readings. A new source is one file here and one line below."""

from __future__ import annotations

from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING

from ..errors import Refused
from ..util.scenario_keys import secret_names
from ..util.secrets import Secrets, looked_up, variables_in

if TYPE_CHECKING:
    from ..health.notice import Notice
    from .base import Channel, Source, SourceSpec

SOURCES = {
    "simulated": "simulated:Simulated",
    "replay": "replay:Replay",
    "udp": "live.udp:Udp",
    "serial": "live.serial_line:SerialLine",
    "fmu": "fmu:Fmu",
    "python": "python_object:PythonObject",
    "mqtt": "pushed.mqtt:Mqtt",
}
VARIANTS = {"python-listen": "pushed.listener:Listener"}  # no scenario names these


def source_class(kind: str) -> type[Source]:
    """Imports only the source that is asked for."""
    module, name = (SOURCES | VARIANTS)[kind].split(":")
    found: type[Source] = getattr(import_module(f".{module}", __name__), name)
    return found


def open_source(spec: SourceSpec, channel: Channel) -> Source:
    """Looks up its variables, and keeps their values and its passwords out of all that it says."""
    kind = source_class(spec.type)
    secrets = Secrets(spec.options, secret_names(kind.keys))
    if not secrets and not variables_in(spec.options):
        return kind(spec, channel)

    def report(notice: Notice) -> None:
        channel.report(replace(notice, text=secrets.hide(notice.text), fields=secrets.hide(notice.fields)))

    spec = replace(spec, options=looked_up(spec.options, channel.key))
    with secrets.hiding():
        try:
            kind.validate(spec, channel.outputs, channel.inputs, channel.states)
        except Refused as reason:
            raise Refused(f"{channel.key}: {reason}") from None
        return kind(spec, replace(channel, report=report, hide=secrets.hide))
