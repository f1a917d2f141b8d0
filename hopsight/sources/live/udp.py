"""A rig that sends one datagram of binary numbers per step."""

from __future__ import annotations

import errno
import re
import selectors
import socket
import struct
import sys
import time
from collections import deque
from contextlib import suppress
from itertools import islice
from typing import Any, Literal, NamedTuple

from ...errors import Refused
from ...health.kinds import devices
from ...util.arrays import Array
from ...util.patience import Unavailable
from ...util.scenario_keys import ScenarioKey
from ..base import Channel, SourceSpec
from ..samples import Bad
from .datagrams import Datagrams
from .listening import Live
from .udp_senders import AnsweringSocket, Origin, PortHolder

_LARGEST_DATAGRAM = 65_507
_UNSORTED_BYTES = 32 << 20
_SO_MEMINFO = 55  # Linux's counts for a socket, of which the ninth is the datagrams that it dropped
_ADDRESS = re.compile(r"(?:\[([^\s\[\]]+)\]|([^\s:/\[\]]+)):([0-9]{1,5})")


class _Found(NamedTuple):
    family: socket.AddressFamily
    address: Any


class Udp(Live):
    """A live source that listens on a UDP port, and keeps to one sender."""

    keys = (
        ScenarioKey("listen", str, "HOST:PORT to listen on", required=True),
        ScenarioKey("sender", str, "The only address to accept. By default the first with a good sample"),
        ScenarioKey("reply", str, "HOST:PORT for the inputs. By default the sender"),
        ScenarioKey("byte_order", Literal["little", "big"], "Of binary numbers. By default little"),
        ScenarioKey("number_type", Literal["float64", "float32"], "Of binary numbers. By default float64"),
        *Live.keys,
    )

    def __init__(self, spec: SourceSpec, channel: Channel) -> None:
        super().__init__(spec, channel)
        self._datagrams = Datagrams(self._layout, spec.options)
        self._senders: set[str] = set()
        if sender := spec.options.get("sender"):
            self._senders = {_plain(found.address[0]) for found in _resolve(sender.strip("[]"), 0)}
        listen = _resolve(*_split("listen", spec.options["listen"]))[0]
        self._reply = _reply_address(spec.options["reply"], listen) if "reply" in spec.options else None
        self._reply_to = Origin(self._reply, []) if self._reply else None
        self._holder = PortHolder(self._timeout + (channel.every - 1) * channel.period)
        self._unsorted: deque[tuple[bytes, Origin]] = deque()
        self._room = _UNSORTED_BYTES
        self._dropped = 0
        self._socket = _bind(listen, spec.options["listen"])
        self._link = AnsweringSocket(self._socket)
        self._address = _joined(*self._socket.getsockname()[:2])
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._socket, selectors.EVENT_READ)
        self._listen()

    @classmethod
    def validate(cls, spec: SourceSpec, outputs: int, inputs: int, states: int) -> None:
        listen = _split("listen", spec.options["listen"])
        if "reply" in spec.options:
            _check_reply(spec.options["reply"], listen, inputs)
        sender = spec.options.get("sender")
        if sender is not None and (_ADDRESS.fullmatch(sender) or not re.fullmatch(r"[^\s/]+", sender)):
            raise Refused(f"sender is '{sender}'. Give the rig's address alone, with no port.")
        most = _LARGEST_DATAGRAM // (4 if spec.options.get("number_type") == "float32" else 8)
        if max(outputs + bool(spec.options.get("counter")), inputs) > most:
            raise Refused(f"a datagram holds at most {most:,} values. Give agents their own sources.")

    def describe(self) -> str:
        return self.channel.hide(f"the rig on UDP {self._address}")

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
                data, origin = self._link.receive()
            except ConnectionError:  # how Windows says that an earlier reply found nobody
                continue
            except OSError:
                break
            self._unsorted.append((data, origin))
            self._room -= 256 + len(data)
        return len(self._unsorted) - before

    def _report_drops(self) -> None:
        before = self._dropped
        if sys.platform == "linux" and self._notes.allows(devices.buffer_full.name):
            with suppress(OSError, struct.error):
                counts = self._socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 36)
                self._dropped = struct.unpack("9I", counts)[8]
        if self._dropped > before and self._started:
            self._notes.limited(devices.buffer_full(self.describe(), self._dropped - before))

    def _sort(self, data: bytes, origin: Origin) -> None:
        host, port = _plain(origin.address[0]), origin.address[1]
        if self._senders and host not in self._senders:
            self._notes.limited(devices.stranger(self.describe(), host, sorted(self._senders)))
            return
        sample = self._datagrams.read(data)
        if not self._is_the_rig(port, is_good=not isinstance(sample, Bad)):
            rival = devices.second_rig(self.describe(), _joined(host, port), self._holder.port, self._timeout)
            self._notes.limited(rival)
            return
        if not isinstance(sample, Bad):
            self._aim_replies(origin)
        self._take(sample)
        if self._begun and not self._senders:
            self._senders = {host}

    def _is_the_rig(self, port: int, is_good: bool) -> bool:
        now = time.monotonic()
        holder = self._holder
        if holder.port not in (None, port):
            # Neither our own lateness in reading is its silence, nor its wait for our reply.
            is_unread = any(origin.address[1] == holder.port for _, origin in islice(self._unsorted, 64))
            if is_unread or (self._queue and not self.channel.realtime):
                holder.keep_place(now)
        return holder.admits(port, now) if is_good else not holder.shuts_out(port, now)

    def _aim_replies(self, origin: Origin) -> None:
        if self._reply is None:
            self._reply_to = origin
        elif self._reply[0] == origin.address[0]:
            self._reply_to = Origin(self._reply, origin.via)

    def _as_sent(self, u: Array) -> Array:
        return self._datagrams.rounded(u)

    def _send(self, u: Array) -> bool:
        if self._reply_to is None:
            return False
        if not self.channel.realtime:
            self._holder.keep_place(time.monotonic())
        try:
            self._link.send(self._datagrams.write(u), self._reply_to)
        except OSError as error:
            self._notes.limited(devices.input_not_sent(self.describe(), error.strerror))
            return False
        return True

    def _release(self, safe: Array) -> None:
        if self.channel.inputs:
            self._send(safe)
        self._selector.close()
        self._socket.close()


def _split(key: str, address: str) -> tuple[str, int]:
    match = _ADDRESS.fullmatch(address.strip())
    if not match or int(match[3]) > 65_535:
        examples = {
            "listen": "127.0.0.1:5005 for a rig on this machine, or 0.0.0.0:5005 for one on the network",
            "reply": "the rig's address, and the port on which it listens",
        }
        raise Refused(
            f"{key} is '{address}'. Write it as HOST:PORT, with a port up to 65535: {examples[key]}."
        )
    return match[1] or match[2], int(match[3])


def _check_reply(reply: str, listen: tuple[str, int], inputs: int) -> None:
    host, port = _split("reply", reply)
    is_ours = host == listen[0] or {host, listen[0]} <= {"0.0.0.0", "127.0.0.1", "localhost"}
    if not port or (is_ours and port == listen[1]):
        raise Refused(f"reply is '{reply}', where no rig can listen. Give the rig's own address and port.")
    if not inputs:
        raise Refused("reply is for the plant's inputs, and this source has none to send. Take it out.")


def _resolve(host: str, port: int) -> list[_Found]:
    """IPv4 first, since that is what a rig means by localhost."""
    try:
        entries = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)
    except (OSError, UnicodeError) as error:
        refusal = Unavailable if isinstance(error, OSError) else Refused
        raise refusal(f"Cannot find the address of '{host}' ({error}). Give an IP address.") from None
    found = [_Found(family, address) for family, *_, address in entries]
    return sorted(found, key=lambda entry: entry.family != socket.AF_INET)


def _reply_address(reply: str, listen: _Found) -> Any:
    """Replies leave from the socket that listens."""
    for found in _resolve(*_split("reply", reply)):
        if found.family == listen.family:
            return found.address
    raise Refused(f"Of listen and reply ({reply}), one is IPv4 and one is IPv6. Use the same kind for both.")


def _bind(listen: _Found, given: str) -> socket.socket:
    opened = None
    try:
        opened = socket.socket(listen.family, socket.SOCK_DGRAM)
        opened.bind(listen.address)
    except OSError as error:
        if opened:
            opened.close()
        remedy = {
            errno.EADDRINUSE: "Another program or run has that port. End it, or choose another port.",
            errno.EADDRNOTAVAIL: "Give an address of this machine, or 0.0.0.0, and not the rig's.",
            errno.EACCES: "Choose a port above 1023.",
        }.get(error.errno or 0, "Check the source's listen.")
        refusal = Unavailable if error.errno == errno.EADDRNOTAVAIL else Refused
        raise refusal(f"Cannot listen on UDP {given}: {error.strerror}. {remedy}") from None
    opened.setblocking(False)
    with suppress(OSError):  # Linux grants what it can, and others refuse
        opened.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
    return opened


def _joined(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def _plain(host: str) -> str:
    """An IPv4 sender has this prefix on an IPv6 socket."""
    return host.removeprefix("::ffff:")
