"""The MQTT source beside a bare paho subscriber, and a node's memory while the broker is away.

Each side runs in a process of its own, and counts its CPU time while the messages flow.
"""

from __future__ import annotations

import json
import multiprocessing
import os
import shutil
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from multiprocessing.connection import Connection
from typing import Any

import numpy as np
import psutil

import hopsight
from hopsight.plant.stepper import Plant
from hopsight.wire.estimate_output import EstimateOutput

from .measuring import Settings, alternate, judged, row, verdict

_TOPICS = 50
_RATE = 2_000  # messages a second
_PERIOD = _TOPICS / _RATE
_SECONDS = 8
_MESSAGES = _RATE * _SECONDS
_DRAIN_SECONDS = 1.0
_STEPS_AWAY = 200_000

Side = Callable[[int, Connection], None]


def rows(settings: Settings) -> Iterator[str]:
    program = shutil.which("mosquitto", path=f"{os.environ.get('PATH')}:/usr/sbin:/usr/local/sbin")
    if program is None:
        yield row("MQTT", "not measured: it needs mosquitto")
        return
    with _broker(program) as port:
        (ours, used), (bare, heard) = alternate(
            settings, partial(_measured, _source, port), partial(_measured, _bare_subscriber, port)
        )
    what = f"{_RATE:,} JSON messages a second over {_TOPICS} topics"
    each = 1e6 / _MESSAGES
    baseline = f"a paho subscriber that only counts: {bare * each:.0f} µs"
    yield judged(f"CPU time for each of {what}", f"{ours * each:.0f} µs", baseline, ours / bare, most=2)
    lost = _MESSAGES - used
    yield row(
        f"Of {_MESSAGES:,}, those that reach no step",
        f"{lost:.0f}",
        f"that subscriber: {_MESSAGES - heard:.0f}",
        "",
        f"0, {verdict(not lost)}",
    )
    growth = _growth_while_away(port) / 2**20
    what = f"Growth of memory over {_STEPS_AWAY:,} steps with the broker away"
    yield row(what, f"{growth:.2f} MiB", "", "", f"≤ 1 MiB, {verdict(growth <= 1)}")


@contextmanager
def _broker(program: str) -> Iterator[int]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with subprocess.Popen([program, "-p", str(port)], stderr=subprocess.DEVNULL) as broker:
        try:
            time.sleep(1)
            yield port
        finally:
            broker.kill()


def _measured(side: Side, port: int) -> tuple[float, int]:
    """The CPU seconds of a subscriber, and how many messages it has had."""
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("spawn").Process(target=side, args=(port, theirs), daemon=True)
    process.start()
    theirs.close()
    _publish(port, start=ours.recv())
    time.sleep(_DRAIN_SECONDS)
    ours.send("done")
    result: tuple[float, int] = ours.recv()
    process.join()
    return result


def _client(port: int) -> Any:
    import paho.mqtt.client as paho

    client: Any = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.connect("127.0.0.1", port)
    client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return client


def _publish(port: int, start: float) -> None:
    """Evenly spaced. Each topic is read once in each step."""
    client = _client(port)
    for count in range(_MESSAGES):
        time.sleep(max(start + count / _RATE - time.time(), 0))
        step, topic = divmod(count, _TOPICS)
        client.publish(f"site/{topic}", json.dumps({"value": 20.5 + count, "ts": start + step * _PERIOD}))
    client.disconnect()


def _bare_subscriber(port: int, pipe: Connection) -> None:
    heard: list[None] = []
    client = _client(port)
    client.on_message = lambda *_: heard.append(None)
    client.subscribe([(f"site/{topic}", 0) for topic in range(_TOPICS)])
    client.loop_start()
    time.sleep(0.5)
    pipe.send(time.time())
    since = time.process_time()
    pipe.recv()
    pipe.send((time.process_time() - since, len(heard)))


def _scenario(port: int, period: float) -> hopsight.Scenario:
    broker = {"type": "mqtt", "broker": f"127.0.0.1:{port}"}
    topics = {f"site/{topic}": {"value": f"a{topic}", "ts": "time"} for topic in range(_TOPICS)}
    source = broker | {"topics": topics}
    agents: dict[str, Any] = {f"a{topic}": {"C": 1, "R": 1} for topic in range(_TOPICS)}
    agents["a0"]["output"] = broker | {"topic": "estimates"}
    plant = {"A": 0.9, "Q": 1, "period": period, "source": source}
    return hopsight.Scenario(plant, agents, "star", observer={"window": 200})


def _source(port: int, pipe: Connection) -> None:
    """It takes the steps as the plant server does."""
    source = Plant(_scenario(port, _PERIOD).plant, realtime=True, report=lambda notice: None).source
    start = time.time()
    source.start()
    pipe.send(start + _PERIOD)
    since = time.process_time()
    used = 0
    while not pipe.poll():
        while not source.wait(0.05):
            pass
        sample = source.step(np.zeros((0, 1)))
        assert sample is not None
        for readings in (sample.readings, *(late.readings for late in source.take_late())):
            used += int(np.isfinite(readings).sum())
    pipe.send((time.process_time() - since, used))


def _growth_while_away(port: int) -> int:
    """In bytes, of a source and an output whose broker has ended."""
    scenario = _scenario(port, period=1e-6)
    plant = Plant(scenario.plant, realtime=True, report=lambda notice: None)
    spec = scenario.output_of("a0")
    assert spec is not None
    output = EstimateOutput(spec, scenario.model, lambda notice: None)
    plant.source.start()
    sizes = []
    for steps in (_STEPS_AWAY // 10, _STEPS_AWAY):
        for step in range(steps):
            plant.advance()
            output.send("a0", step, np.ones(1), np.ones(1))
        sizes.append(psutil.Process().memory_info().rss)
    output.close()
    plant.close()
    return int(sizes[1] - sizes[0])
