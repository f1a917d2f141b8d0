"""Waiting for what a host may not have yet when it boots: its address, a name server, a device."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import TypeVar

from ..errors import Refused, RunFailed

T = TypeVar("T")
_RETRY_SECONDS = 0.25
_REMIND_SECONDS = 30.0


class Unavailable(Refused):
    """A refusal whose cause may pass by itself."""


def keep_trying(
    attempt: Callable[[], T],
    seconds: float,
    say: Callable[[str], object],
    passing: tuple[type[Exception], ...] = (Unavailable,),
    stopped: Callable[[], object] = bool,
) -> T:
    """Repeats `attempt` while it raises one of `passing`, for so many seconds or until `stopped`."""
    since = time.monotonic()
    remind_at = since
    while True:
        try:
            return attempt()
        except passing as problem:
            if not seconds:
                raise
            now = time.monotonic()
            if now - since > seconds:
                raise RunFailed(f"{problem} It was tried for {seconds:g} s (run.wait_seconds).") from None
            if now >= remind_at:
                remind_at = now + _REMIND_SECONDS
                say(f"{problem} Trying again, in case it is only late.")
        time.sleep(_RETRY_SECONDS)
        if stopped():
            raise KeyboardInterrupt
