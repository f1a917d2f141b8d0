"""Waiting for what a host may not have yet when it boots: its address, a name server, a device."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from ..errors import Refused, RunFailed

T = TypeVar("T")
_RETRY_SECONDS = 0.25
_REMIND_SECONDS = 30.0


class Unavailable(Refused):
    """A refusal whose cause may pass by itself."""


class Patience(NamedTuple):
    """For how long an attempt is repeated, and after which errors."""

    seconds: float
    passing: tuple[type[Exception], ...]

    def keep_trying(self, attempt: Callable[[], T], say: Callable[[str], object]) -> T:
        since = remind_at = time.monotonic()
        while True:
            try:
                return attempt()
            except self.passing as problem:
                if not self.seconds:
                    raise
                now = time.monotonic()
                if now - since > self.seconds:
                    tried = f"It was tried for {self.seconds:g} s, which is run.wait_seconds."
                    raise RunFailed(f"{problem} {tried}") from None
                if now >= remind_at:
                    remind_at = now + _REMIND_SECONDS
                    say(f"{problem} Trying again, in case it is only late.")
            time.sleep(_RETRY_SECONDS)
