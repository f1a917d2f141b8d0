"""What a node and the plant server share: a transport, a life's name, and reports to the collector."""

from __future__ import annotations

import logging
import math
import os
from collections.abc import Callable, Sequence

from ..errors import RunFailed, listing
from ..health.notice import Notice
from ..network.counts import Counts
from ..util.reserved_names import COLLECTOR
from .config import DeliveryPolicy, WireConfig
from .messages import Bye, Done, Ready, Rows, SourceRoute
from .transport import Transport

log = logging.getLogger("hopsight")
_REMIND_SECONDS = 30.0


class RunOver(Exception):
    """The collector has ended the run, and not for a failure."""


class Endpoint:
    """One process's end of the wire. Its owner keeps `step` up to date, since every notice bears it."""

    def __init__(
        self, config: WireConfig, states: int, listener: int | None, delivery: DeliveryPolicy
    ) -> None:
        self.life = random_name()
        self.step = 0
        self.epoch = ""  # of an unattended run
        self.wait_log = WaitLog(log.info)
        self.transport = Transport(config, states, self.warn, listener, delivery)
        self._peer_lives: dict[str, str] = {}
        log.info(f"{config.name} is process {os.getpid()}, and listens on {config.listen}")

    def meet(self, peer: str, life: str) -> bool:
        """Says whether this life of the peer is new to us. If so, it gets a new connection."""
        if self._peer_lives.get(peer) == life:
            return False
        self._peer_lives[peer] = life
        self.transport.connect(peer)
        return True

    def say(self, notice: Notice) -> None:
        level = logging.WARNING if notice.level == "warning" else logging.INFO
        log.log(level, f"step {notice.step}: {notice.text}")
        self.transport.send(COLLECTOR, notice)

    def warn(self, text: str) -> None:
        self.say(Notice(self.step, "warning", text))

    def tell(self, text: str) -> None:
        self.say(Notice(self.step, "info", text))

    def send_ready(self, peer: str, sources: dict[str, SourceRoute] | None = None) -> None:
        self.transport.send(peer, Ready(os.getpid(), sources or {}))

    def send_rows(self, step: int, data: bytes, counts: Counts) -> None:
        self.transport.send(COLLECTOR, Rows(self.life, step, data, counts, self.epoch))

    def done(
        self, status: str, counts: Counts, reason: str = "", sources: dict[str, SourceRoute] | None = None
    ) -> None:
        self.transport.send(COLLECTOR, Done(self.life, status, self.step, reason, counts, sources))
        log.info(f"step {self.step}: {status}")


class WaitLog:
    """Says who is awaited when that changes, and again every half minute."""

    def __init__(self, say: Callable[[str], None]) -> None:
        self._say = say
        self._text = ""
        self._said = -math.inf

    def note(self, names: Sequence[str], now: float) -> None:
        text = f"waiting for {listing(names)}"
        pause = _REMIND_SECONDS if text == self._text else 1.0
        if now - self._said > pause:
            self._text = text
            self._said = now
            self._say(text)


def random_name() -> str:
    """For a life or an epoch."""
    return os.urandom(4).hex()


def end_on_bye(bye: Bye) -> None:
    if bye.reason:
        raise RunFailed(f"The collector has ended the run: {bye.reason}")
    raise RunOver
