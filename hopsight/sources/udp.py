"""A rig that sends one datagram of little-endian float64 per step."""

from __future__ import annotations

import errno
import re
import selectors
import socket
from contextlib import suppress
from typing import Any

from ..errors import Refused
from ..model import Array
from .base import Channel, SourceSpec
from .live import Live
from .samples import Bad

_LARGEST_DATAGRAM = 65_507
_ADDRESS = re.compile(r"(?:\[([^\s\[\]]+)\]|([^\s:/\[\]]+)):([0-9]{1,5})")


class Udp(Live):
    def __init__(self, spec: SourceSpec, channel: Channel) -> None:
        super().__init__(spec, channel)
        sender = spec.options.get("sender")
        self._senders = (
            {_plain(found[4][0]) for found in _resolve(sender.strip("[]"), 0)} if sender else set()
        )
        self._reply_to: Any = None
        self._socket = _bind(spec.options["listen"])
        host, port = self._socket.getsockname()[:2]
        self._address = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._socket, selectors.EVENT_READ)
        self._listen()

    @classmethod
    def validate(cls, spec: SourceSpec, outputs: int, inputs: int, states: int) -> None:
        _split(spec.options["listen"])
        sender = spec.options.get("sender")
        if sender is not None and (_ADDRESS.fullmatch(sender) or not re.fullmatch(r"[^\s/]+", sender)):
            raise Refused(f"sender is '{sender}'. Give the rig's address alone, with no port.")
        if 8 * max(outputs + bool(spec.options.get("counter")), inputs) > _LARGEST_DATAGRAM:
            raise Refused(
                f"a datagram holds at most {_LARGEST_DATAGRAM // 8:,} values. Give agents their own sources."
            )

    def describe(self) -> str:
        return f"the rig on UDP {self._address}"

    def _await(self, seconds: float) -> None:
        with suppress(OSError, ValueError):  # closed meanwhile
            self._selector.select(seconds)

    def _read(self) -> bool:
        for _ in range(64):
            try:
                data, origin = self._socket.recvfrom(65_536)
            except ConnectionError:  # how Windows says that an earlier reply found nobody
                continue
            except OSError:
                return False
            self._sort(data, origin)
        return True

    def _sort(self, data: bytes, origin: Any) -> None:
        host = _plain(origin[0])
        if self._senders and host not in self._senders:
            rig = " or ".join(sorted(self._senders))
            text = f"ignored a datagram from {host}: {self.describe()} is {rig}. To change that, set sender"
            self._notes.ration("stranger", text)
            return
        sample = self._layout.from_datagram(data)
        if not isinstance(sample, Bad):
            self._reply_to = origin
        self._take(sample)
        if self._begun and not self._senders:
            self._senders = {host}

    def _send(self, u: Array) -> bool:
        if self._reply_to is None:
            return False
        try:
            self._socket.sendto(u.astype("<f8").tobytes(), self._reply_to)
        except OSError as error:
            self._notes.ration("send", f"cannot send the input to {self.describe()}: {error.strerror}")
            return False
        return True

    def _release(self, safe: Array) -> None:
        if self.channel.inputs:
            self._send(safe)
        self._selector.close()
        self._socket.close()


def _split(listen: str) -> tuple[str, int]:
    match = _ADDRESS.fullmatch(listen.strip())
    if not match or int(match[3]) > 65_535:
        raise Refused(
            f"listen is '{listen}'. Write it as HOST:PORT, with a port up to 65535: 127.0.0.1:5005 for a rig "
            "on this machine, or 0.0.0.0:5005 for one on the network."
        )
    return match[1] or match[2], int(match[3])


def _resolve(host: str, port: int) -> list[Any]:
    """IPv4 first, since that is what a rig means by localhost."""
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)
    except (OSError, UnicodeError) as error:
        raise Refused(f"Cannot find the address of '{host}' ({error}). Give an IP address.") from None
    return sorted(found, key=lambda entry: entry[0] != socket.AF_INET)


def _bind(listen: str) -> socket.socket:
    family, kind, _, _, address = _resolve(*_split(listen))[0]
    opened = None
    try:
        opened = socket.socket(family, kind)
        opened.bind(address)
    except OSError as error:
        if opened:
            opened.close()
        remedy = {
            errno.EADDRINUSE: "Another program or run has that port. End it, or choose another port.",
            errno.EADDRNOTAVAIL: "Give an address of this machine, or 0.0.0.0, and not the rig's.",
            errno.EACCES: "Choose a port above 1023.",
        }.get(error.errno or 0, "Check the source's listen.")
        raise Refused(f"Cannot listen on UDP {listen}: {error.strerror}. {remedy}") from None
    opened.setblocking(False)
    with suppress(OSError):  # Linux grants what it can, and others refuse
        opened.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
    return opened


def _plain(host: str) -> str:
    """An IPv4 sender has this prefix on an IPv6 socket."""
    return host.removeprefix("::ffff:")
