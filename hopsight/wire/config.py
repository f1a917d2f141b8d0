"""Where a process listens, whom it talks to, and with which keys."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum, auto

from ..util.serialization import keyed


class Delivery(Enum):
    """What becomes of frames while a peer cannot be reached."""

    LOCKSTEP = auto()  # none is lost, however long TCP has to try
    REALTIME = auto()  # a dead connection is soon replaced, and what it held is lost
    UNATTENDED = auto()  # as in real time, and stale frames do not wait for the peer's return


@keyed("address", "key")
@dataclass(frozen=True)
class Peer:
    """Where another process listens, and its public key."""

    address: str  # HOST:PORT
    key: str | None = None


@keyed("name", "run", "listen", "peers", "largest", "key", "secret")
@dataclass(frozen=True)
class WireConfig:
    """One process's own address and keys, and its peers.

    With no `key` there is no encryption. `largest` is the size in bytes of the largest frame.
    """

    name: str
    run: str
    listen: str
    peers: dict[str, Peer]
    largest: int
    key: str | None = None
    secret: str | None = field(default=None, repr=False)


@keyed("type", "to", "format")
@dataclass(frozen=True)
class OutputSpec:
    """Where a node sends each estimate for other programs, and in which format."""

    type: str
    to: str  # HOST:PORT
    format: str
