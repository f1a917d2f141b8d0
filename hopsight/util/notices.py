"""What a process has to tell its user."""

from __future__ import annotations

from dataclasses import dataclass

from .serialization import keyed


@keyed("step", "level", "text")
@dataclass(frozen=True)
class Notice:
    """One line for the log and the user's terminal. `level` is info or warning."""

    step: int
    level: str
    text: str
