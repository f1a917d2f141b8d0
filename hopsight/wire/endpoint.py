"""What a node and the plant server share: a life, a voice, and a way to end."""

from __future__ import annotations

import logging
import os
import time
from collections.abc import Callable, Sequence

from ..errors import RunFailed, listing
from ..network.counts import Counts
from ..util.notices import Notice
from ..util.reserved_names import COLLECTOR
from .config import WireConfig
from .messages import Bye, Done, Rows, SourceRoute
from .transport import Transport

_log = logging.getLogger("hopsight")


class RunOver(Exception):
    """The collector has ended the run, and not for a failure."""


class Endpoint:
    """Its owner keeps `step` up to date, since every notice bears it."""

    def __init__(self, config: WireConfig, states: int, listener: int | None, realtime: bool) -> None:
        self.life = os.urandom(4).hex()
        self.step = 0
        self.epoch = ""
        self.told = WaitingTold(lambda text: _log.info(text))
        self.transport = Transport(config, states, self.warn, listener, impatient=realtime)
        _log.info(f"{config.name} is process {os.getpid()}, and listens on {config.listen}")

    def say(self, notice: Notice) -> None:
        _log.log(
            logging.WARNING if notice.level == "warning" else logging.INFO,
            f"step {notice.step}: {notice.text}",
        )
        self.transport.send(COLLECTOR, notice)

    def warn(self, text: str) -> None:
        self.say(Notice(self.step, "warning", text))

    def tell(self, text: str) -> None:
        self.say(Notice(self.step, "info", text))

    def send_rows(self, step: int, data: bytes, counts: Counts) -> None:
        self.transport.send(COLLECTOR, Rows(self.life, step, data, counts, self.epoch))

    def done(
        self, status: str, counts: Counts, reason: str = "", sources: dict[str, SourceRoute] | None = None
    ) -> None:
        self.transport.send(COLLECTOR, Done(self.life, status, self.step, reason, counts, sources))
        _log.info(f"step {self.step}: {status}")


def end_on_bye(bye: Bye) -> None:
    if bye.reason:
        raise RunFailed(f"The collector has ended the run: {bye.reason}")
    raise RunOver


class WaitingTold:
    """Says who is awaited when that changes, and again every half minute."""

    def __init__(self, say: Callable[[str], None]) -> None:
        self._say, self._text, self._said = say, "", 0.0

    def __call__(self, names: Sequence[str]) -> None:
        text, now = f"waiting for {listing(names)}", time.monotonic()
        if now - self._said > (30 if text == self._text else 1):
            self._text, self._said = text, now
            self._say(text)
