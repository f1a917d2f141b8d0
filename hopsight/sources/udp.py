"""A rig that sends one datagram of little-endian float64 per step."""

from __future__ import annotations

import errno
import re
import selectors
import socket
import struct
import sys
from collections import deque
from contextlib import suppress
from typing import Any

from ..errors import Refused
from ..util.arrays import Array
from .base import Channel, SourceSpec
from .live import Live
from .notes import counted
from .samples import Bad

_LARGEST_DATAGRAM = 65_507
_UNSORTED_BYTES = 32 << 20
_SO_MEMINFO = 55  # Linux's counts for a socket, of which the ninth is the datagrams that it dropped
_ADDRESS = re.compile(r"(?:\[([^\s\[\]]+)\]|([^\s:/\[\]]+)):([0-9]{1,5})")


class Udp(Live):
    def __init__(self, spec: SourceSpec, channel: Channel) -> None:
        super().__init__(spec, channel)
        sender = spec.options.get("sender")
        self._senders = (
            {_plain(found[4][0]) for found in _resolve(sender.strip("[]"), 0)} if sender else set()
        )
        self._reply_to: Any = None
        self._unsorted: deque[tuple[bytes, Any]] = deque()
        self._room, self._dropped = _UNSORTED_BYTES, 0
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
            self._selector.select(0 if self._unsorted else seconds)

    def _read(self) -> bool:
        # Receiving is much faster than sorting, so in a burst it goes first.
        received = self._receive()
        if received > 1:
            self._report_drops()
        for _ in range(min(len(self._unsorted), 16)):
            data, origin = self._unsorted.popleft()
            self._room += 256 + len(data)
            self._sort(data, origin)
        return bool(self._unsorted)

    def _receive(self) -> int:
        before = len(self._unsorted)
        while self._room > 0 and len(self._unsorted) < before + 1024:
            try:
                data, origin = self._socket.recvfrom(65_536)
            except ConnectionError:  # how Windows says that an earlier reply found nobody
                continue
            except OSError:
                break
            self._unsorted.append((data, origin))
            self._room -= 256 + len(data)
        return len(self._unsorted) - before

    def _report_drops(self) -> None:
        before = self._dropped
        if sys.platform == "linux" and self._notes.allows("drops"):
            with suppress(OSError, struct.error):
                counts = self._socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 36)
                self._dropped = struct.unpack("9I", counts)[8]
        if self._dropped > before and self._started:
            lost = counted(self._dropped - before, "datagram")
            text = f"the system's buffer overflowed, and lost {lost} of {self.describe()}"
            self._notes.ration("drops", f"{text}. Slow the rig down, or raise net.core.rmem_max")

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
