"""Peers that are given by name, over real sockets, with a name server that is slow or changes its mind."""

import socket
import threading
import time
from contextlib import ExitStack

import pytest
from cluster import free_ports, until

from hopsight.wire import names
from hopsight.wire.config import DeliveryPolicy, Peer, WireConfig
from hopsight.wire.messages import Credit
from hopsight.wire.sockets import Sockets
from hopsight.wire.transport import Transport


class Process:
    def __init__(self, stack, name, listen, peers, delivery):
        self.notices = []
        self.steps = []
        self.transport = Transport(WireConfig(name, "run", listen, peers, 1_000), 1, self.notices.append)
        self._sockets = Sockets(self.transport, None, delivery)
        stack.callback(self._sockets.close)

    def turn(self):
        self._sockets.send()
        while received := self._sockets.receive(time.monotonic()):
            self.steps.append(self.transport.unpack(*received)[1].step)
        return self.steps


@pytest.mark.parametrize("delivery", DeliveryPolicy)
def test_a_name_holds_no_other_link_up_and_is_followed_to_its_address(monkeypatch, delivery):
    answering = threading.Event()
    address = ["127.0.0.1"]

    def look_up(name, *options):
        assert name == "rig.test" and answering.wait(30)
        return [(socket.AF_INET, socket.SOCK_STREAM, 0, "", (address[0], 0))]

    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    for constant in ("_SLOW_SECONDS", "_URGENT_SECONDS", "_PATIENT_SECONDS"):
        monkeypatch.setattr(names, constant, 0.1)
    port, _ = free_ports(3)
    peers = {"named": Peer(f"rig.test:{port + 1}"), "plain": Peer(f"127.0.0.1:{port + 2}")}
    back = {"sender": Peer(f"127.0.0.1:{port}")}
    with ExitStack() as stack:
        stack.callback(answering.set)
        sender = Process(stack, "sender", f"127.0.0.1:{port}", peers, delivery)
        named, moved = (Process(stack, "named", f"127.0.0.{n}:{port + 1}", back, delivery) for n in (1, 2))
        plain = Process(stack, "plain", f"127.0.0.1:{port + 2}", back, delivery)
        steps = iter(range(10**6))

        def exchange(receiver):
            step = next(steps)
            for peer in peers:
                sender.transport.send(peer, Credit(step))
            sender.turn()
            return receiver.turn()

        until(lambda: len(exchange(plain)) > 5 and sender.notices, 20)
        assert [notice.kind for notice in sender.notices] == ["unresolved"] and not named.turn()
        answering.set()
        until(lambda: len(exchange(named)) > 8, 20)
        if delivery is not DeliveryPolicy.UNATTENDED:  # which drops what is stale
            assert named.steps == list(range(len(named.steps)))
        address[0] = "127.0.0.2"
        until(lambda: exchange(moved), 20)
