"""A serial port that never blocks, be it a device or one of pyserial's URLs."""

from __future__ import annotations

import errno
import os
import select
import socket
import time
from contextlib import suppress
from typing import Any

from ...errors import Refused, listing
from ...util.extras import require
from ...util.patience import Unavailable

if os.name == "posix":
    import termios

    FAULTS: tuple[type[Exception], ...] = (OSError, termios.error)
else:
    FAULTS = (OSError,)

_BATCH = 1024  # bytes
# A peer that loses power closes nothing. So it is probed each second, and given up after eight.
_PROBING = {
    "TCP_KEEPIDLE": 1,
    "TCP_KEEPALIVE": 1,  # its name on macOS
    "TCP_KEEPINTVL": 1,
    "TCP_KEEPCNT": 7,
    "TCP_USER_TIMEOUT": 8_000,  # no probe is sent while an input waits to be acknowledged
}


class SerialPort:
    """An open port. The constructor raises Refused, and the methods raise one of `FAULTS`."""

    def __init__(self, name: str, baud: int) -> None:
        serial = require("serial", "serial", "A serial source")
        try:
            self._port = serial.serial_for_url(name, baud, timeout=0, exclusive=True)
        except Exception as error:  # pyserial raises many kinds for a wrong port or rate
            raise _refusal(name, error) from None
        if connection := getattr(self._port, "_socket", None):
            _keep_probing(connection)
        self._descriptor = _descriptor_of(self._port)
        if self._descriptor is None and isinstance(self._port, serial.Serial):
            self._port.write_timeout = 0  # which not every kind of URL allows

    @property
    def has_input(self) -> bool:
        return bool(self._port.in_waiting)

    @property
    def unsent_bytes(self) -> int:
        """A port on the network does not tell."""
        return int(getattr(self._port, "out_waiting", 0))

    def await_input(self, seconds: float) -> None:
        if self._descriptor is None:
            time.sleep(0.001)
        else:
            select.select([self._descriptor], [], [], seconds)

    def read(self) -> bytes:
        data = bytes(self._port.read(_BATCH))
        # With no timeout, an rfc2217 port gives one byte at a time.
        while self._descriptor is None and len(data) < _BATCH and (more := self._port.read(_BATCH)):
            data += more
        return data

    def write(self, data: bytes) -> int:
        """Says how many bytes the port took."""
        if self._descriptor is None:
            return int(self._port.write(data))
        try:
            return os.write(self._descriptor, data)  # pyserial would spin for ever on a full buffer
        except BlockingIOError:
            return 0

    def drop_unsent(self) -> None:
        self._port.reset_output_buffer()

    def close(self) -> None:
        self._port.close()


def _keep_probing(connection: socket.socket) -> None:
    with suppress(OSError):
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for option, value in _PROBING.items():
        with suppress(OSError, AttributeError):  # each system has only some
            connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)


def _descriptor_of(port: Any) -> int | None:
    try:
        return int(port.fileno()) if os.name == "posix" else None
    except OSError:
        return None


def _refusal(name: str, error: Exception) -> Refused:
    cannot = f"Cannot open the serial port {name}"
    number = getattr(error, "errno", None)
    if "://" in name:
        cause = error.__context__
        if isinstance(cause, OSError) and cause.__context__ is None:
            return Unavailable(f"{cannot}: {cause.strerror or cause}. Check that its server runs there.")
        return Refused(f"{cannot}: {error}. Write it as socket://HOST:PORT or rfc2217://HOST:PORT.")
    if number == errno.ENOENT:
        from serial.tools.list_ports import comports

        ports = listing(sorted(port.device for port in comports())) or "none"
        advice = f"Plug it in, or correct the source's port. Ports on this machine: {ports}."
        return Unavailable(f"{cannot}: there is no such device. {advice}")
    if number in (errno.EACCES, errno.EPERM):
        advice = (
            "Join the group that owns it, which is dialout on most systems: run "
            "`sudo usermod -aG dialout $USER`, and log in again. `ls -lL` on the port shows its group."
        )
        return Refused(f"{cannot}: permission denied. {advice}")
    if number in (errno.EBUSY, errno.EAGAIN):
        advice = "Close that program, which may be a serial monitor or another run."
        return Refused(f"{cannot}: another program has it open. {advice}")
    return Refused(f"{cannot}: {error}. Check port and baud.")
