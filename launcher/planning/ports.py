"""Ports are bound before any process starts, and handed to it, so that nobody can take one in between."""

from __future__ import annotations

import contextlib
import errno
import socket
from collections.abc import Mapping, Sequence

from hopsight.errors import Refused, listing


def bind_all(
    addresses: Mapping[str, str], ports: Sequence[int] | None, fixed: Mapping[str, int] | None = None
) -> dict[str, socket.socket]:
    """A listening socket for each process: on its `fixed` port, the range's first free one, or any."""
    first, last = ports or (0, 0)
    untried = iter(range(first, last + 1) if ports else [0] * len(addresses))
    listeners: dict[str, socket.socket] = {}
    in_use: list[int] = []
    with contextlib.ExitStack() as undo:
        for name, address in addresses.items():
            for port in [fixed[name]] if fixed else untried:
                if (listener := _bind_if_free(address, port)) is not None:
                    listeners[name] = undo.enter_context(listener)
                    break
                in_use.append(port)
            else:
                raise Refused(_too_few(len(addresses), ports, in_use))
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


def too_narrow(first: int, last: int, processes: Sequence[str]) -> str:
    """The message for a range that has fewer ports than there are processes to listen in it."""
    return (
        f"the range from {first} to {last} is too small: {len(processes)} processes need a port each "
        f"({listing(processes)}), and it has {last - first + 1}. "
        f"Widen it, as to [{first}, {first + len(processes) - 1}]."
    )


def _bind_if_free(address: str, port: int) -> socket.socket | None:
    try:
        return bind(address, port)
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            return None
        raise Refused(
            f"it cannot listen on {address}:{port} ({error.strerror}). Check that the address is this "
            "host's, that `via` leads there, and that ports are above 1023."
        ) from None


def _too_few(needed: int, ports: Sequence[int] | None, in_use: list[int]) -> str:
    text = "it needs a free port" if needed == 1 else f"it needs {needed} free ports"
    if ports:
        text += f" from {ports[0]} to {ports[1]}"
    if len(in_use) == 1:
        text += f", and port {in_use[0]} is in use"
    elif in_use:
        text += f", and ports {listing(in_use, 8)} are in use"
    return f"{text}. Widen its `ports`, or end whatever holds them."
