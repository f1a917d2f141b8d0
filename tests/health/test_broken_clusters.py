"""Real processes that are killed, and a rig that stops."""

import json
import os
import signal
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from cluster import Started, command, free_ports, sets, until
from rigs import UdpRig

import hopsight

pytestmark = [pytest.mark.system, pytest.mark.filterwarnings("ignore::UserWarning")]

REAL_TIME = {"run.clock": "realtime", "plant.period": 0.05, "requirements.max_innovations": 5}
PROBE = """
import random


class Probe:
    def __init__(self, sticks_at=None):
        self.left = sticks_at or float("inf")

    def step(self, u):
        self.left -= 1
        if self.left > 0:
            self.value = random.gauss(0, 1)
        return [self.value]
"""


def says_first(folder, words):
    assert command("report", folder).returncode == 0
    page = (Path(folder) / "report.html").read_text()
    return page.index(words) < page.index("bytes per agent")


def test_a_node_that_is_killed_for_good():
    changes = REAL_TIME | {"run.steps": 120, "run.restarts": 0}
    with Started("run", "line3", *sets(changes), out=Path("out")) as launcher:
        launcher.wait_for_step(75)
        os.kill(launcher.pid("a1"), signal.SIGKILL)
        assert launcher.finish() == 1
        summary = launcher.summary
    lost = summary["agents"]["a1"]
    assert (lost["state"], lost["health"]) == ("down", "unknown") and 60 < lost["last_heard"] < 119
    assert not summary["requirements"][0]["met"] and says_first("out", "a1 is down")
    (died,) = [event for event in hopsight.open_run("out").events if event["kind"] == "died"]
    assert 75 * 0.05 < died["time"] - summary["started"] < 120 * 0.05 + 3


def test_a_rig_that_stops_for_good():
    source = {"type": "udp", "listen": "127.0.0.1:0"}
    scenario = {"plant": {"A": 0, "Q": 0.5, "source": source}, "agents": {"a": {"C": 1, "R": 0.5}}}
    Path("rig.yaml").write_text(json.dumps(scenario))
    changes = REAL_TIME | {"plant.period": 0.02, "run.steps": 160}
    rig = UdpRig()
    with Started("run", "rig.yaml", *sets(changes), out=Path("out")) as launcher:
        launcher.wait_for_text("ready for")
        rig.find(launcher.output)
        began = time.monotonic()
        for step, value in enumerate(np.random.default_rng(0).standard_normal(95)):
            time.sleep(max(began + 0.02 * step - time.monotonic(), 0))
            rig.send(value)
        rig.close()
        assert launcher.finish() == 1
        assert "The sensor of a fell silent" in launcher.output


def newest(out):
    """The summary of the newest folder, and the folder."""
    files = sorted(Path(out).glob("*/summary.json"))
    return (json.loads(files[-1].read_text()), files[-1].parent) if files else ({"agents": {}}, None)


def shows(out, **expected):
    agents = newest(out)[0]["agents"]
    return {name: (one["state"], one["health"]) for name, one in agents.items()} == expected


def test_a_collector_that_starts_again_knows_the_dead_node_and_the_stuck_sensor():
    Path("probe.py").write_text(PROBE)
    source = {"type": "python", "object": "probe.py:Probe"}
    agents = {name: {"C": 1, "R": 1, "source": source} for name in "ab"}
    agents["a"]["source"] = source | {"parameters": {"sticks_at": 60}}
    scenario = {
        "plant": {"A": 0, "Q": 0.01, "period": 0.05},
        "agents": agents,
        "network": {"topology": "line"},
        "run": {"clock": "realtime", "steps": None, "unattended": True},
        "hosts": {"local": {"address": "127.0.0.1", "ports": free_ports(4)}},
    }
    Path("site.yaml").write_text(json.dumps(scenario))
    assert command("deploy", "site.yaml", "--out", "site").returncode == 0
    config = {file.stem: file for file in Path("site").rglob("*.yaml")}
    with ExitStack() as stack:
        first = stack.enter_context(Started("collect", config["collect"], out=Path("runs")))
        stack.enter_context(Started("plant", config["plant"]))
        nodes = {name: stack.enter_context(Started("node", config[name])) for name in "ab"}
        until(lambda: shows("runs", a=("up", "stuck"), b=("up", "healthy")))
        earlier = newest("runs")[1]
        nodes["b"].process.kill()
        first.process.kill()
        first.finish()

        second = stack.enter_context(Started("collect", config["collect"], out=Path("runs")))
        until(
            lambda: newest("runs")[1] != earlier and shows("runs", a=("up", "stuck"), b=("down", "unknown"))
        )
        summary, folder = newest("runs")
        assert "b is down" in summary["reason"] and says_first(folder, "b is down")
        second.process.kill()
        second.finish()

        # With no earlier folder to go by, the node itself tells what holds.
        stack.enter_context(Started("collect", config["collect"], out=Path("elsewhere")))
        until(lambda: shows("elsewhere", a=("up", "stuck"), b=("never seen", "unknown")))
        nodes["a"].process.terminate()
        nodes["a"].finish()
        assert ": stopped" in nodes["a"].output and "failed" not in nodes["a"].output
        until(lambda: shows("elsewhere", a=("down", "unknown"), b=("never seen", "unknown")))
