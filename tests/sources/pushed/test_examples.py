"""The examples of devices, as a user runs them, against real servers."""

import json
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from broker import free_port, is_served, need_mosquitto
from cluster import Started, command, sets, until

import hopsight

pytestmark = pytest.mark.system


@contextmanager
def served(example, program, port):
    assert command("examples", example).returncode == 0
    words = [sys.executable, program, str(port)]
    with subprocess.Popen(words, cwd=example, stdout=subprocess.PIPE, text=True) as server:
        try:
            assert f"127.0.0.1:{port}" in server.stdout.readline()
            yield
        finally:
            server.terminate()


def ran(example, changes):
    result = command("run", f"{example}/scenario.yaml", *sets(changes), "--out", "out")
    assert result.returncode == 0, result.stderr
    return hopsight.open_run("out")


def at_broker(address):
    return {"plant.source.broker": address, "agents.office.output.broker": address}


def test_uneven_and_late_sensors_give_honest_estimates_through_a_broker_that_is_killed(mosquitto):
    client = mosquitto.start().client("hopsight/office")
    arguments = "run", "mqtt/scenario.yaml", *sets(at_broker(mosquitto.address) | {"run.steps": 260})
    with served("mqtt", "sensors.py", mosquitto.port), Started(*arguments, out=Path("out")) as started:
        started.until(lambda: len(client.heard) > 130)
        mosquitto.kill()
        time.sleep(3)
        mosquitto.start()
        back = time.time()
        assert started.finish() == 0
    run = hopsight.open_run("out")
    errors = (run.estimates - run.truth) / run.std
    errors = errors[np.isfinite(errors)]
    # The errors last about a second, so this short run has only some seventy independent ones.
    assert np.mean(np.abs(errors) < 2) > 0.85 and 0.5 < np.mean(errors**2) < 1.7
    times = run.summary["started"] + 0.1 * np.arange(run.steps)
    for readings in run.readings.values():
        read_at = times[np.isfinite(readings[:, 0])]
        assert 20 < len(read_at) < 130 and read_at[read_at > back][0] < back + 5
    estimates = [json.loads(payload) for payload in client.heard]
    assert estimates[-1]["step"] == 260
    assert all(list(one["x"].values()) == list(run.estimates[1, one["step"]]) for one in estimates[:-1])


def test_the_mqtt_example_starts_its_own_broker_and_ends_it():
    need_mosquitto()
    port = free_port()
    with served("mqtt", "sensors.py", port):
        run = ran("mqtt", at_broker(f"127.0.0.1:{port}") | {"run.steps": 20})
    assert np.isfinite(run.readings["hall"]).any()
    until(lambda: not is_served(port), 5)


def test_a_heater_is_held_over_modbus():
    port = free_port()
    with served("modbus", "server.py", port):
        run = ran("modbus", {"plant.source.parameters.port": port, "run.steps": 50})
    readings = run.readings["thermometer"][:, 0]
    assert np.nanmin(readings) < 25 and np.nanmean(readings[-15:]) == pytest.approx(40, abs=0.7)


def test_levels_are_followed_over_opc_ua():
    port = free_port()
    with served("opcua", "server.py", port):
        run = ran("opcua", {"plant.source.parameters.url": f"opc.tcp://127.0.0.1:{port}", "run.steps": 60})
    for state, (agent, seconds) in enumerate([("top", 0.14), ("bottom", 0.26)]):
        readings = run.readings[agent][25:55, 0]
        assert np.isfinite(readings).sum() == pytest.approx(3 / seconds, rel=0.3)
        assert np.nanstd(readings - 1 - run.estimates[0, 25:55, state]) < 0.05
