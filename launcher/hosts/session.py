"""The launcher's dealings with one host, through as many connections as it takes.

    CONNECTING ──hello──▶ BINDING ──bound, loaded──▶ READY ──closed, or silent for too long──▶ DOWN

A connection that ends before READY is tried again with the next interpreter, or after a pause if a busy
sshd has turned it away. Otherwise the host is DOWN, and `problem` says why. `connect` begins anew.
"""

from __future__ import annotations

import enum
import queue
import random
import re
import shlex
import time
from typing import Any

import hopsight
from hopsight.scenario.sections.hosts import Host
from hopsight.util.reserved_names import LOCAL

from .command import Command, commands_for, via_words
from .connection import Connection, Received
from .protocol import PROTOCOL

_SSH_FAILED = 255
# What ssh says when sshd has more logins under way than its MaxStartups, also at a jump host.
_TURNED_AWAY = re.compile(r"_exchange_identification|banner exchange|Connection (reset|closed) by")
_LONGEST_PAUSE = 3.0


class HostState(enum.Enum):
    """How far a host's supervisor has come."""

    CONNECTING = enum.auto()
    BINDING = enum.auto()
    READY = enum.auto()
    DOWN = enum.auto()


class HostSession:
    """One host of a run. `hello` is what its supervisor said of itself, and `ports` what it has bound."""

    def __init__(self, host: Host, inbox: queue.SimpleQueue[Received]) -> None:
        self.host = host
        self.state = HostState.DOWN
        self.problem = ""
        self.hello: dict[str, Any] = {}
        self.ports: dict[str, int] = {}
        self.connections: list[Connection] = []  # the newest is in use
        self._inbox = inbox
        self._commands = commands_for(host)  # the first is in use
        self._bind_order: dict[str, Any] = {}
        self._retry_at: float | None = None
        self._pause = 0.5

    @property
    def connection(self) -> Connection:
        return self.connections[-1]

    def connect(self, bind_order: dict[str, Any]) -> None:
        """Starts a supervisor. Any but the first is asked for the ports that the first had."""
        self._bind_order = bind_order | {"fixed": self.ports}
        self.connections = [connection for connection in self.connections if connection.running]
        self._open(self._commands[0])

    def turn(self, now: float) -> None:
        if self._retry_at is not None and now >= self._retry_at:
            self._open(self._commands[0])

    def take(self, message: dict[str, Any]) -> None:
        """A message of the newest connection."""
        if self.state is HostState.DOWN:
            return
        match message["kind"]:
            case "hello":
                self._greeted(message)
            case "bound" if self.ports and message["ports"] != self.ports:
                self._refuse("its processes cannot have the ports that they had.")
            case "bound":
                self.ports = message["ports"]
            case "loaded":
                self.state = HostState.READY
            case "refused":
                self._refuse(message["reason"])
            case "closed":
                self._closed(message["status"])

    def give_up(self, problem: str) -> None:
        self.state = HostState.DOWN
        self.problem = problem
        self._retry_at = None
        self.connection.abandon()

    def time_out(self, seconds: float) -> None:
        """Gives up on a host that is not READY."""
        self.give_up(self._attempts(f"it did not answer in {seconds:g} s.", suspect_python=not self.host.via))

    def _open(self, command: Command) -> None:
        self.state = HostState.CONNECTING
        self._retry_at = None
        self.connections.append(Connection(self.host.name, command, self._inbox))

    def _greeted(self, hello: dict[str, Any]) -> None:
        if self.state is not HostState.CONNECTING:
            self._refuse("its `via` starts hopsight more than once. Give srun the options -N1 -n1.")
        elif hello["protocol"] != PROTOCOL:
            self._refuse(
                f"it has hopsight {hello['version']}, and this machine {hopsight.__version__}, which cannot "
                "work together. Install the same on both."
            )
        else:
            self.hello = hello
            self.state = HostState.BINDING
            self.connection.send("bind", **self._bind_order)

    def _closed(self, status: int | None) -> None:
        said = " ".join(self.connection.output)
        python_failed = status not in (None, _SSH_FAILED)
        if self.state is HostState.READY:
            self.give_up(f"has ended ({said or 'with no message'})")
        elif status == _SSH_FAILED and (not said or _TURNED_AWAY.search(said)):  # ssh -q says nothing
            # At random, so that the hosts behind one sshd do not come back together.
            self.state = HostState.CONNECTING
            self._retry_at = time.monotonic() + self._pause * random.uniform(0.5, 1.5)
            self._pause = min(2 * self._pause, _LONGEST_PAUSE)
        elif python_failed and len(self._commands) > 1 and not self.ports:
            del self._commands[0]
            self._open(self._commands[0])
        else:
            self.give_up(self._attempts("it could not start hopsight.", python_failed or not self.host.via))

    def _refuse(self, problem: str) -> None:
        self.give_up(f"{problem}\nIt was reached with: {self.connection.command.shown}")

    def _attempts(self, what: str, suspect_python: bool) -> str:
        """What was tried, what each command said last, and what to do."""
        said: dict[str, list[str]] = {}
        for connection in self.connections:
            shown = connection.command.shown
            said[shown] = list(connection.output) or said.get(shown, [])
        lines = [what]
        for shown, output in said.items():
            lines.append(f"Tried: {shown}")
            lines.extend(f"  {line}" for line in output)
        if self.host.via:
            trial = shlex.join([*via_words(self.host), "true"])
            lines.append(f"Check that `{trial}` works at once, and asks for no password.")
        if suspect_python and self.host.name != LOCAL:
            key = f"hosts.{self.host.name}.python"
            lines.append(f"Install hopsight there, and set {key} to the interpreter that has it.")
        return "\n".join(lines)
