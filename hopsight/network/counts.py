"""What a process has sent, and what did not reach it."""

from __future__ import annotations

from dataclasses import dataclass

from ..util.serialization import keyed


@keyed("bytes_sent", "lost", "late", "rejected")
@dataclass(frozen=True)
class Counts:
    """A process's traffic since it started."""

    bytes_sent: int = 0
    lost: int = 0
    late: int = 0
    rejected: int = 0
