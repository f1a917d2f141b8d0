"""Where a process listens, whom it talks to, and with which keys."""

from __future__ import annotations

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Peer:
    address: str  # HOST:PORT
    key: str | None = None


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
