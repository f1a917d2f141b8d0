"""The two ways in which a supervisor starts a process.

A fork shares the libraries that the supervisor has loaded, so it starts at once and takes little memory.
That is safe on Linux alone: on macOS, a fork can crash once NumPy has loaded Accelerate. Elsewhere each
process is therefore spawned as a new interpreter, and the supervisor loads no NumPy.
"""

from __future__ import annotations

import contextlib
import os
import socket
import sys
from dataclasses import dataclass, field

from hopsight.errors import Refused

from .child import Assignment, run_forked
from .protocol import encode

START_METHOD = "HOPSIGHT_START_METHOD"
_SPAWNED_PROGRAM = "from hopsight.api import program; program('launcher', 'hosts.child').run_spawned()"


@dataclass
class Child:
    """A running process. `log` is the pipe from its output, and `lifeline` that to a spawned one's input."""

    name: str
    pid: int
    log: int | None
    lifeline: int | None = None
    unsent: bytearray = field(default_factory=bytearray)

    def feed(self) -> None:
        """Writes as much of the assignment as the pipe takes."""
        if self.lifeline is None or not self.unsent:
            return
        try:
            del self.unsent[: os.write(self.lifeline, self.unsent)]
        except BlockingIOError:
            pass
        except OSError:
            self.unsent.clear()  # it has ended, and its log says why


def spawns() -> bool:
    """Whether processes are spawned here, and not forked."""
    method = os.environ.get(START_METHOD) or ("fork" if sys.platform == "linux" else "spawn")
    if method not in ("fork", "spawn"):
        raise Refused(f"the variable {START_METHOD} is '{method}'. Make it fork or spawn, or unset it.")
    return method == "spawn"


def start(assignment: Assignment, listener: socket.socket) -> Child:
    """Raises OSError if the system has no room for another process."""
    with contextlib.ExitStack() as always, contextlib.ExitStack() as on_failure:
        log, output = os.pipe()
        always.callback(os.close, output)
        on_failure.callback(os.close, log)
        os.set_blocking(log, False)
        if spawns():
            standard_input, lifeline = os.pipe()
            always.callback(os.close, standard_input)
            on_failure.callback(os.close, lifeline)
            os.set_blocking(lifeline, False)
            order = encode("start", **assignment._asdict(), listener=listener.fileno())
            pid = _spawn(listener, standard_input, output)
            child = Child(assignment.name, pid, log, lifeline, bytearray(order))
        else:
            child = Child(assignment.name, _fork(assignment, listener, output), log)
        on_failure.pop_all()
    return child


def _fork(assignment: Assignment, listener: socket.socket, output: int) -> int:
    parent = os.getpid()
    pid = os.fork()
    if pid == 0:
        run_forked(assignment, listener, output, parent)
    return pid


def _spawn(listener: socket.socket, standard_input: int, output: int) -> int:
    listener.set_inheritable(True)
    try:
        return os.posix_spawn(
            sys.executable,
            [sys.executable, "-P", "-c", _SPAWNED_PROGRAM],
            os.environ,
            file_actions=[
                (os.POSIX_SPAWN_DUP2, standard_input, 0),
                (os.POSIX_SPAWN_DUP2, output, 1),
                (os.POSIX_SPAWN_DUP2, output, 2),
            ],
            setpgroup=0,  # so that whatever a user's rig starts ends with it
        )
    finally:
        listener.set_inheritable(False)
