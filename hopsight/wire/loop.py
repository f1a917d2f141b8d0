"""A process with no I/O, and the one loop that drives it.

Frames and the time go in. Frames come out in the transport's outbox, with what to wait for next. The tests
drive the same processes in virtual time.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator
from time import monotonic
from typing import NamedTuple, Protocol, TypeVar

from .sockets import Sockets
from .transport import Received, Transport

T = TypeVar("T")
ANY_FRAME = math.inf  # wait for a frame, for at most IDLE_SECONDS
IF_ANY = 0.0  # take a frame only if one is there
AT_ONCE = -math.inf  # take none: only send, and read the clock


class Device(Protocol):
    """A source of readings."""

    def wait(self, seconds: float) -> bool: ...


class Watch(NamedTuple):
    """Wait until a device is ready, but not past `deadline`."""

    device: Device
    deadline: float


# A number is the time until which to wait for a frame. Any such wait may end after IDLE_SECONDS.
Wait = float | Watch
# A part of a process that waits by yielding. It is told whether a sound message came meanwhile.
Routine = Generator[Wait, bool, T]


def await_device(device: Device, deadline: float) -> Routine[bool]:
    """Whether the device is ready by the deadline."""
    if device.wait(0.0):
        return True
    yield Watch(device, deadline)
    return device.wait(0.0)


class Process(Protocol):
    """A node, a plant server or a collector."""

    transport: Transport

    def turn(self, now: float, received: Received | None) -> Wait | None:
        """Takes in a frame, if one came, and does all that it can. None ends the process."""


def drive(process: Process, sockets: Sockets, is_cut_short: Callable[[], bool] | None = None) -> None:
    """Runs the process until it ends. `is_cut_short` is asked after each turn."""
    outbox = process.transport.outbox
    received = None
    while True:
        wait = process.turn(monotonic(), received)
        if wait is not None and is_cut_short is not None and is_cut_short():
            wait = None
        if outbox:
            sockets.send()
        if wait is None:
            return
        received = None
        if isinstance(wait, Watch):
            wait.device.wait(max(wait.deadline - monotonic(), 0.0))
        elif wait != AT_ONCE:
            received = sockets.receive(wait)
