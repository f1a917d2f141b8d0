"""Where a process listens, whom it talks to, and with which keys."""

from __future__ import annotations

from dataclasses import dataclass, field

from ..util.serialization import keyed


@keyed("address", "key")
@dataclass(frozen=True)
class Peer:
    address: str  # HOST:PORT
    key: str | None = None


@keyed("name", "run", "listen", "peers", "largest", "key", "secret")
@dataclass(frozen=True)
class WireConfig:
    """With no `key` there is no encryption. `largest` is the size in bytes of the largest frame."""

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
