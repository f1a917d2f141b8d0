"""A process's messages to and from frames, with no I/O. `Sockets` empties the outbox."""

from __future__ import annotations

from collections import deque
from typing import Any

from ..health.kinds import network
from ..health.notice import Report
from ..health.rate_limit import RateLimit
from ..network.messages import Message, Relay
from .checks import BadMessage
from .codec import Codec
from .config import WireConfig
from .messages import KIND_OF

IDLE_SECONDS = 0.05  # the longest that a process waits for a frame
_REJECTION_PAUSE = 8  # counted in rejections

Received = tuple[str, bytes]  # the owner of the sender's key, if there is encryption, and a frame


class Transport:
    """Sends messages to peers by name, and reads theirs. `bytes_sent` counts the frames of the steps."""

    def __init__(self, config: WireConfig, states: int, report: Report) -> None:
        self.outbox: deque[tuple[str, bytes | None]] = deque()  # None asks for a new connection
        self.knows_blocks: set[str] = set()  # the neighbours that are sure to
        self.bytes_sent = 0
        self.rejected = 0
        self.report = report
        self.codec = Codec(config.run, config.name, states)
        self.config = config
        self._rejections = RateLimit(3, _REJECTION_PAUSE)

    def send(self, peer: str, message: object) -> None:
        self.outbox.append((peer, self.codec.encode(message)))

    def send_ticks(self, peer: str, step: int, count: int, data: bytes, time: float) -> None:
        self.outbox.append((peer, self.codec.encode_ticks(step, count, data, time)))

    def send_step(self, peer: str, step: int, message: Message | None) -> None:
        frame = (self.codec.blocks if peer in self.knows_blocks else self.codec).encode_step(step, message)
        self.bytes_sent += len(frame)
        self.outbox.append((peer, frame))

    def send_relay(self, peer: str, relay: Relay) -> None:
        frame = (self.codec.blocks if peer in self.knows_blocks else self.codec).encode_relay(relay)
        self.bytes_sent += len(frame)
        self.outbox.append((peer, frame))

    def connect(self, peer: str) -> None:
        """Has a new connection made, and whatever the old one held for the peer's earlier life dropped."""
        self.outbox.append((peer, None))

    def unpack(self, proven: str, frame: bytes) -> tuple[str, Any]:
        """The sender and the message. A bad message is counted, and comes as None."""
        config = self.config
        try:
            if len(frame) > config.largest:
                raise BadMessage(f"it has {len(frame):,} bytes, and {config.largest:,} are the most")
            sender, message = self.codec.decode(frame)
            if not (sender == proven if config.key else sender in config.peers):
                raise BadMessage(f"it claims to be from {sender!r:.60}")
        except BadMessage as fault:
            self.reject(f"a message from {proven}" if proven else "a message", str(fault))
            return "", None
        return sender, message

    def reject(self, what: str, reason: str) -> None:
        self.rejected += 1
        if self._rejections.admit(self.rejected):
            self.report(network.rejected(what, reason, self.rejected))

    def reject_unexpected(self, sender: str, message: object) -> None:
        if message is not None:
            self.reject(f"a message from {sender}", f"this {KIND_OF[type(message)]} is out of place")
