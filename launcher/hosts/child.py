"""The first moments of a supervisor's child, which then is a node or the plant server.

Importing this loads no NumPy, so that a supervisor that spawns its children never does.
"""

from __future__ import annotations

import contextlib
import ctypes
import os
import signal
import socket
import sys
import threading
import traceback
from collections.abc import Iterable
from importlib import import_module
from typing import Any, NamedTuple, NoReturn

from hopsight.api import program
from hopsight.errors import Refused, RunFailed
from hopsight.util.reserved_names import PLANT

from .process_setup import log_to_stderr
from .protocol import decode
from .scheduling import tune_for_lockstep

# Of Linux's prctl.
_SET_DEATH_SIGNAL = 1
_SET_NAME = 15


class Assignment(NamedTuple):
    """What a child is to be. `config` is in its plain form, and `nodes` are all those of this host."""

    name: str
    config: dict[str, Any]
    nodes: list[str]


def ending_signal(name: str) -> signal.Signals:
    """How to end a process. The plant server needs a moment to send the safe input."""
    return signal.SIGTERM if name == PLANT else signal.SIGKILL


def preload(modules: Iterable[str]) -> None:
    """Every child shares what is imported before the fork."""
    program("node", "process")
    program("plant_server", "process")
    for module in modules:
        with contextlib.suppress(ImportError):  # the child that needs it says how to install it
            import_module(module)


def run_forked(assignment: Assignment, listener: socket.socket, log: int, parent: int) -> NoReturn:
    """In a fork: sheds all that it has inherited, and serves."""
    try:
        os.setpgid(0, 0)  # so that whatever a user's rig starts ends with it
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(number, signal.SIG_DFL)
        if sys.platform == "linux":
            ctypes.CDLL(None).prctl(_SET_DEATH_SIGNAL, int(ending_signal(assignment.name)))
        if os.getppid() == parent:
            os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
            os.dup2(log, 1)
            os.dup2(log, 2)
            os.closerange(3, listener.fileno())
            os.closerange(listener.fileno() + 1, 2**16)
            _serve(assignment, listener)
    finally:
        os._exit(1)


def run_spawned() -> NoReturn:
    """In a new interpreter: reads its assignment from standard input, which closes with the supervisor."""
    lifeline = open(os.dup(0), "rb")  # noqa: SIM115  # it stays open for the life of the process
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    order = decode(lifeline.readline())
    if order is None:
        os._exit(1)
    assignment = Assignment(order["name"], order["config"], order["nodes"])
    listener = socket.socket(fileno=order["listener"])
    listener.set_inheritable(False)
    listener.setblocking(False)

    def end_with_supervisor() -> None:
        lifeline.read()
        os.killpg(0, ending_signal(assignment.name))

    threading.Thread(target=end_with_supervisor, daemon=True).start()
    _serve(assignment, listener)


def _serve(assignment: Assignment, listener: socket.socket) -> NoReturn:
    status = 1
    try:
        sys.stderr = open(2, "w", buffering=1, encoding="utf-8", errors="replace", closefd=False)  # noqa: SIM115
        sys.stdout = sys.stderr
        log_to_stderr()
        if sys.platform == "linux":
            ctypes.CDLL(None).prctl(_SET_NAME, f"hopsight:{assignment.name}".encode()[:15])
        listener.listen(4096)
        _run_program(assignment, listener)
        status = 0
    except (Refused, RunFailed) as error:
        print(error, file=sys.stderr)
    except BaseException:
        traceback.print_exc()
    finally:
        with contextlib.suppress(OSError, ValueError):
            sys.stderr.flush()
        os._exit(status)


def _run_program(assignment: Assignment, listener: socket.socket) -> None:
    from hopsight.deployment.configs import NodeConfig, PlantConfig
    from hopsight.util.serialization import from_plain

    is_plant = assignment.name == PLANT
    config: Any = from_plain(PlantConfig if is_plant else NodeConfig, assignment.config)
    if not config.timing.realtime:
        has_faults = not is_plant and bool(config.links.incoming)
        tune_for_lockstep(assignment.name, assignment.nodes, has_faults)
    program("plant_server" if is_plant else "node", "process").serve(config, listener.detach())
