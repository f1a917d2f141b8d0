"""A connection to a broker, which a thread keeps up. Nothing that a process calls here waits for the broker.

Only that thread touches paho's client. paho's own loop is not used, since it queues without bound.
"""

from __future__ import annotations

import os
import selectors
import socket
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from ..errors import listing
from ..util.extras import require
from .broker import Broker

KEEPALIVE = 3  # seconds. A broker that has lost power closes nothing, so it is asked this often
_RETRY_SECONDS = 0.5
_REFUSED_SECONDS = 3.0  # before a login is tried again
_FAREWELL_SECONDS = 1.0
_CHECK_SECONDS = 0.25
_GATHER_SECONDS = 0.001
_MOST_AT_ONCE = 100  # messages
_OVERHEAD = 256  # bytes that a waiting message takes, beside its payload
_BAD_LOGIN = (134, 135)  # MQTT's reason codes


class Trouble(NamedTuple):
    """Why there is no connection. With `is_refusal`, it is the scenario's keys that have to change."""

    reason: str
    is_refusal: bool = False


class _Outgoing(NamedTuple):
    topic: str
    payload: bytes
    qos: int


class BrokerConnection:
    """`trouble` is None while it is connected. At most `room` bytes wait to be published.

    `key` is where the scenario has the broker. `on_message` and `on_change` are called in its thread.
    """

    def __init__(
        self,
        broker: Broker,
        key: str,
        room: int,
        topics: Sequence[str] = (),
        on_message: Callable[[Any], None] = lambda message: None,
        on_change: Callable[[Trouble | None], None] = lambda trouble: None,
    ) -> None:
        self.trouble: Trouble | None = Trouble("it has not answered yet")
        self._paho = require("paho.mqtt.client", "mqtt", "MQTT")
        self._broker = broker
        self._context = broker.tls_context()
        self._key = key
        self._room = room
        self._topics = topics
        self._on_message = on_message
        self._on_change = on_change
        self._waiting: deque[_Outgoing] = deque()
        self._ending: Trouble | None = None  # why the present connection is given up
        self._last_sent: Any = None
        self._has_read = False
        self._read_at = 0.0
        self._tried = threading.Event()
        self._closing = threading.Event()
        self._give_up = 0.0
        self._bell, self._ringer = socket.socketpair()
        self._ringer.setblocking(False)
        self._thread = threading.Thread(target=self._keep_up, name="hopsight mqtt", daemon=True)

    def open(self, seconds: float) -> None:
        """Waits at most that long for the first attempt."""
        self._thread.start()
        self._tried.wait(seconds)

    def publish(self, topic: str, payload: bytes) -> str | None:
        """Gives the reason, if the message is dropped."""
        if (trouble := self.trouble) is not None:
            return trouble.reason
        if len(self._waiting) * (len(payload) + _OVERHEAD) > self._room:
            return "the broker does not take messages as fast as they come"
        self._waiting.append(_Outgoing(topic, payload, 0))
        self._ring()
        return None

    def close(self, topic: str | None = None, payload: bytes = b"") -> bool:
        """Sends what waits, and then one last message if there is one. Says whether the broker has that."""
        is_up = self.trouble is None
        if topic is not None and is_up:
            self._waiting.append(_Outgoing(topic, payload, 1))
        self._give_up = time.monotonic() + _FAREWELL_SECONDS
        self._closing.set()
        self._ring()
        self._thread.join(1.5 * _FAREWELL_SECONDS if is_up else 0.1)
        self._ringer.close()
        return self._last_sent is not None and self._has_last_message()

    def _ring(self) -> None:
        with suppress(OSError):  # it is ringing already
            self._ringer.send(b"!")

    def _keep_up(self) -> None:
        with self._bell:
            while not self._closing.is_set():
                trouble = self._connect_and_serve()
                if not self._closing.is_set():
                    self._change(trouble)
                self._closing.wait(_REFUSED_SECONDS if trouble.is_refusal else _RETRY_SECONDS)

    def _change(self, trouble: Trouble | None) -> None:
        if trouble != self.trouble:
            self.trouble = trouble
            self._on_change(trouble)
        self._tried.set()

    def _connect_and_serve(self) -> Trouble:
        client = self._new_client()
        self._ending = None
        self._waiting.clear()  # what the last connection left is stale
        try:
            client.connect(self._broker.host, self._broker.port, KEEPALIVE)
            self._serve(client)
        except Exception as error:  # a peer that does not speak MQTT makes paho raise all kinds
            return self._trouble_of(error)
        finally:
            with suppress(Exception):
                client.disconnect()
            if (left_open := client.socket()) is not None:
                left_open.close()
        if self._ending is None and self.trouble is not None:
            return Trouble(f"it did not answer the login. Check {self._key}.broker and {self._key}.tls")
        return self._ending or Trouble("the connection was lost")

    def _new_client(self) -> Any:
        client = self._paho.Client(
            self._paho.CallbackAPIVersion.VERSION2,
            f"hopsight-{os.urandom(6).hex()}",
            reconnect_on_failure=False,
        )
        client.connect_timeout = KEEPALIVE
        if self._broker.username is not None:
            client.username_pw_set(self._broker.username, self._broker.password)
        if self._context is not None:
            client.tls_set_context(self._context)
        client.on_connect = self._logged_in
        client.on_subscribe = self._subscribed
        client.on_message = self._received
        return client

    def _logged_in(self, client: Any, userdata: Any, flags: Any, code: Any, properties: Any) -> None:
        if code.value in _BAD_LOGIN:
            remedy = f"Check {self._key}.username and {self._key}.password"
            self._ending = Trouble(f"it refused the login. {remedy}", is_refusal=True)
        elif code.is_failure:
            self._ending = Trouble(f"it refused the connection: {code}")
        elif self._topics:
            client.subscribe([(topic, 0) for topic in self._topics])
        else:
            self._change(None)

    def _subscribed(self, client: Any, userdata: Any, number: int, codes: list[Any], properties: Any) -> None:
        if denied := [topic for topic, code in zip(self._topics, codes, strict=False) if code.is_failure]:
            remedy = f"Let {self._key}.username read there"
            self._ending = Trouble(f"it refused the topics {listing(denied, 5)}. {remedy}", is_refusal=True)
        else:
            self._change(None)

    def _serve(self, client: Any) -> None:
        link = client.socket()
        if link is None:
            return
        with suppress(OSError):
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with selectors.DefaultSelector() as selector:
            selector.register(self._bell, selectors.EVENT_READ)
            selector.register(link, selectors.EVENT_READ)
            checked = time.monotonic()
            while client.socket() is link and self._ending is None and not self._has_finished(client):
                writing = selectors.EVENT_WRITE if client.want_write() else 0
                selector.modify(link, selectors.EVENT_READ | writing)
                is_decrypted = self._context is not None and link.pending()
                for ready, _ in selector.select(0 if is_decrypted else _CHECK_SECONDS):
                    if ready.fileobj is self._bell:
                        self._bell.recv(4096)
                self._read(client)
                self._write(client)
                if (now := time.monotonic()) > checked + _CHECK_SECONDS:
                    checked = now
                    client.loop_misc()

    def _read(self, client: Any) -> None:
        """Waking up costs more than a message does, so those that come thick and fast are read in bunches."""
        since, self._read_at = self._read_at, time.monotonic()
        for count in range(_MOST_AT_ONCE):
            self._has_read = False
            client.loop_read()
            if not self._has_read:
                if count and self._read_at - since < 2 * _GATHER_SECONDS and not self._waiting:
                    time.sleep(_GATHER_SECONDS)
                return

    def _received(self, client: Any, userdata: Any, message: Any) -> None:
        self._has_read = True
        self._on_message(message)

    def _write(self, client: Any) -> None:
        if client.want_write():
            client.loop_write()
        while self._waiting and not client.want_write():
            message = self._waiting.popleft()
            sent = client.publish(*message)
            if message.qos:
                self._last_sent = sent

    def _has_finished(self, client: Any) -> bool:
        if not self._closing.is_set():
            return False
        is_empty = not self._waiting and not client.want_write()
        return (is_empty and self._has_last_message()) or time.monotonic() > self._give_up

    def _has_last_message(self) -> bool:
        return self._last_sent is None or (not self._last_sent.rc and self._last_sent.is_published())

    def _trouble_of(self, error: Exception) -> Trouble:
        if doubt := getattr(error, "verify_message", None):
            remedy = f"Check {self._key}.tls, and that {self._key}.broker is the name in it"
            return Trouble(f"its certificate is not trusted ({doubt.rstrip('.')}). {remedy}", is_refusal=True)
        reason = getattr(error, "strerror", None) or str(error) or type(error).__name__
        if self._context is None or isinstance(error, ConnectionRefusedError | socket.gaierror):
            return Trouble(reason)
        return Trouble(f"{reason}. Check that this is its port for TLS")
