"""`agents.NAME.output`: each estimate as a UDP datagram, for a plotter or a controller."""

from __future__ import annotations

import json
import math
import socket
import struct
import threading
import time
from typing import Any

from ..health.kinds import processes
from ..health.notice import Report
from ..health.rate_limit import RateLimit
from ..models.model import Model
from ..util.arrays import Array
from .config import OutputSpec

_FIRST_LOOKUP_SECONDS = 1.0  # that the start waits for a host's name
_LOOKUP_EVERY_SECONDS = 5.0
_REMIND_SECONDS = 600.0


class EstimateOutput:
    """Sends estimates to one address. It never blocks, and drops with a warning what it cannot send."""

    def __init__(self, spec: OutputSpec, model: Model, report: Report) -> None:
        self._spec = spec
        self._model = model
        self._report = report
        self._target: tuple[socket.socket, Any] | None = None
        self._problem = "its name has not been found yet"
        self._limit = RateLimit(1, _REMIND_SECONDS)
        self._closed = threading.Event()
        # A name server may be slow, or come up after us.
        lookup = threading.Thread(target=self._look_up, name="hopsight-output", daemon=True)
        lookup.start()
        lookup.join(_FIRST_LOOKUP_SECONDS)

    def send(self, agent: str, step: int, x: Array, std: Array | None) -> None:
        if self._target is not None:
            sender, address = self._target
            try:
                sender.sendto(self._datagram(agent, step, x, std), address)
                return
            except OSError as error:
                self._problem = error.strerror or str(error)
        failed = processes.output_failed(agent, self._spec.to, self._problem)
        if notice := self._limit.passed(failed, time.monotonic()):
            self._report(notice)

    def close(self) -> None:
        self._closed.set()
        if self._target is not None:
            self._target[0].close()

    def _datagram(self, agent: str, step: int, x: Array, std: Array | None) -> bytes:
        if self._spec.format == "float64":
            return struct.pack("<d", step) + x.astype("<f8").tobytes()
        content = {
            "agent": agent,
            "step": step,
            "time": step * self._model.period,
            "x": self._by_state(x),
            "std": None if std is None else self._by_state(std),
        }
        return json.dumps(content, separators=(",", ":")).encode()

    def _by_state(self, values: Array) -> dict[str, float | None]:
        """JSON has no NaN."""
        numbers = [value if math.isfinite(value) else None for value in values.tolist()]
        return dict(zip(self._model.states, numbers, strict=True))

    def _look_up(self) -> None:
        host, _, port = self._spec.to.rpartition(":")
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
