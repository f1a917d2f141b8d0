"""A rig on a serial port, with one line of comma-separated numbers each way."""

from __future__ import annotations

import time
from contextlib import suppress

import numpy as np

from ...errors import Refused
from ...health.kinds import devices
from ...util.arrays import Array
from ...util.scenario_keys import ScenarioKey
from ..base import Channel, SourceSpec
from .line_framing import LineFraming
from .listening import Live
from .serial_port import FAULTS, SerialPort

_BAUD = 115_200
_SETTLE = 0.03  # seconds. Longer than a USB adapter holds bytes back
_FAREWELL = 0.5  # seconds that the safe input may take to leave
_DIGITS = 9  # as many as always fit the 32 bits in which an Arduino's parseFloat gathers them
_LARGEST_INPUT = 10**_DIGITS - 1


class SerialLine(Live):
    """A live source that reads lines of text, and opens its port again after it was unplugged."""

    keys = (
        ScenarioKey("port", str, "The device", required=True),
        ScenarioKey("baud", int, "Bits per second", bounds={"ge": 1}),
        *Live.keys,
    )

    def __init__(self, spec: SourceSpec, channel: Channel) -> None:
        super().__init__(spec, channel)
        self._name: str = spec.options["port"]
        self._baud: int = spec.options.get("baud", _BAUD)
        self._lines = LineFraming(self._layout, self._timeout)
        self._port: SerialPort | None = None
        self._unsent = b""  # the rest of a line that the port took only in part
        self._said_unplugged = False
        try:
            self._open()
        except FAULTS as error:
            raise Refused(f"Cannot read the serial port {self._name}: {error}. Check port.") from None
        self._listen()

    @classmethod
    def validate(cls, spec: SourceSpec, outputs: int, inputs: int, states: int) -> None:
        if not outputs and not spec.options.get("counter"):
            raise Refused("no agent reads from it, so its lines would be empty. Set counter: true.")

    def describe(self) -> str:
        return self.channel.hide(f"the rig on {self._name}")

    def start(self) -> None:
        with self._lock:
            super().start()
            self._lines.outdate()

    def _open(self) -> None:
        port = SerialPort(self._name, self._baud)
        try:
            # Bytes that come at once may be the end of a line, which could pass for a whole one.
            time.sleep(_SETTLE + 20 / self._baud)
            under_way = port.has_input
        except BaseException:
            port.close()
            raise
        with self._lock:
            if under_way:
                self._lines.skip_line()
            if self._said_unplugged:
                self._notes.say(devices.plugged_in(self._name))
            self._port = port
            self._unsent = b""
            self._said_unplugged = False
            if self._closed.is_set():
                self._close_port()

    def _await(self, seconds: float) -> None:
        port = self._port
        with suppress(*FAULTS, Refused, ValueError):  # still unplugged, or closed meanwhile
            if port is not None:
                port.await_input(seconds)
            elif not self._closed.wait(2 * seconds):
                self._open()

    def _read(self) -> bool:
        if self._port is None:
            return False
        now = time.monotonic()
        try:
            self._write_rest(self._port)
            data = self._port.read()
        except FAULTS:
            self._unplugged()
            return False
        if not data:
            self._lines.silent(now)
            return False
        for sample in list(self._lines.feed(data, time.monotonic())):
            self._take(sample)
        return True

    def _as_sent(self, u: Array) -> Array:
        if np.abs(u).max() > _LARGEST_INPUT:
            self._notes.limited(devices.input_too_long(self.describe(), _DIGITS))
        return np.array([[float(_short(value))] for value in u[:, 0]])

    def _send(self, u: Array) -> bool:
        port = self._port
        if port is None:
            return False
        line = _line(u)
        try:
            # In real time, an input that queues behind others would be applied long after its step.
            jammed = self.channel.realtime and port.unsent_bytes > 2 * len(line)
            if self._write_rest(port) and not jammed and (written := port.write(line)):
                self._unsent = line[written:]
                return True
        except FAULTS:
            self._unplugged()
            return False
        self._notes.limited(devices.inputs_left_out(self.describe()))
        return False

    def _write_rest(self, port: SerialPort) -> bool:
        if self._unsent:
            self._unsent = self._unsent[port.write(self._unsent) :]
        return not self._unsent

    def _unplugged(self) -> None:
        self._close_port()
        if self._closed.is_set():
            return
        self._said_unplugged = self._notes.limited(devices.unplugged(self._name), burst=3)
        self._said_quiet = self._said_quiet or (self._said_unplugged and self._begun)
        if cut := self._lines.abandon():
            self._take(cut)

    def _release(self, safe: Array) -> None:
        if self.channel.inputs and not self._send_last(_line(safe)) and self._begun:
            self._notes.say(devices.safe_input_not_sent(self.describe()))
        self._close_port()

    def _send_last(self, line: bytes) -> bool:
        port = self._port
        if port is None:
            return False
        with suppress(*FAULTS):
            self._unsent += line
            if self._empty_out(port):
                return True
            # Older inputs are in the way. The mark spoils the one that this cuts short.
            port.drop_unsent()
            self._unsent = b"!\n" + line
            if self._empty_out(port):
                return True
            port.drop_unsent()  # or closing would wait for it
        return False

    def _empty_out(self, port: SerialPort) -> bool:
        deadline = time.monotonic() + _FAREWELL
        while not self._write_rest(port) or port.unsent_bytes:
            if time.monotonic() > deadline:
                return False
            time.sleep(0.002)
        return True

    def _close_port(self) -> None:
        port = self._port
        self._port = None
        if port is not None:
            with suppress(*FAULTS):
                port.close()


def _line(u: Array) -> bytes:
    return ",".join(_short(value) for value in u[:, 0]).encode() + b"\n"


def _short(value: float) -> str:
    """With few digits and no exponent, which the parsers of many microcontrollers do not know."""
    value = min(max(value, -_LARGEST_INPUT), _LARGEST_INPUT)
    decimals = _DIGITS - len(f"{abs(value):.0f}")
    return np.format_float_positional(value, decimals, trim="0" if decimals else "-")
