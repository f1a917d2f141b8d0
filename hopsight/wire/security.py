"""CURVE keys, and the authenticator that admits only a process's own peers."""

from __future__ import annotations

import threading
from collections import deque

import zmq
from zmq.utils import z85
from zmq.utils.monitor import recv_monitor_message

from ..errors import Refused
from .config import WireConfig


def new_keys() -> tuple[str, str]:
    """A public key and its secret."""
    if not zmq.has("curve"):
        raise Refused(
            "This pyzmq has no CURVE encryption. Install its wheel, or set network.encryption: false."
        )
    public, secret = zmq.curve_keypair()
    return public.decode(), secret.decode()


def is_pair(public: str, secret: str) -> bool:
    try:
        return len(secret) == 40 and zmq.curve_public(secret.encode()) == public.encode()
    except (zmq.ZMQError, ValueError):
        return False


class Authenticator:
    """Answers ZeroMQ's question of who may connect, and labels each frame with its sender's name.

    It must exist before the inbox is bound: a CURVE server with no authenticator admits every key.
    Its thread ends with the context. `turned_away` collects a reason for each refusal.
    """

    def __init__(self, context: zmq.Context, inbox: zmq.Socket, config: WireConfig) -> None:
        self.turned_away: deque[str] = deque(maxlen=10_000)
        self._names = {peer.key: name for name, peer in config.peers.items()}
        self._questions = context.socket(zmq.REP)
        self._questions.bind("inproc://zeromq.zap.01")
        self._events = inbox.get_monitor_socket(zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL)
        inbox.curve_secretkey = str(config.secret).encode()
        inbox.curve_server = True
        inbox.zap_domain = b"hopsight"
        threading.Thread(target=self._serve, name="hopsight-authenticator", daemon=True).start()

    def _serve(self) -> None:
        poller = zmq.Poller()
        poller.register(self._questions, zmq.POLLIN)
        poller.register(self._events, zmq.POLLIN)
        try:
            while True:
                for socket, _ in poller.poll():
                    if socket is self._questions:
                        self._answer()
                    else:
                        recv_monitor_message(socket)
                        self.turned_away.append("its handshake failed: it has no key, or another run's keys")
        except zmq.ContextTerminated:
            self._questions.close(0)
            self._events.close(0)

    def _answer(self) -> None:
        version, request, _, address, _, mechanism, *credentials = self._questions.recv_multipart()
        name = self._names.get(z85.encode(credentials[0]).decode()) if mechanism == b"CURVE" else None
        if name is None:
            self.turned_away.append(f"it came from {address.decode()} with a key that is none of our peers'")
        verdict = [b"400", b"unknown key", b""] if name is None else [b"200", b"OK", name.encode()]
        self._questions.send_multipart([version, request, *verdict, b""])
