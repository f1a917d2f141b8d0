"""Messages about a device, rationed so that a fault at every sample does not flood the terminal."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

_FIRST_PAUSE = 5.0  # seconds
_LONGEST_PAUSE = 600.0


@dataclass
class _Ration:
    """When a kind of message may next be said, and how many were not."""

    free: int
    pause: float = _FIRST_PAUSE
    due: float = 0.0
    withheld: int = 0


class Notes:
    """A queue of warnings.

    Any thread may add one. Only `flush` passes them on, so `warn` stays in the driver's thread.
    """

    def __init__(self, warn: Callable[[str], None]) -> None:
        self._warn = warn
        self._rations: dict[str, _Ration] = {}
        self._texts: deque[str] = deque(maxlen=100)

    def say(self, text: str) -> None:
        self._texts.append(text)

    def allows(self, kind: str) -> bool:
        return kind not in self._rations or time.monotonic() >= self._rations[kind].due

    def ration(self, kind: str, text: str, free: int = 1) -> bool:
        """Says the first `free` of a kind at once, and the others at ever longer intervals."""
        ration = self._rations.setdefault(kind, _Ration(free))
        if not self.allows(kind):
            ration.withheld += 1
            return False
        self.say(
            f"{text} ({ration.withheld:,} more since the last such message)" if ration.withheld else text
        )
        ration.free -= 1
        ration.withheld = 0
        if ration.free <= 0:
            ration.due = time.monotonic() + ration.pause
            ration.pause = min(2 * ration.pause, _LONGEST_PAUSE)
        return True

    def flush(self) -> None:
        while self._texts:
            self._warn(self._texts.popleft())


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
