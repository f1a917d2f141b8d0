"""A process's sockets: one inbox, and one outgoing connection per peer.

Sending never blocks: what a peer does not take is dropped once its queue is full. Flow control is by
step number, so in lockstep no queue fills.
"""

from __future__ import annotations

import errno
import math
import os
import select
import time
from collections import deque
from functools import partial
from typing import Any, NamedTuple

import zmq
import zmq.backend

from ..errors import Refused
from ..util.patience import Patience, Unavailable
from ..util.reserved_names import COLLECTOR
from .config import DeliveryPolicy, WireConfig
from .endpoint import log
from .names import HostName, is_literal
from .security import Authenticator
from .send_queue import MOST_FRAMES, SendQueue
from .transport import IDLE_SECONDS, Received, Transport

_DEAD_ROUTE_SECONDS = 2.0  # in real time, how long data may go unacknowledged
_STALE_SECONDS = 0.25  # unattended, how long a frame waits for a connection
_FLUSH_SECONDS = 0.01
_DROPS_CONNECTION = 32 * 2**20  # ZeroMQ cannot skip a frame, so a smaller one is read and then refused
_SELECT_LIMIT = 1024  # select takes no higher file descriptor
_NOBLOCK = int(zmq.NOBLOCK)
# These are without the wrappers for options that we do not use.
_send = zmq.backend.Socket.send
_receive: Any = zmq.backend.Socket.recv
_option_of: Any = zmq.backend.Socket.get
_property_of: Any = zmq.backend.Frame.get
_EVENTS = int(zmq.EVENTS)


class Keepalive(NamedTuple):
    """When TCP probes a silent connection, in seconds, and after how many probes it drops it."""

    idle: int
    interval: int
    probes: int


# In lockstep a dropped connection loses frames that the run needs, so it has to outlast any blip.
_PATIENT = Keepalive(idle=60, interval=20, probes=6)
_PROMPT = Keepalive(idle=5, interval=2, probes=3)


class Sockets:
    """Carries the frames of one transport. `listener` is a socket that is bound already."""

    def __init__(self, transport: Transport, listener: int | None, delivery: DeliveryPolicy) -> None:
        self._transport = transport
        self._config = config = transport.config
        self._realtime = delivery is not DeliveryPolicy.LOCKSTEP
        self._outboxes: dict[str, zmq.Socket] = {}
        self._queues = _send_queues(config, delivery)
        self._flushed = 0.0
        self._names: dict[str, HostName] = {}  # of the peers that are given by name, once they are called
        self._called: dict[str, str | None] = {}  # the address to which each of those is connected
        self._unaddressed: dict[str, deque[bytes]] = {}  # frames that wait for a first address
        self._names_checked = 0.0
        self._context = zmq.Context()
        self._context.max_sockets = 4 * len(config.peers) + 64
        self._inbox = self._new_socket(zmq.PULL)
        self._inbox.linger = 0
        self._inbox.rcvtimeo = int(1000 * IDLE_SECONDS)
        self._inbox.backlog = 4096
        self._inbox.maxmsgsize = max(2 * config.largest, _DROPS_CONNECTION)
        self._authenticator = Authenticator(self._context, self._inbox, config) if config.key else None
        self._bind(listener)
        self._wakeup = self._inbox.fileno()

    def send(self) -> None:
        """Empties the transport's outbox."""
        outbox = self._transport.outbox
        while outbox:
            peer, frame = outbox.popleft()
            if frame is None:
                if peer in self._called:
                    self._names[self._host_of(peer)].doubt()
                self.connect(peer)
            elif (queue := self._queues.get(peer)) is None:
                self._offer(peer, frame)
            else:
                now = time.monotonic()
                queue.add(frame, now)
                queue.flush(partial(self._offer, peer), now)
        if self._names:
            self._follow_names()

    def receive(self, deadline: float) -> Received | None:
        """The next frame, or None if there is none by the deadline or within IDLE_SECONDS."""
        authenticator = self._authenticator
        while authenticator and authenticator.turned_away:
            self._transport.reject("a connection", authenticator.turned_away.popleft())
        if self._queues:
            self._flush_queues()
        if self._names:
            self._follow_names()
        if (
            deadline != math.inf
            and deadline - time.monotonic() < IDLE_SECONDS
            and not self._readable(deadline)
        ):
            return None
        try:
            if authenticator is None:
                return "", _receive(self._inbox)
            frame = _receive(self._inbox, 0, False)
        except zmq.Again:
            return None
        return _property_of(frame, b"User-Id"), frame.bytes

    def connect(self, peer: str) -> zmq.Socket:
        """Makes a new connection, and drops whatever the old one held for the peer's earlier life."""
        if peer in self._outboxes:
            self._outboxes.pop(peer).close(0)
        config = self._config
        socket = self._outboxes[peer] = self._new_socket(zmq.PUSH)
        socket.sndhwm = MOST_FRAMES
        socket.reconnect_ivl = 20
        socket.reconnect_ivl_max = 500
        socket.connect_timeout = 2_000
        if self._realtime:
            # TCP backs off for as long as a partition has lasted. A new connection is back sooner.
            socket.tcp_maxrt = int(1000 * _DEAD_ROUTE_SECONDS)
        if peer in self._queues:
            socket.immediate = True  # it takes no frame while it is not connected
            self._queues[peer].note_break()
        if config.key:
            socket.curve_serverkey = str(config.peers[peer].key).encode()
            socket.curve_publickey = config.key.encode()
            socket.curve_secretkey = str(config.secret).encode()
        self._call(peer, socket)
        return socket

    def close(self, linger_seconds: float = 0.0) -> None:
        if self._inbox.closed:
            return
        if linger_seconds:
            self.send()
        deadline = time.monotonic() + linger_seconds
        while self._has_waiting_frames() and time.monotonic() < deadline:
            self._follow_names()
            self._flush_queues()
            time.sleep(_FLUSH_SECONDS)
        for socket in self._outboxes.values():
            socket.close(int(1000 * linger_seconds))
        self._queues.clear()
        self._outboxes.clear()
        self._inbox.close()
        self._context.term()

    def _has_waiting_frames(self) -> bool:
        return any(self._unaddressed.values()) or any(queue.waiting for queue in self._queues.values())

    def _host_of(self, peer: str) -> str:
        return self._config.peers[peer].address.rpartition(":")[0]

    def _call(self, peer: str, socket: zmq.Socket) -> None:
        """Connects the socket, unless the peer's address is yet to be found."""
        host, _, port = self._config.peers[peer].address.rpartition(":")
        address: str | None = host
        if not is_literal(host):
            if host not in self._names:
                self._names[host] = HostName(host, lambda notice: self._transport.report(notice))
            address = self._called[peer] = self._names[host].address
        if address is not None:
            socket.connect(f"tcp://{address}:{port}")
        elif peer not in self._queues:
            self._unaddressed[peer] = deque(maxlen=MOST_FRAMES)

    def _follow_names(self) -> None:
        now = time.monotonic()
        if now - self._names_checked < IDLE_SECONDS:
            return
        self._names_checked = now
        for peer, called in list(self._called.items()):
            name = self._names[self._host_of(peer)]
            name.refresh(now, partial(self._is_unreachable, peer))
            if name.address != called:
                frames = self._unaddressed.pop(peer, ())
                self.connect(peer)
                for frame in frames:
                    self._offer(peer, frame)

    def _is_unreachable(self, peer: str) -> bool:
        """Only the socket of a peer with a queue shows that."""
        return peer in self._queues and not self._outboxes[peer].getsockopt(zmq.EVENTS)

    def _new_socket(self, kind: int) -> zmq.Socket:
        """With keepalives, since a peer that loses power never closes its connections."""
        keepalive = _PROMPT if self._realtime else _PATIENT
        socket: zmq.Socket = self._context.socket(kind)
        socket.tcp_keepalive = 1
        socket.tcp_keepalive_idle = keepalive.idle
        socket.tcp_keepalive_intvl = keepalive.interval
        socket.tcp_keepalive_cnt = keepalive.probes
        return socket

    def _bind(self, listener: int | None) -> None:
        config = self._config
        if listener is not None:
            self._inbox.setsockopt(zmq.USE_FD, listener)
        try:
            self._inbox.bind(f"tcp://{config.listen}")
        except zmq.ZMQError as error:
            self.close()
            problem = f"{config.name} cannot listen on {config.listen}: {zmq.strerror(error.errno or 0)}."
            if error.errno in (errno.EADDRNOTAVAIL, errno.ENODEV):
                raise Unavailable(f"{problem} Check that this is an address of this machine.") from None
            raise Refused(f"{problem} End whatever holds the port, or choose other ports.") from None

    def _offer(self, peer: str, frame: bytes) -> bool:
        try:
            _send(self._outboxes.get(peer) or self.connect(peer), frame, _NOBLOCK)
        except zmq.Again:
            if peer in self._unaddressed:
                self._unaddressed[peer].append(frame)
            return False
        return True

    def _flush_queues(self) -> None:
        now = time.monotonic()
        if now - self._flushed < _FLUSH_SECONDS:
            return
        self._flushed = now
        for peer, queue in self._queues.items():
            if queue.unconfirmed and not self._outboxes[peer].getsockopt(zmq.EVENTS):
                queue.note_break()
            if queue.waiting or queue.unconfirmed:
                queue.flush(partial(self._offer, peer), now)

    def _readable(self, deadline: float) -> bool:
        """ZeroMQ's own poll counts in whole milliseconds, which is too coarse for a deadline."""
        while not _option_of(self._inbox, _EVENTS):
            left = deadline - time.monotonic()
            if left <= 0:
                return False
            if self._wakeup >= _SELECT_LIMIT:
                self._inbox.poll(int(1000 * left) + 1)
            elif not select.select([self._wakeup], [], [], left)[0]:
                return False
        return True


def open_sockets(
    transport: Transport, listener: int | None, delivery: DeliveryPolicy, patience: Patience
) -> Sockets:
    """For a node or a plant server, which says in its log where it listens."""
    sockets = patience.keep_trying(partial(Sockets, transport, listener, delivery), log.warning)
    config = transport.config
    log.info(f"{config.name} is process {os.getpid()}, and listens on {config.listen}")
    return sockets


def _send_queues(config: WireConfig, delivery: DeliveryPolicy) -> dict[str, SendQueue]:
    """For the peers that ZeroMQ's own queue does not suit."""
    queues = {}
    if delivery is DeliveryPolicy.UNATTENDED:
        queues = {peer: SendQueue(_STALE_SECONDS, repeat_seconds=0.0) for peer in config.peers}
    if delivery is not DeliveryPolicy.LOCKSTEP and COLLECTOR in config.peers:
        # Rows are worth storing however late they come.
        queues[COLLECTOR] = SendQueue(math.inf, repeat_seconds=2.5 * _DEAD_ROUTE_SECONDS)
    return queues
