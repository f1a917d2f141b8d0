"""What a supervisor's fork does: shed all that it inherited, and become a node or the plant server."""

from __future__ import annotations

import contextlib
import ctypes
import os
import signal
import socket
import sys
import traceback
from collections.abc import Iterable
from importlib import import_module
from typing import Any, NoReturn

from hopsight.api import program
from hopsight.deployment.configs import NodeConfig, PlantConfig
from hopsight.errors import Refused, RunFailed
from hopsight.util.reserved_names import PLANT
from hopsight.util.serialization import from_plain

from .process_setup import log_to_stderr
from .scheduling import tune_for_lockstep

_SET_DEATH_SIGNAL, _SET_NAME = 1, 15  # of Linux's prctl


def preload(modules: Iterable[str]) -> None:
    """Every child shares what is imported before the fork."""
    program("node", "process")
    program("plant_server", "process")
    for module in modules:
        with contextlib.suppress(ImportError):  # the child that needs it says how to install it
            import_module(module)


def run_as_child(
    name: str, config: dict[str, Any], listener: socket.socket, log: int, parent: int, nodes: list[str]
) -> NoReturn:
    status = 1
    try:
        _detach(name, log, listener.fileno(), parent)
        listener.listen(4096)
        log_to_stderr()
        package, kind = ("plant_server", PlantConfig) if name == PLANT else ("node", NodeConfig)
        role: Any = from_plain(kind, config)
        if not role.timing.realtime:
            tune_for_lockstep(name, nodes)
        program(package, "process").serve(role, listener.detach())
        status = 0
    except (Refused, RunFailed) as error:
        print(error, file=sys.stderr)
    except BaseException:
        traceback.print_exc()
    finally:
        with contextlib.suppress(OSError, ValueError):
            sys.stdout.flush()
            sys.stderr.flush()
        os._exit(status)


def _detach(name: str, log: int, listener: int, parent: int) -> None:
    os.setpgid(0, 0)  # so that whatever a user's rig starts ends with it
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, signal.SIG_DFL)
    if sys.platform == "linux":
        prctl = ctypes.CDLL(None).prctl
        # The plant server needs a moment to send the safe input.
        prctl(_SET_DEATH_SIGNAL, int(signal.SIGTERM if name == PLANT else signal.SIGKILL))
        prctl(_SET_NAME, f"hopsight:{name}".encode()[:15])
    if os.getppid() != parent:
        os._exit(1)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(log, 1)
    os.dup2(log, 2)
    os.closerange(3, listener)
    os.closerange(listener + 1, 2**16)
    sys.stdout = sys.stderr = open(2, "w", buffering=1, encoding="utf-8", errors="replace", closefd=False)  # noqa: SIM115
