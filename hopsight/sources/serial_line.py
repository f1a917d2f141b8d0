"""A rig on a serial port, with one line of comma-separated numbers each way."""

from __future__ import annotations

import errno
import os
import select
import time
from contextlib import suppress
from typing import Any

import numpy as np

from ..errors import Refused, listing
from ..util.arrays import Array
from ..util.extras import require
from .base import Channel, SourceSpec
from .line_framing import Lines
from .live import Live

_BAUD = 115_200
_SETTLE = 0.03  # seconds. Longer than a USB adapter holds bytes back
_FAREWELL = 0.5  # seconds that the safe input may take to leave

if os.name == "posix":
    import termios

    _FAULTS: tuple[type[Exception], ...] = (OSError, termios.error)
else:
    _FAULTS = (OSError,)


class SerialLine(Live):
    def __init__(self, spec: SourceSpec, channel: Channel) -> None:
        super().__init__(spec, channel)
        self._serial = require("serial", "serial", "A serial source")
        self._name, self._baud = spec.options["port"], spec.options.get("baud", _BAUD)
        self._lines = Lines(self._layout, self._timeout)
        self._port: Any = None
        self._unsent = b""  # the rest of a line that the port took only in part
        self._said_unplugged = False
        try:
            self._open()
        except Exception as error:  # pyserial raises many kinds for a wrong port or rate
            raise Refused(f"Cannot open the serial port {self._name}: {_advice(error)}") from None
        self._listen()

    @classmethod
    def validate(cls, spec: SourceSpec, outputs: int, inputs: int, states: int) -> None:
        if not outputs and not spec.options.get("counter"):
            raise Refused("no agent reads from it, so its lines would be empty. Set counter: true.")

    def describe(self) -> str:
        return f"the rig on {self._name}"

    def start(self) -> None:
        with self._lock:
            super().start()
            self._lines.outdate()

    def _open(self) -> None:
        port = self._serial.Serial(self._name, self._baud, timeout=0, write_timeout=0, exclusive=True)
        try:
            # Bytes that come at once may be the end of a line, which could pass for a whole one.
            time.sleep(_SETTLE + 20 / self._baud)
            under_way = port.in_waiting
        except BaseException:
            port.close()
            raise
        with self._lock:
            if under_way:
                self._lines.skip_line()
            if self._said_unplugged:
                self._notes.say(f"{self._name} is plugged in again")
            self._port, self._unsent, self._said_unplugged = port, b"", False
            if self._closed.is_set():
                self._close_port()

    def _await(self, seconds: float) -> None:
        port = self._port
        with suppress(*_FAULTS, ValueError, TypeError):  # still unplugged, or closed meanwhile
            if port is None:
                if not self._closed.wait(2 * seconds):
                    self._open()
            elif os.name == "posix":
                select.select([port], [], [], seconds)
            else:
                time.sleep(0.001)

    def _read(self) -> bool:
        if self._port is None:
            return False
        now = time.monotonic()
        try:
            self._write_rest()
            data = self._port.read(1024)
        except _FAULTS:
            self._unplugged()
            return False
        if not data:
            self._lines.silent(now)
            return False
        for sample in list(self._lines.feed(data, time.monotonic())):
            self._take(sample)
        return True

    def _send(self, u: Array) -> bool:
        if self._port is None:
            return False
        line = _line(u)
        try:
            # In real time, an input that queues behind others would be applied long after its step.
            jammed = self.channel.realtime and self._port.out_waiting > 2 * len(line)
            if self._write_rest() and not jammed and (written := self._write(line)):
                self._unsent = line[written:]
                return True
        except _FAULTS:
            self._unplugged()
            return False
        text = f"{self.describe()} does not take its inputs as fast as they come, so some are left out"
        self._notes.ration("send", f"{text}. Have it read every line, or raise the baud rate")
        return False

    def _write(self, data: bytes) -> int:
        if os.name != "posix":
            return int(self._port.write(data))
        try:
            return os.write(self._port.fileno(), data)  # pyserial would spin for ever on a full buffer
        except BlockingIOError:
            return 0

    def _write_rest(self) -> bool:
        if self._unsent:
            self._unsent = self._unsent[self._write(self._unsent) :]
        return not self._unsent

    def _unplugged(self) -> None:
        self._close_port()
        if self._closed.is_set():
            return
        text = f"{self._name} was unplugged or closed: it will be opened again when it returns"
        self._said_unplugged = self._notes.ration("unplugged", text, free=3)
        self._said_quiet = self._said_quiet or (self._said_unplugged and self._begun)
        if cut := self._lines.abandon():
            self._take(cut)

    def _release(self, safe: Array) -> None:
        if self.channel.inputs and not self._send_last(_line(safe)) and self._begun:
            self._notes.say(f"the safe input could not be sent to {self.describe()}")
        self._close_port()

    def _send_last(self, line: bytes) -> bool:
        if self._port is None:
            return False
        with suppress(*_FAULTS):
            self._unsent += line
            if self._empty_out():
                return True
            # Older inputs are in the way. The mark spoils the one that this cuts short.
            self._port.reset_output_buffer()
            self._unsent = b"!\n" + line
            if self._empty_out():
                return True
            self._port.reset_output_buffer()  # or closing would wait for it
        return False

    def _empty_out(self) -> bool:
        deadline = time.monotonic() + _FAREWELL
        while not self._write_rest() or self._port.out_waiting:
            if time.monotonic() > deadline:
                return False
            time.sleep(0.002)
        return True

    def _close_port(self) -> None:
        port, self._port = self._port, None
        if port is not None:
            with suppress(*_FAULTS):
                port.close()


def _line(u: Array) -> bytes:
    """With no exponents, which the parsers of many microcontrollers do not know."""
    return ",".join(np.format_float_positional(value, 20, trim="0") for value in u[:, 0]).encode() + b"\n"


def _advice(error: Exception) -> str:
    number = getattr(error, "errno", None)
    if number == errno.ENOENT:
        from serial.tools.list_ports import comports

        ports = listing(sorted(port.device for port in comports())) or "none"
        return f"there is no such device. Plug it in, or correct port. Ports on this machine: {ports}."
    if number == errno.EACCES:
        return "permission denied. Join the group that owns it, which is often dialout, and log in again."
    if number in (errno.EBUSY, errno.EAGAIN):
        return (
            "another program has it open. Close that program, which may be a serial monitor or another run."
        )
    return f"{error}. Check port and baud."
