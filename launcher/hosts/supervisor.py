"""One host's supervisor: binds the ports, forks the processes, passes their logs on, and ends them.

It obeys the launcher on standard input. When that closes or falls silent, so does everything here.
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

from ..planning.ports import bind, bind_all
from .process_setup import raise_file_limit
from .protocol import PROTOCOL, SILENCE_SECONDS, decode, encode

_GRACE_SECONDS = 1.5
_MOST_UNSENT_BYTES = 4 * 2**20


@dataclass
class _Slot:
    """A process's port and config, which outlast its lives."""

    listener: socket.socket | None
    address: tuple[str, int]
    config: dict[str, Any] | None = None
    log: int | None = None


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
    def __init__(self) -> None:
        raise_file_limit()
        self._out = os.dup(1)
        os.dup2(2, 1)  # whatever a library prints must not get between our lines
        os.set_blocking(self._out, False)
        self._selector = selectors.PollSelector()
        self._selector.register(0, selectors.EVENT_READ)
        self._unread, self._unsent = bytearray(), bytearray()
        self._slots: dict[str, _Slot] = {}
        self._children: dict[int, str] = {}
        self._legacy: dict[str, Any] = {}  # what to tidy up if the launcher is killed
        self._remote = self._finished = False
        self._heard = self._beat = time.monotonic()
        self._send("hello", protocol=PROTOCOL, version=hopsight.__version__, network=network_identity())

    def turn(self) -> bool:
        """Says whether to go on."""
        connected = self._pump(0.002 if self._unsent else 0.05)
        now = time.monotonic()
        if now - self._beat > 1:
            self._beat = now
            self._send("beat")
        return connected and not self._finished and not (self._remote and now - self._heard > SILENCE_SECONDS)

    def shut_down(self) -> None:
        with contextlib.suppress(KeyError):
            self._selector.unregister(0)
        # After `finish` they are leaving by themselves.
        self._wait_for_children(0.5 * self._finished)
        for pid, name in self._children.items():
            _signal_group(pid, signal.SIGTERM if name == PLANT else signal.SIGKILL)
            _signal_group(pid, signal.SIGCONT)
        self._wait_for_children(_GRACE_SECONDS)
        for pid in self._children:
            _signal_group(pid, signal.SIGKILL)
        self._wait_for_children(_GRACE_SECONDS)
        deadline = time.monotonic() + 0.5
        while self._unsent and time.monotonic() < deadline:
            self._pump(0.002)
        if self._legacy and not self._finished:
            self._tidy_up()

    def _pump(self, seconds: float) -> bool:
        connected = True
        for key, _ in self._selector.select(seconds):
            if key.data is not None:
                self._pass_log_on(key.data)
            elif data := os.read(0, 2**20):
                self._unread += data
                while b"\n" in data and (end := self._unread.find(b"\n")) >= 0:
                    line, self._unread = bytes(self._unread[:end]), self._unread[end + 1 :]
                    self._obey(decode(line) or {"kind": ""})
                self._heard = time.monotonic()
            else:
                connected = False
        self._reap()
        self._write()
        return connected

    def _obey(self, order: dict[str, Any]) -> None:
        if order["kind"] == "bind":
            self._bind(order)
        elif order["kind"] == "start":
            self._start(order["name"], order.get("config"))
        elif order["kind"] == "legacy":
            self._legacy = order
        elif order["kind"] == "finish":
            self._finished = True

    def _bind(self, order: dict[str, Any]) -> None:
        try:
            listeners = bind_all(order["addresses"], order["ports"])
        except Refused as reason:
            return self._send("refused", reason=str(reason))
        self._slots = {name: _Slot(listener, listener.getsockname()) for name, listener in listeners.items()}
        self._send("bound", ports={name: slot.address[1] for name, slot in self._slots.items()})
        from .child import preload

        preload(order["preload"])
        gc.freeze()  # a collection would write to every object, and so copy the pages that children share
        self._remote = order["remote"]
        self._send("loaded")

    def _start(self, name: str, config: dict[str, Any] | None) -> None:
        from .child import run_as_child

        slot, parent = self._slots[name], os.getpid()
        slot.config = config or slot.config or {}
        try:
            listener = slot.listener or bind(*slot.address)
            slot.log, log = os.pipe()
            pid = os.fork()
        except OSError as error:
            return self._send("exit", name=name, pid=0, status=f"could not be started ({error.strerror})")
        if not pid:
            run_as_child(
                name, slot.config, listener, log, parent, [node for node in self._slots if node != PLANT]
            )
        os.close(log)
        listener.close()
        slot.listener, self._children[pid] = None, name
        os.set_blocking(slot.log, False)
        self._selector.register(slot.log, selectors.EVENT_READ, name)

    def _pass_log_on(self, name: str, last: bool = False) -> None:
        slot, text = self._slots[name], b""
        if slot.log is None:
            return
        with contextlib.suppress(BlockingIOError):
            last |= not (text := os.read(slot.log, 2**16))
        if text and len(self._unsent) < _MOST_UNSENT_BYTES:
            self._send("log", name=name, text=text.decode(errors="replace"))
        if last:
            self._selector.unregister(slot.log)
            os.close(slot.log)
            slot.log = None

    def _reap(self) -> None:
        while self._children and (ended := os.waitpid(-1, os.WNOHANG))[0]:
            pid, code = ended[0], os.waitstatus_to_exitcode(ended[1])
            if (name := self._children.pop(pid, None)) is None:
                continue
            with contextlib.suppress(OSError):
                os.killpg(pid, signal.SIGKILL)
            self._pass_log_on(name, last=True)
            with contextlib.suppress(OSError):  # if it is taken, a restart will say so
                self._slots[name].listener = bind(*self._slots[name].address, listen=False)
            status = f"ended with status {code}" if code >= 0 else f"was killed by {_signal_name(-code)}"
            self._send("exit", name=name, pid=pid, status=status)

    def _wait_for_children(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while self._children and time.monotonic() < deadline:
            self._pump(0.005)

    def _send(self, kind: str, **fields: Any) -> None:
        self._unsent += encode(kind, **fields)
        self._write()

    def _write(self) -> None:
        try:
            del self._unsent[: os.write(self._out, self._unsent) if self._unsent else 0]
        except BlockingIOError:
            pass
        except OSError:
            self._unsent.clear()

    def _tidy_up(self) -> None:
        from hopsight.records.reader import mark_abandoned

        if self._legacy["keys"]:
            shutil.rmtree(self._legacy["keys"], ignore_errors=True)
        try:
            mark_abandoned(Path(self._legacy["folder"]))
        except (Refused, OSError) as error:
            with contextlib.suppress(OSError):
                print(error, file=sys.stderr)


def _signal_group(pid: int, number: int) -> None:
    for send in (os.killpg, os.kill):  # a child that is very young has no group yet
        with contextlib.suppress(OSError):
            return send(pid, number)


def _signal_name(number: int) -> str:
    return signal.Signals(number).name if number in set(signal.Signals) else f"signal {number}"
