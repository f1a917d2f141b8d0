"""A process's sockets: one inbox, and one outgoing connection per peer.

Sending never blocks: what a peer does not take is dropped once its queue is full. Flow control is by
step number, so in lockstep no queue fills.
"""

from __future__ import annotations

import select
import time
from collections.abc import Callable
from typing import Any

import zmq
import zmq.backend

from ..errors import Refused
from ..network.messages import Message
from ..util.reserved_names import COLLECTOR
from .codec import BadMessage, Codec
from .config import WireConfig
from .messages import KIND_OF
from .security import Authenticator

IDLE_SECONDS = 0.05  # the longest that `receive` waits
_QUEUE = 2_000  # frames
_DROPS_CONNECTION = 32 * 2**20  # ZeroMQ cannot skip a frame, so a smaller one is read and then refused
_NOBLOCK = int(zmq.NOBLOCK)
_send = zmq.backend.Socket.send  # without the wrapper for options that we do not use


class Transport:
    """`listener` is a socket that is bound already. `impatient` connections give up on a dead route early."""

    def __init__(
        self,
        config: WireConfig,
        states: int,
        warn: Callable[[str], None],
        listener: int | None = None,
        impatient: bool = False,
    ) -> None:
        self.bytes_sent = self.rejected = 0
        self._config, self._warn, self._impatient = config, warn, impatient
        self.codec = Codec(config.run, config.name, states)
        self._outboxes: dict[str, zmq.Socket] = {}
        self._context = zmq.Context()
        self._context.max_sockets = 2 * len(config.peers) + 64
        self._inbox = inbox = self._context.socket(zmq.PULL)
        inbox.linger, inbox.rcvtimeo, inbox.backlog = 0, int(1000 * IDLE_SECONDS), 4096
        inbox.maxmsgsize = max(2 * config.largest, _DROPS_CONNECTION)
        self._authenticator = Authenticator(self._context, inbox, config) if config.key else None
        if listener is not None:
            inbox.setsockopt(zmq.USE_FD, listener)
        try:
            inbox.bind(f"tcp://{config.listen}")
        except zmq.ZMQError as error:
            self.close()
            raise Refused(
                f"{config.name} cannot listen on {config.listen}: {zmq.strerror(error.errno or 0)}. "
                "Check that this is an address of this machine, and end whatever holds the port."
            ) from None
        self._wakeup = inbox.fileno()

    def send(self, peer: str, message: object) -> None:
        self._push(peer, self.codec.encode(message))

    def send_step(self, peer: str, step: int, message: Message | None) -> None:
        self.send_step_frame(peer, self.codec.encode_step(step, message))

    def send_step_frame(self, peer: str, frame: bytes) -> None:
        self.bytes_sent += len(frame)
        self._push(peer, frame)

    def receive(self, seconds: float = IDLE_SECONDS) -> tuple[str, Any] | None:
        """The next sender and message, or None if there is none in time."""
        received = self.receive_frame(seconds)
        return received and self.unpack(*received)

    def receive_frame(self, seconds: float = IDLE_SECONDS) -> tuple[str, bytes] | None:
        """The owner of the sender's key, if there is encryption, and the next frame."""
        authenticator = self._authenticator
        while authenticator and authenticator.turned_away:
            self.reject("a connection", authenticator.turned_away.popleft())
        if seconds < IDLE_SECONDS and not self._readable(seconds):
            return None
        try:
            frame = self._inbox.recv(copy=False)
        except zmq.Again:
            return None
        return str(frame.get("User-Id")) if authenticator else "", frame.bytes

    def unpack(self, proven: str, frame: bytes) -> tuple[str, Any]:
        """The sender and the message. A bad message is counted, and comes as None."""
        try:
            if len(frame) > self._config.largest:
                raise BadMessage(f"it has {len(frame):,} bytes, and {self._config.largest:,} are the most")
            sender, message = self.codec.decode(frame)
            if sender != proven if self._authenticator else sender not in self._config.peers:
                raise BadMessage(f"it claims to be from {sender!r:.60}")
        except BadMessage as fault:
            self.reject(f"a message from {proven}" if proven else "a message", str(fault))
            return "", None
        return sender, message

    def reject(self, what: str, reason: str) -> None:
        """Counts it, and tells of the first few and then of ever fewer."""
        self.rejected = count = self.rejected + 1
        if count <= 3 or str(count).rstrip("0") == "1":
            self._warn(f"rejected {what}, as {reason}" + f" ({count:,} so far)" * (count > 1))

    def reject_unexpected(self, sender: str, message: object) -> None:
        if message is not None:
            self.reject(f"a message from {sender}", f"this {KIND_OF[type(message)]} is out of place")

    def connect(self, peer: str) -> zmq.Socket:
        """Makes a new connection, and drops whatever was queued for the peer's earlier life."""
        if peer in self._outboxes:
            self._outboxes.pop(peer).close(0)
        config, socket = self._config, self._context.socket(zmq.PUSH)
        self._outboxes[peer] = socket
        socket.sndhwm, socket.reconnect_ivl, socket.reconnect_ivl_max = _QUEUE, 20, 500
        socket.connect_timeout = 2_000
        if self._impatient and peer != COLLECTOR:
            # TCP backs off for as long as a partition has lasted. A new connection is back sooner.
            socket.tcp_maxrt = 2_000
        if config.key:
            socket.curve_serverkey = str(config.peers[peer].key).encode()
            socket.curve_publickey, socket.curve_secretkey = config.key.encode(), str(config.secret).encode()
        socket.connect(f"tcp://{config.peers[peer].address}")
        return socket

    def close(self, linger_seconds: float = 0.0) -> None:
        for socket in self._outboxes.values():
            socket.close(int(1000 * linger_seconds))
        self._outboxes.clear()
        self._inbox.close()
        self._context.term()

    def _push(self, peer: str, frame: bytes) -> None:
        try:  # noqa: SIM105  # a context manager costs a microsecond
            _send(self._outboxes.get(peer) or self.connect(peer), frame, _NOBLOCK)
        except zmq.Again:
            pass

    def _readable(self, seconds: float) -> bool:
        """ZeroMQ's own poll counts in whole milliseconds, which is too coarse for a deadline."""
        deadline = time.monotonic() + seconds
        while not self._inbox.getsockopt(zmq.EVENTS):
            if (left := deadline - time.monotonic()) <= 0:
                return False
            if self._wakeup < 1024:  # select takes no higher number
                select.select([self._wakeup], [], [], left)
            else:
                self._inbox.poll(int(1000 * left) + 1)
        return True
