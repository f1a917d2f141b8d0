"""Looks up host names in threads. In ZeroMQ's one I/O thread, a look-up would stall every link."""

from __future__ import annotations

import ipaddress
import math
import socket
import threading
from collections.abc import Callable

from ..health.kinds import network
from ..health.notice import Report

_PATIENT_SECONDS = 10.0  # between look-ups of a name whose host is not known to be unreachable
_URGENT_SECONDS = 1.0
_SLOW_SECONDS = 3.0  # after which a name with no address is reported


def is_literal(host: str) -> bool:
    try:
        ipaddress.ip_address(host.strip("[]"))
    except ValueError:
        return False
    return True


class HostName:
    """A name, and its last known address. No method waits. `now` is in seconds, on any steady clock."""

    def __init__(self, name: str, report: Report) -> None:
        self.address: str | None = None
        self._name = name
        self._report = report
        self._lookup: threading.Thread | None = None
        self._found: list[str] = []
        self._problem = "the name server does not answer"
        self._asked = -math.inf
        self._report_at: float | None = None

    def refresh(self, now: float, is_unreachable: Callable[[], bool]) -> None:
        """Takes the answer if one has come, and asks again when it is time."""
        if self._lookup is not None and not self._lookup.is_alive():
            self._lookup = None
            # Of several addresses, the one in use stays.
            if self._found and self.address not in self._found:
                self.address = self._found[0]
        waited = now - self._asked
        is_due = waited > _URGENT_SECONDS and (
            waited > _PATIENT_SECONDS or self.address is None or is_unreachable()
        )
        if self._lookup is None and is_due:
            self._asked = now
            self._lookup = threading.Thread(target=self._look_up, name="hopsight-names", daemon=True)
            self._lookup.start()
        if self._report_at is None:
            self._report_at = now + _SLOW_SECONDS
        elif self.address is None and now > self._report_at:
            self._report_at = math.inf
            self._report(network.unresolved(self._name, self._problem))

    def doubt(self) -> None:
        """Its host has started again, perhaps at another address."""
        self._asked -= _PATIENT_SECONDS

    def _look_up(self) -> None:
        try:
            answers = socket.getaddrinfo(self._name, None, socket.AF_INET, socket.SOCK_STREAM)
            self._found = [str(answer[4][0]) for answer in answers]
        except (OSError, UnicodeError) as error:
            self._found = []
            self._problem = str(getattr(error, "strerror", None) or error)
