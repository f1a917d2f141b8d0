"""Ports are bound before any process starts, and handed to it, so that nobody can take one in between."""

from __future__ import annotations

import contextlib
import errno
import socket
from collections.abc import Sequence

from hopsight.errors import Refused


def bind_all(addresses: dict[str, str], ports: Sequence[int] | None) -> dict[str, socket.socket]:
    """A listening socket for each process, on the first free ports of the range, or on any."""
    candidates = iter(range(ports[0], ports[1] + 1) if ports else [0] * len(addresses))
    listeners: dict[str, socket.socket] = {}
    taken: list[int] = []
    with contextlib.ExitStack() as undo:
        for name, address in addresses.items():
            for port in candidates:
                try:
                    listeners[name] = undo.enter_context(bind(address, port))
                    break
                except OSError as error:
                    if error.errno != errno.EADDRINUSE:
                        raise Refused(
                            f"it cannot listen on {address}:{port} ({error.strerror}). Check that the "
                            "address is this host's, that `via` leads there, and that ports are above 1023."
                        ) from None
                    taken.append(port)
            else:
                raise Refused(_too_few(len(addresses), ports or (0, 0), taken))
        undo.pop_all()
    return listeners


def bind(address: str, port: int, listen: bool = True) -> socket.socket:
    """Without `listen` it only holds the port for a process that is yet to start."""
    listener = socket.socket()
    try:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind((address, port))
        if listen:
            listener.listen(4096)
        listener.setblocking(False)
    except OSError:
        listener.close()
        raise
    return listener


def _too_few(needed: int, ports: Sequence[int], taken: list[int]) -> str:
    busy = f", and port {', '.join(map(str, taken[:8]))} is in use" if taken else ""
    return (
        f"it needs {needed} free port{'s' * (needed > 1)} from {ports[0]} to {ports[1]}{busy}. "
        "Widen its `ports`, or end whatever holds them."
    )
