"""What a process has sent, and what did not reach it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

from ..util.serialization import Key, keyed


@keyed
@dataclass(frozen=True)
class Counts:
    """A process's traffic since it started."""

    bytes_sent: Annotated[int, Key("bytes_sent")] = 0
    lost: Annotated[int, Key("lost")] = 0
    late: Annotated[int, Key("late")] = 0
    rejected: Annotated[int, Key("rejected")] = 0
