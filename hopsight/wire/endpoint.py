"""What a node and the plant server share: a transport, a life's name, and reports to the collector."""

from __future__ import annotations

import logging
import math
import os
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace

from ..errors import RunFailed, listing
from ..health.kinds import processes
from ..health.notice import WARNING, Notice
from ..health.standing import Standing
from ..network.counts import Counts
from ..util.reserved_names import COLLECTOR
from ..util.serialization import format_needed
from ..util.version import NEWEST_FORMAT
from .config import WireConfig
from .messages import Bye, Done, Ready, Rows, SourceRoute
from .transport import Transport

log = logging.getLogger("hopsight")
_REMIND_SECONDS = 30.0
_MOST_HELD = 100
_FORMAT_MARK = "/"
_BLOCKS_SINCE = _RECAP_SINCE = _STOPPED_SINCE = _UPDATES_SINCE = 3


class RunOver(Exception):
    """The collector has ended the run, and not for a failure."""


class Endpoint:
    """One process's end of the wire. Its owner keeps `now` and `step` up to date."""

    def __init__(self, config: WireConfig, states: int) -> None:
        self.now = 0.0
        self.life = new_life()
        self.collector_format: int | None = None  # the newest that the collector knows
        self._held: deque[Notice] = deque(maxlen=_MOST_HELD)  # until that is known
        self._standing = Standing()
        self.step = 0
        self.epoch = ""  # of an unattended run
        self.wait_log = WaitLog(log.info)
        self.transport = Transport(config, states, self.report)
        self._sources: dict[str, SourceRoute] | None = None
        self._peer_lives: dict[str, str] = {}

    def meet(self, peer: str, life: str) -> bool:
        """Says whether this life of the peer is new to us. If so, it gets a new connection."""
        if self._peer_lives.get(peer) == life:
            return False
        self._peer_lives[peer] = life
        self.transport.connect(peer)
        if peer == COLLECTOR:
            self.learn_collector_format(format_of(life))
            if format_of(life) >= _RECAP_SINCE:
                self._send(self._standing.recap().at(self.step))
        self.learn_frames(peer, knows_blocks(life))
        return True

    def learn_frames(self, peer: str, blocks: bool) -> None:
        """Whether this peer is sure to know block frames."""
        (self.transport.knows_blocks.add if blocks else self.transport.knows_blocks.discard)(peer)

    def learn_collector_format(self, known: int) -> None:
        self.collector_format = known
        self._send_held()

    def say(self, notice: Notice) -> None:
        notice = replace(notice, time=round(time.time(), 3))
        self._standing.take(notice)
        level = logging.WARNING if notice.level == WARNING else logging.INFO
        log.log(level, f"step {notice.step}: {notice.text}")
        if self.collector_format is None and notice.suspect:
            self._held.append(notice)  # the diagnosis needs its fields
        else:
            self._send(notice)

    def report(self, notice: Notice) -> None:
        """A notice of the present step."""
        self.say(notice.at(self.step))

    def say_unavailable(self, problem: str) -> None:
        self.report(processes.not_available(problem))

    def send_ready(
        self, peer: str, sources: dict[str, SourceRoute] | None = None, batches: bool = False
    ) -> None:
        self.transport.send(peer, Ready(os.getpid(), sources or {}, batches))

    def report_sources(self, sources: dict[str, SourceRoute]) -> None:
        """In an unattended run, tells this collector and each later one which sensors the agent uses now."""
        if sources != self._sources:
            self._sources = sources
            self.greet_collector()

    def greet_collector(self) -> None:
        current = self._sources is not None and self._collector_knows_updates()
        self.transport.send(COLLECTOR, Ready(os.getpid(), self._sources or {}, current=current))

    def send_rows(self, steps: range, data: bytes, counts: Counts) -> None:
        count = len(steps) if self.epoch and self._collector_knows_updates() else 0
        self.transport.send(COLLECTOR, Rows(self.life, steps.start, data, counts, self.epoch, count))

    def _collector_knows_updates(self) -> bool:
        return (self.collector_format or 1) >= _UPDATES_SINCE

    def done(
        self, status: str, counts: Counts, reason: str = "", sources: dict[str, SourceRoute] | None = None
    ) -> None:
        self._send_held()
        # A collector of an earlier release knows a stop only as a failure.
        sent = "failed" if status == "stopped" and (self.collector_format or 1) < _STOPPED_SINCE else status
        self.transport.send(COLLECTOR, Done(self.life, sent, self.step, reason, counts, sources))
        log.info(f"step {self.step}: {status}")

    def _send_held(self) -> None:
        while self._held:
            self._send(self._held.popleft())

    def _send(self, notice: Notice) -> None:
        """A collector of an earlier release would refuse a notice's kind and fields."""
        if format_needed(notice) > (self.collector_format or 1):
            notice = Notice(notice.step, notice.level, notice.text)
        self.transport.send(COLLECTOR, notice)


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
    return os.urandom(4).hex()


def new_life() -> str:
    """It ends with the newest format that we know, where earlier releases see only random text."""
    return f"{random_name()}{_FORMAT_MARK}{NEWEST_FORMAT}"


def format_of(life: str) -> int:
    """The newest format that the process with this life is sure to know."""
    _, mark, number = life.rpartition(_FORMAT_MARK)
    return int(number) if mark and number.isdecimal() and len(number) < 4 else 1


def knows_blocks(life: str) -> bool:
    return format_of(life) >= _BLOCKS_SINCE


def end_on_bye(bye: Bye) -> None:
    if bye.reason:
        raise RunFailed(f"The collector has ended the run: {bye.reason}")
    raise RunOver
