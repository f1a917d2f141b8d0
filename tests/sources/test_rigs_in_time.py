"""Whole runs in real time, on a cart at 1 m/s whose samples come over UDP. Sample k reads k periods."""

import re
import socket
import time
from contextlib import closing

import numpy as np
import pytest
from cluster import Started
from rigs import UdpRig

import hopsight
from hopsight.util.yaml_writer import yaml_text

pytestmark = pytest.mark.system

PERIOD = 0.05
STEPS = 80
POSITIONS = PERIOD * np.arange(STEPS)


def in_fives(k):
    return k - k % 5 + 4


def stalled(k):
    return 50 if 30 <= k < 50 else k


def played(tmp_path, action, sent_at, counter, own=False, every=1):
    """`sent_at(k)` is in periods. An own sensor's rig also sends its counter to the plant, which it paces."""
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        address = probe.getsockname()
    source = {"type": "udp", "listen": f"127.0.0.1:{address[1]}", "counter": counter}
    plant = {"time": "continuous", "period": PERIOD, "A": [[0, 1], [0, 0]], "Q": [0, 0.01], "source": source}
    sensor = {"measures": "x1", "R": 1e-4, "every": every}
    if own:
        sensor["source"] = source
        plant["source"] = {"type": "udp", "listen": "127.0.0.1:0", "counter": True}
    scenario = {
        "plant": plant,
        "agents": {"a": sensor, "b": {}},
        "network": {"topology": "line"},
        "observer": {"P0": 1, "window": 32},
        "run": {"steps": STEPS},
    }
    (tmp_path / "cart.yaml").write_text(yaml_text(scenario))
    with (
        closing(UdpRig()) as rig,
        closing(UdpRig()) as pacer,
        Started(action, tmp_path / "cart.yaml", out=tmp_path / "out") as run,
    ):
        pacer.find(run.until(lambda: re.search(r"ready for (.*)\n", run.output))[1])
        rig.address = address
        sends = [(sent_at(k), k, rig) for k in range(0, STEPS, every)]
        sends += [(k, k, pacer) for k in range(STEPS) if own]
        began = time.monotonic()
        for due, k, sender in sorted(sends, key=lambda send: send[:2]):
            time.sleep(max(began + due * PERIOD - time.monotonic(), 0))
            numbered = [k] if counter or sender is pacer else []
            sender.send(*numbered, *([POSITIONS[k]] if sender is rig else []))
        assert run.finish() == 0
        return hopsight.open_run(run.out), run.output


# With no counter a test must keep time itself, so those cases are in test_timeline.py, with a made-up clock.
@pytest.mark.parametrize(
    ("action", "sent_at", "own"),
    [("run", in_fives, False), ("simulate", stalled, False), ("run", stalled, True)],
)
def test_late_samples_are_used_and_stored_at_their_own_steps(tmp_path, action, sent_at, own):
    run, output = played(tmp_path, action, sent_at, counter=True, own=own)
    stored = run.readings["a"][:, 0]
    np.testing.assert_array_equal(stored[:-5], POSITIONS[:-5])
    assert run.estimates[:, -1, 1] == pytest.approx(1, abs=1e-3)
    assert "steps late, and is filed under its own step" in output


def test_a_slow_rig_is_silent_by_plan(tmp_path):
    run, output = played(tmp_path, "simulate", lambda k: k, counter=True, every=20)
    np.testing.assert_array_equal(run.readings["a"][::20, 0], POSITIONS[::20])
    assert "quiet" not in output and "did not come" not in output and "Hz" not in output
