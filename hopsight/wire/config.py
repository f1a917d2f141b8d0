"""Where a process listens, whom it talks to, and with which keys."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Annotated

from ..util.serialization import Key, keyed


class DeliveryPolicy(Enum):
    """What becomes of frames while a peer cannot be reached."""

    LOCKSTEP = auto()  # none is lost, however long TCP has to try
    REALTIME = auto()  # a dead connection is soon replaced, and what it held is lost
    UNATTENDED = auto()  # as in real time, and stale frames do not wait for the peer's return


@keyed
@dataclass(frozen=True)
class Peer:
    """Where another process listens, and its public key."""

    address: Annotated[str, Key("address")]  # HOST:PORT
    key: Annotated[str | None, Key("key")] = None


@keyed
@dataclass(frozen=True)
class WireConfig:
    """One process's own address and keys, and its peers.

    With no `key` there is no encryption. `largest` is the size in bytes of the largest frame.
    """

    name: Annotated[str, Key("name")]
    run: Annotated[str, Key("run")]
    listen: Annotated[str, Key("listen")]
    peers: Annotated[dict[str, Peer], Key("peers")]
    largest: Annotated[int, Key("largest")]
    key: Annotated[str | None, Key("key")] = None
    secret: Annotated[str | None, Key("secret")] = field(default=None, repr=False)
