"""Which port of the rig's address is the rig, and from which of our addresses it is answered."""

from __future__ import annotations

import math
import socket
import struct
import sys
from collections import deque
from contextlib import suppress
from typing import Any, NamedTuple

_RECENT = 16  # datagrams
_ROAMING = 12  # different ports among them
_IP_PKTINFO = getattr(socket, "IP_PKTINFO", {"linux": 8, "darwin": 26}.get(sys.platform))

Ancillary = list[tuple[int, int, bytes]]


class PortHolder:
    """A port that has sent twice keeps its place until it has been quiet for `timeout`."""

    def __init__(self, timeout: float) -> None:
        self.port: int | None = None
        self._timeout = timeout
        self._active = -math.inf
        self._recent: deque[int] = deque(maxlen=_RECENT)

    def admits(self, port: int, now: float) -> bool:
        """Takes note of a good sample from this port, and says whether it is the rig's."""
        self._recent.append(port)
        if self.shuts_out(port, now):
            return False
        # A rig that takes a new port for each datagram draws the same one twice now and then.
        enough = 3 if len(set(self._recent)) >= _ROAMING else 2
        if port != self.port:
            self.port = port if self._recent.count(port) >= enough else None
        self._active = now
        return True

    def shuts_out(self, port: int, now: float) -> bool:
        return self.port not in (None, port) and now - self._active < self._timeout

    def keep_place(self, now: float) -> None:
        """Its silence counts from now."""
        self._active = now


class Origin(NamedTuple):
    """A datagram's sender, and what makes a reply leave from the address that it came to."""

    address: Any
    via: Ancillary


class AnsweringSocket:
    """Receives and replies on a socket. The routes alone may pick an address that the rig does not expect."""

    def __init__(self, bound: socket.socket) -> None:
        self._socket = bound
        self._tells_address = False
        with suppress(OSError, AttributeError, TypeError):  # not on every system
            if bound.getsockname()[0] == "::":
                bound.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
            elif bound.getsockname()[0] == "0.0.0.0":
                bound.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO or -1, 1)
            else:
                return
            self._tells_address = hasattr(bound, "recvmsg")

    def receive(self) -> tuple[bytes, Origin]:
        if not self._tells_address:
            data, address = self._socket.recvfrom(65_536)
            return data, Origin(address, [])
        data, via, _, address = self._socket.recvmsg(65_536, 128)
        return data, Origin(address, via)

    def send(self, data: bytes, to: Origin) -> None:
        if to.via:
            with suppress(OSError):  # that address is gone, or was one of a group
                self._socket.sendmsg([data], [_on_any_interface(*entry) for entry in to.via], 0, to.address)
                return
        self._socket.sendto(data, to.address)


def _on_any_interface(level: int, kind: int, info: bytes) -> tuple[int, int, bytes]:
    """Only the address is fixed, and the routes still choose the way."""
    unset = struct.pack("I", 0)
    return level, kind, (unset + info[4:] if level == socket.IPPROTO_IP else info[:16] + unset)
