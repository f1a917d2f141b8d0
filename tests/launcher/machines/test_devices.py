"""Devices on other machines: they lose power, and their code is not installed there."""

import json
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from broker import MOSQUITTO, need_mosquitto
from cluster import Started, sets
from lab import need

import hopsight

pytestmark = pytest.mark.system

# A serial server, and a sensor that publishes to the broker beside it.
DEVICES = """
import socket, time
import paho.mqtt.client as paho

client = paho.Client(paho.CallbackAPIVersion.VERSION2)
client.connect("127.0.0.1", 1883)
line, _ = socket.create_server(("", 4001)).accept()
for _ in range(1200):
    line.sendall(b"0,0\\n")
    client.publish("t", 0)
    time.sleep(0.05)
"""


def test_a_serial_server_and_a_broker_are_found_again_after_they_lost_power(lab):
    need_mosquitto()
    Path("mosquitto.conf").write_text("listener 1883\nallow_anonymous true\n")

    def start_devices():
        lab.daemon("h1", 1883, MOSQUITTO, "-c", "mosquitto.conf")
        lab.daemon("h1", 4001, sys.executable, "-c", DEVICES)

    def said(kind):
        events = Path("out/events.jsonl")
        lines = events.read_text().splitlines(keepends=True) if events.exists() else []
        return any(json.loads(line)["kind"] == kind for line in lines if line.endswith("\n"))

    changes = {
        "plant.period": 0.05,
        "plant.A": (0.5 * np.eye(4)).tolist(),
        "plant.source": {"type": "serial", "port": f"socket://{lab.address('h1')}:4001"},
        "agents.a3.source": {"type": "mqtt", "broker": lab.address("h1"), "topics": {"t": "a3"}},
    }
    start_devices()
    with Started("simulate", "line3", *sets(changes), out=Path("out"), prefix=lab.inside("desk")) as run:
        run.wait_for_step(5)
        lab.power_off("h1")
        time.sleep(1)
        lab.boot("h1")
        start_devices()
        run.until(lambda: said("plugged-in") and said("broker-back"), 10)
        run.wait_for_step(hopsight.open_run("out").steps + 20)
        readings = hopsight.open_run("out").readings
    assert all(np.isfinite(readings[agent][-10:]).any() for agent in ("a1", "a3"))


def test_a_rig_and_a_method_run_on_a_host_that_cannot_see_their_folder(lab):
    need("unshare")
    folder = Path("bench").absolute()
    folder.mkdir()
    (folder / "gains.py").write_text("READING = 7.0\nSTART = 3.0\n")
    (folder / "rig.py").write_text("import gains\nclass Rig:\n    def step(self): return gains.READING\n")
    (folder / "mine.py").write_text(
        "import hopsight\nfrom gains import START\nclass Mine(hopsight.Method):\n"
        "    def step(self, y, u, inbox): return self.x0 + START, {}\n"
    )
    blind = ["unshare", "-m", "sh", "-c", f'mount -t tmpfs none {folder} && exec "$@"', "sh"]
    changes = lab.hosts({"h2": [*lab.inside("h2"), *blind]}) | {
        "agents.a2.source": {"type": "python", "object": "bench/rig.py:Rig"},
        "observer.method": "bench/mine.py:Mine",
        "run.steps": 5,
    }
    with Started("run", "line3", *sets(changes), out=Path("out"), prefix=lab.inside("desk")) as run:
        assert run.finish() == 0
    stored = hopsight.open_run("out")
    assert (stored.readings["a2"] == 7).all() and (stored.estimates[1, 1:] == 3).all()
