"""One host's supervisor: binds the ports, starts the processes, passes their logs on, and ends them.

It takes the launcher's orders on standard input. When that closes or stays silent, everything here ends.
It has no threads and no ZeroMQ context, since neither survives a fork.
"""

from __future__ import annotations

import contextlib
import gc
import os
import selectors
import shutil
import signal
import socket
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import hopsight
from hopsight.errors import Refused
from hopsight.util.interrupts import Interrupts
from hopsight.util.reserved_names import PLANT
from hopsight.util.version import NEWEST_FORMAT

from ..planning.ports import bind, bind_all
from .child import Assignment, ending_signal, preload
from .process_setup import require_files
from .protocol import BEAT_SECONDS, PROTOCOL, SILENCE_SECONDS, decode, encode
from .starting import Child, spawns, start

_GRACE_SECONDS = 1.5
_MOST_UNSENT_BYTES = 4 * 2**20


@dataclass
class _Slot:
    """A process's port and config, which outlast its restarts. While it runs, it has the listener."""

    listener: socket.socket | None
    address: tuple[str, int]
    config: dict[str, Any] | None = None


def supervise() -> None:
    with Interrupts() as asked:
        supervisor = Supervisor()
        try:
            while not asked.count and supervisor.turn():
                pass
        finally:
            supervisor.shut_down()


def network_identity() -> str:
    """Equal for two processes that share a loopback interface."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip() + os.readlink("/proc/self/ns/net")
    except OSError:
        return socket.gethostname()


class Supervisor:
    """The parent of a host's processes. Call `turn` while it says to go on, and then `shut_down`."""

    def __init__(self) -> None:
        self._spawns = spawns()
        self._out = os.dup(1)
        os.dup2(2, 1)  # whatever a library prints must not get between our lines
        os.set_blocking(self._out, False)
        self._selector = selectors.PollSelector()
        self._selector.register(0, selectors.EVENT_READ)
        self._unread = bytearray()
        self._unsent = bytearray()
        self._shared: list[bytes] = []
        self._slots: dict[str, _Slot] = {}
        self._children: dict[int, Child] = {}
        self._orphan_cleanup: dict[str, Any] = {}
        self._silence_seconds = float("inf")  # a launcher on this machine cannot vanish and leave us a pipe
        self._finished = False
        self._heard = self._beat = time.monotonic()
        self._send(
            "hello",
            protocol=PROTOCOL,
            version=hopsight.__version__,
            format=NEWEST_FORMAT,
            network=network_identity(),
            spawns=self._spawns,
            shares=True,
        )

    def turn(self) -> bool:
        """Says whether to go on."""
        writing = self._unsent or any(child.unsent for child in self._children.values())
        connected = self._pump(0.002 if writing else 0.05)
        now = time.monotonic()
        if now - self._beat > BEAT_SECONDS:
            self._beat = now
            self._send("beat")
        return connected and not self._finished and now - self._heard <= self._silence_seconds

    def shut_down(self) -> None:
        with contextlib.suppress(KeyError):
            self._selector.unregister(0)
        if self._finished:
            self._wait_for_children(0.5)  # they are leaving by themselves
        for child in self._children.values():
            _signal_group(child.pid, ending_signal(child.name))
            _signal_group(child.pid, signal.SIGCONT)
        self._wait_for_children(_GRACE_SECONDS)
        for pid in self._children:
            _signal_group(pid, signal.SIGKILL)
        self._wait_for_children(_GRACE_SECONDS)
        deadline = time.monotonic() + 0.5
        while self._unsent and time.monotonic() < deadline:
            self._pump(0.002)
        if self._orphan_cleanup and not self._finished:
            self._tidy_up()

    def _pump(self, seconds: float) -> bool:
        """Does all that is due, and says whether the launcher is still connected."""
        connected = True
        for key, _ in self._selector.select(seconds):
            if isinstance(key.data, Child):
                self._pass_log_on(key.data)
            else:
                connected = self._read_orders()
        for child in self._children.values():
            child.feed()
        self._reap()
        self._write()
        return connected

    def _read_orders(self) -> bool:
        data = os.read(0, 2**20)
        self._unread += data
        if b"\n" in data:
            *lines, self._unread = self._unread.split(b"\n")
            for line in lines:
                if (order := decode(bytes(line), self._shared)) is not None:
                    self._carry_out(order)
        self._heard = time.monotonic()
        return bool(data)

    def _carry_out(self, order: dict[str, Any]) -> None:
        match order["kind"]:
            case "preload":
                self._preload(order["modules"])
            case "bind":
                self._bind(order)
            case "shared":
                self._shared.append(order["data"])
            case "start":
                self._start(order["name"], order.get("config"))
            case "legacy":
                self._orphan_cleanup = order
            case "finish":
                self._finished = True

    def _preload(self, modules: list[str]) -> None:
        if not self._spawns:
            preload(modules)
            gc.freeze()  # a collection would write to every object, and so copy the pages that children share

    def _bind(self, order: dict[str, Any]) -> None:
        if order["remote"]:
            self._silence_seconds = order.get("silence_seconds", SILENCE_SECONDS)
        own_files = len(order["addresses"]) * (2 if self._spawns else 1) + 16
        try:
            require_files(max(order.get("files", 0), own_files))
            listeners = bind_all(order["addresses"], order["ports"], order.get("fixed"))
        except Refused as reason:
            return self._send("refused", reason=str(reason))
        self._slots = {name: _Slot(listener, listener.getsockname()) for name, listener in listeners.items()}
        self._send("bound", ports={name: listener.getsockname()[1] for name, listener in listeners.items()})
        self._preload(order["preload"])
        self._send("loaded")

    def _start(self, name: str, config: dict[str, Any] | None) -> None:
        slot = self._slots[name]
        slot.config = config or slot.config or {}
        nodes = [node for node in self._slots if node != PLANT]
        try:
            slot.listener = slot.listener or bind(*slot.address)
            child = start(Assignment(name, slot.config, nodes), slot.listener)
        except OSError as error:
            return self._send("exit", name=name, pid=0, status=f"could not be started ({error.strerror})")
        slot.listener.close()
        slot.listener = None
        self._children[child.pid] = child
        assert child.log is not None
        self._selector.register(child.log, selectors.EVENT_READ, child)

    def _pass_log_on(self, child: Child, last: bool = False) -> None:
        if child.log is None:
            return
        try:
            text = os.read(child.log, 2**16)
        except BlockingIOError:
            text = None
        if text and len(self._unsent) < _MOST_UNSENT_BYTES:
            self._send("log", name=child.name, text=text.decode(errors="replace"))
        if last or text == b"":
            self._selector.unregister(child.log)
            os.close(child.log)
            child.log = None

    def _reap(self) -> None:
        while self._children:
            pid, status = os.waitpid(-1, os.WNOHANG)
            if pid == 0:
                return
            if pid in self._children:
                self._report_exit(self._children.pop(pid), os.waitstatus_to_exitcode(status))

    def _report_exit(self, child: Child, code: int) -> None:
        with contextlib.suppress(OSError):
            os.killpg(child.pid, signal.SIGKILL)  # whatever it has started
        self._pass_log_on(child, last=True)
        if child.lifeline is not None:
            os.close(child.lifeline)
        slot = self._slots[child.name]
        with contextlib.suppress(OSError):  # if the port is taken, a restart will say so
            slot.listener = bind(*slot.address, listen=False)
        status = f"ended with status {code}" if code >= 0 else f"was killed by {_signal_name(-code)}"
        self._send("exit", name=child.name, pid=child.pid, status=status)

    def _wait_for_children(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while self._children and time.monotonic() < deadline:
            self._pump(0.005)

    def _send(self, kind: str, **fields: Any) -> None:
        self._unsent += encode(kind, **fields)
        self._write()

    def _write(self) -> None:
        try:
            if self._unsent:
                del self._unsent[: os.write(self._out, self._unsent)]
        except BlockingIOError:
            pass
        except OSError:
            self._unsent.clear()

    def _tidy_up(self) -> None:
        """The launcher was killed: removes the external nodes' keys, and marks the run as failed."""
        from hopsight.records.reader import mark_abandoned

        if self._orphan_cleanup["keys"]:
            shutil.rmtree(self._orphan_cleanup["keys"], ignore_errors=True)
        try:
            mark_abandoned(Path(self._orphan_cleanup["folder"]))
        except (Refused, OSError) as error:
            with contextlib.suppress(OSError):
                print(error, file=sys.stderr)


def _signal_group(pid: int, number: int) -> None:
    for send in (os.killpg, os.kill):  # a child that is very young has no group yet
        with contextlib.suppress(OSError):
            return send(pid, number)


def _signal_name(number: int) -> str:
    return signal.Signals(number).name if number in set(signal.Signals) else f"signal {number}"
