"""The `hosts` section, and which process runs where."""

from __future__ import annotations

import re
import shlex
from dataclasses import dataclass

from ...errors import suggest
from ...util.reserved_names import COLLECTOR, LOCAL, PLANT
from .. import schema
from ..document import Document, Key
from ..validation import check_names


@dataclass(frozen=True)
class Host:
    """A machine of the cluster, and the command that reaches it."""

    name: str
    address: str | None = None
    via: tuple[str, ...] = ()
    python: str | None = None
    ports: tuple[int, int] | None = None


def read_hosts(
    document: Document, file: schema.ScenarioFile, agents: dict[str, schema.AgentSection]
) -> tuple[dict[str, Host], dict[str, str]]:
    """The hosts, and the host of each process. The collector's counts only in a deployment."""
    check_names(document, "hosts", list(file.hosts))
    hosts = {LOCAL: Host(LOCAL)} | {
        name: _host(document, name, host or schema.HostSection()) for name, host in file.hosts.items()
    }

    def placed(key: Key, name: str | None, default: str = LOCAL) -> str:
        if name is not None and name not in hosts:
            raise document.refusal((*key, "host"), f"'{name}' is not a key of hosts. {suggest(name, hosts)}")
        return name or default

    placement = {name: placed(("agents", name), agent.host) for name, agent in agents.items()}
    placement[PLANT] = placed(("plant",), file.plant.host)
    placement[COLLECTOR] = placed(("collector",), file.collector.host, placement[PLANT])
    return hosts, placement


def _host(document: Document, name: str, section: schema.HostSection) -> Host:
    key = ("hosts", name)
    if section.address is not None and not re.fullmatch(r"\w[\w.-]*", section.address, re.ASCII):
        raise document.refusal((*key, "address"), "give an IPv4 address or a host name, with no port.")
    if section.address == "0.0.0.0":
        raise document.refusal(
            (*key, "address"), "nobody can connect to that. Give the address at which others reach the host."
        )
    if section.python is not None and not re.fullmatch(r"[\w~/.][\w~/.+@:-]*", section.python):
        raise document.refusal(
            (*key, "python"),
            "ssh would pass this through a shell, so it must be a plain path with no spaces or signs. "
            "Make a link to it.",
        )
    if section.ports and section.ports[0] > section.ports[1]:
        raise document.refusal((*key, "ports"), "the first port is above the last. Swap them.")
    if name == LOCAL and (section.via or section.python):
        raise document.refusal(key, "this is the launcher's own machine, so it takes only address and ports.")
    try:
        via = shlex.split(section.via) if isinstance(section.via, str) else section.via or []
    except ValueError as error:
        raise document.refusal((*key, "via"), f"this is not a command ({error}). Check its quotes.") from None
    return Host(name, section.address, tuple(via), section.python, section.ports)
