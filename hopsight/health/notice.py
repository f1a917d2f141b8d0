"""What a process has to tell its user."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

from ..util.serialization import Key, keyed


@keyed
@dataclass(frozen=True)
class Notice:
    """One line for the log and the user's terminal. `level` is info or warning."""

    step: Annotated[int, Key("step")]
    level: Annotated[str, Key("level")]
    text: Annotated[str, Key("text")]
