"""Each estimate as one UDP datagram."""

from __future__ import annotations

import errno
import socket
import threading
from typing import Any

from ..util.scenario_keys import BadKey, ScenarioKey, host_in
from .base import FIRST_TRY_SECONDS, FORMAT, Output, OutputSpec

_LOOKUP_EVERY_SECONDS = 5.0


class UdpOutput(Output):
    """Sends to one address, once its name has been found."""

    keys = (ScenarioKey("to", str, "HOST:PORT", required=True), FORMAT)

    def __init__(self, spec: OutputSpec) -> None:
        self.address = spec.options["to"]
        self._target: tuple[socket.socket, Any] | None = None
        self._problem = "its name has not been found yet"
        self._closed = threading.Event()
        # A name server may be slow, or come up after us.
        lookup = threading.Thread(target=self._look_up, name="hopsight-output", daemon=True)
        lookup.start()
        lookup.join(FIRST_TRY_SECONDS)

    @classmethod
    def validate(cls, spec: OutputSpec) -> None:
        if host_in("to", spec.options["to"]) in ("0.0.0.0", "[::]"):
            raise BadKey("to", "that address only listens. Give the listener's own, such as 127.0.0.1.")

    def send(self, message: bytes) -> str | None:
        if self._target is None:
            return self._problem
        sender, address = self._target
        try:
            sender.sendto(message, address)
        except OSError as error:
            advice = ". With format: float64 it is shorter" if error.errno == errno.EMSGSIZE else ""
            return f"{error.strerror or error}{advice}"
        return None

    def close(self) -> None:
        self._closed.set()
        if self._target is not None:
            self._target[0].close()

    def _look_up(self) -> None:
        host, _, port = self.address.rpartition(":")
        while True:
            try:
                found = socket.getaddrinfo(host.strip("[]"), port, type=socket.SOCK_DGRAM)
                # Listeners on "localhost" are nearly always on IPv4.
                family, kind, _, _, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
                sender = socket.socket(family, kind)
                sender.setblocking(False)
                sender.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
                self._target = sender, address
                return
            except (OSError, UnicodeError) as error:
                self._problem = str(error)
            if self._closed.wait(_LOOKUP_EVERY_SECONDS):
                return
