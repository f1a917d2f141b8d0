"""Where the live page is served, and by which names it may be asked for."""

from __future__ import annotations

import ipaddress
import re
from typing import NamedTuple

from hopsight.errors import Refused

DEFAULT_LISTEN = "127.0.0.1:8470"
_HOST = r"(?:\[(?P<six>[0-9A-Fa-f:.]+)\]|(?P<name>\w[\w.-]*))"


class ListenAddress(NamedTuple):
    """`host` has no brackets."""

    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> ListenAddress:
        found = re.fullmatch(rf"{_HOST}:(?P<port>\d{{1,5}})", text, re.ASCII)
        if found is None or int(found["port"]) > 65_535:
            raise Refused(f"'{text}' is not HOST:PORT. Write it as {DEFAULT_LISTEN}.")
        return cls(found["six"] or found["name"], int(found["port"]))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def listen_warning(listen: str) -> str | None:
    if is_loopback_host(ListenAddress.parse(listen).host):
        return None
    return (
        f"The page listens on {listen}, which is not loopback. It has no login and no encryption, so anyone "
        "who can reach that address sees the estimates and the events."
    )


def host_in(header: str) -> str | None:
    """The name in a Host header. The port is left out, since a tunnel changes it."""
    found = re.fullmatch(rf"{_HOST}(?::\d{{1,5}})?", header.strip(), re.ASCII)
    return None if found is None else (found["six"] or found["name"]).lower().removesuffix(".")


def is_loopback_host(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
