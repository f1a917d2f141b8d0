"""The floor: hopsight's processes and links in plain pyzmq, with no encryption and no maths.

In each step the plant sends each agent 32 bytes, and each agent sends 176 bytes to each neighbour and
to the plant. A frame starts with its sender's number.
"""

from __future__ import annotations

import multiprocessing
import socket
import struct
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

import zmq

from .command import LONGEST_SECONDS

_PLANT = 255
_AHEAD = 64
_WARM_UP = 64  # steps in which the connections are made
_TIMES = struct.Struct("<xqd")

Neighbours = list[list[int]]


def ring(agents: int) -> Neighbours:
    return [[(index - 1) % agents, (index + 1) % agents] for index in range(agents)]


def steps_per_second(neighbours: Neighbours, steps: int) -> float:
    return _cluster(neighbours, steps + _WARM_UP, _lockstep_plant)


def missed_share(neighbours: Neighbours, steps: int, period: float) -> float:
    """The share of steps that any agent finished more than a period after they were due."""
    return _cluster(neighbours, steps + _WARM_UP, partial(_paced_plant, period))


class _Sockets:
    def __init__(self, listener: socket.socket, ports: list[int]) -> None:
        self.context = zmq.Context()
        self.inbox = self.context.socket(zmq.PULL)
        self.inbox.rcvtimeo = 60_000
        self.inbox.setsockopt(zmq.USE_FD, listener.dup().detach())
        self.inbox.bind(f"tcp://127.0.0.1:{listener.getsockname()[1]}")
        self.outboxes = [self.context.socket(zmq.PUSH) for _ in ports]
        for outbox, port in zip(self.outboxes, ports, strict=True):
            outbox.connect(f"tcp://127.0.0.1:{port}")


def _cluster(neighbours: Neighbours, steps: int, plant: Callable[[_Sockets, int], float]) -> float:
    with ExitStack() as stack:
        listeners = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in [*neighbours, _PLANT]
        ]
        ports = [listener.getsockname()[1] for listener in listeners]
        for index, others in enumerate(neighbours):
            arguments = index, others, steps, listeners[index], [ports[j] for j in (*others, -1)]
            agent = multiprocessing.get_context("fork").Process(target=_agent, args=arguments)
            agent.start()
            stack.callback(agent.join, LONGEST_SECONDS)
            stack.callback(agent.kill)
        sockets = _Sockets(listeners[-1], ports[:-1])
        stack.callback(sockets.context.destroy, 0)
        return plant(sockets, steps)


def _agent(index: int, neighbours: list[int], steps: int, listener: socket.socket, ports: list[int]) -> None:
    sockets = _Sockets(listener, ports)
    heard = {_PLANT: 0} | dict.fromkeys(neighbours, 1)
    for step in range(steps):
        while min(heard.values()) <= step:
            heard[sockets.inbox.recv()[0]] += 1
        frame = (bytes([index]) + _TIMES.pack(step, time.monotonic())[1:]).ljust(176, b"\0")
        for outbox in sockets.outboxes:
            outbox.send(frame)
    time.sleep(LONGEST_SECONDS)  # until it is killed, so that its last frames get out


def _lockstep_plant(sockets: _Sockets, steps: int) -> float:
    reading, done, start = bytes([_PLANT]) * 32, [0] * len(sockets.outboxes), 0.0
    for step in range(steps + _AHEAD):
        if step < steps:
            for outbox in sockets.outboxes:
                outbox.send(reading)
        while min(done) <= step - _AHEAD:
            done[sockets.inbox.recv()[0]] += 1
        if step == _AHEAD + _WARM_UP - 1:
            start = time.perf_counter()
    return (steps - _WARM_UP) / (time.perf_counter() - start)


def _paced_plant(period: float, sockets: _Sockets, steps: int) -> float:
    reading, missed, start = bytes([_PLANT]) * 32, set(), time.monotonic()
    unheard = steps * len(sockets.outboxes)
    for step in range(steps + 1):
        time.sleep(max(start + step * period - time.monotonic(), 0))
        for outbox in sockets.outboxes:
            outbox.send(reading)
        while unheard and (step == steps or sockets.inbox.poll(0)):
            taken, finished = _TIMES.unpack_from(sockets.inbox.recv())
            unheard -= 1
            if taken >= _WARM_UP and finished > start + (taken + 1) * period:
                missed.add(taken)
    return len(missed) / (steps - _WARM_UP)
