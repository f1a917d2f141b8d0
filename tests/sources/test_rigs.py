"""Whole clusters on rigs that are programs of their own, or that the test plays."""

import re
import socket
import subprocess
import time
from contextlib import ExitStack, closing

import numpy as np
import pytest
from cluster import ROOT, Started, command, sets
from lab import do, need
from rigs import SerialRig, UdpRig
from units import build_cart

import hopsight

pytestmark = pytest.mark.system

STEPS = 40


def launched(tmp_path, changes, scenario="line3", action="run"):
    return Started(action, scenario, *sets(changes), out=tmp_path / "out")


def new_rig(kind, path):
    return closing(UdpRig() if kind == "udp" else SerialRig(path))


def source_of(kind, rig, **more):
    return {"type": kind} | rig.options | more


def find(run, rig):
    rig.find(run.until(lambda: re.search(r"ready for (.*)\n", run.output))[1])


def free_udp_port():
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture
def recorded():
    """Readings with a gap, and the estimates that they give."""
    faults = [{"agent": "a2", "sensor_off": [10, 13]}]
    run = hopsight.simulate(hopsight.load("line3", {"run.steps": STEPS, "faults": faults}))
    return np.hstack(list(run.readings.values())), run


@pytest.mark.parametrize(("feedback", "verdict"), [(True, "stood for 10.00 s"), (False, "fell after")])
def test_the_pendulum_stands_only_with_feedback(tmp_path, feedback, verdict):
    need("cc", root=False)
    do("cc", "-O2", "-Wall", "-Werror", "-o", "rig", ROOT / "examples/pendulum/rig.c", "-lm")
    port = free_udp_port()
    changes = {"plant.source.listen": f"127.0.0.1:{port}"} | ({} if feedback else {"plant.input": None})
    with launched(tmp_path, changes, ROOT / "examples/pendulum/scenario.yaml") as run:
        run.wait_for_text("ready for")
        rig = subprocess.run(["./rig", str(port), "500", "50"], capture_output=True, timeout=60, check=False)
        assert run.finish() == 0
        assert verdict in rig.stdout.decode()
        assert ("normalised innovations" in run.output) != feedback
        assert len({agent["pid"] for agent in run.summary["agents"].values()}) == 2
    assert not feedback or np.abs(hopsight.open_run(run.out).readings["pole"][250:]).max() < 0.03


def test_the_tanks_reach_their_level_and_the_pump_is_left_off():
    result = command("run", ROOT / "examples/tanks/scenario.yaml", "--out", "out")
    assert result.returncode == 0 and "max_mse is met" in result.stdout
    run = hopsight.open_run("out")
    assert np.abs(run.truth[0]).min() > 0.1 and np.abs(run.truth[200:]).max() < 0.05
    assert "Pump set to 0," in (run.folder / "logs/plant.log").read_text()


def test_an_fmu_is_estimated_and_controlled(tmp_path):
    source = {"type": "fmu", "file": str(build_cart(tmp_path)), "outputs": "position", "inputs": "force"}
    plant = {"time": "continuous", "period": 0.1, "A": [[0, 1], [0, 0]], "B": [0, 1], "Q": 1e-4}
    plant |= {
        "source": source | {"states": ["position", "speed"]},
        "input": {"feedback": [-2, -3], "from": "b"},
    }
    agents = {"a": {"measures": "x1", "R": 1e-4}, "b": {}}
    with pytest.warns(UserWarning, match="far below"):  # the unit has no noise at all
        run = hopsight.run(hopsight.Scenario(plant, agents, "line", observer={"P0": 1}, run={"steps": 150}))
    assert run.truth[0].tolist() == [1, 0] and np.abs(run.truth[-1]).max() < 1e-4
    assert np.abs(run.truth[10:30, 1]).max() > 0.1 and np.abs(run.estimates - run.truth)[:, 10:].max() < 0.01


@pytest.mark.parametrize(("kind", "action"), [("udp", "run"), ("serial", "run"), ("udp", "simulate")])
def test_a_rig_s_readings_give_the_same_estimates(tmp_path, recorded, kind, action):
    readings, expected = recorded
    with new_rig(kind, tmp_path / "tty") as rig:
        changes = {"plant.source": source_of(kind, rig), "run.steps": STEPS, "run.clock": "lockstep"}
        with launched(tmp_path, changes, action=action) as run:
            find(run, rig)
            for row in readings:
                rig.send(*row)
            assert run.finish() == 0
    result = hopsight.open_run(run.out)
    np.testing.assert_array_equal(result.estimates, expected.estimates)
    assert np.isnan(result.truth).all() and result.summary["agents"]["a1"]["mse"] is None


@pytest.mark.parametrize("clock", ["lockstep", "realtime"])
def test_a_replay_gives_the_same_estimates(recorded, clock):
    recorded[1].export("recorded.csv")
    source = {"type": "replay", "file": "recorded.csv"}
    with pytest.warns(UserWarning, match="the recording has only 40 steps"):
        run = hopsight.run(
            hopsight.load("line3", {"plant.source": source, "run.clock": clock, "plant.period": 0.1})
        )
    np.testing.assert_array_equal(run.truth, recorded[1].truth)
    if not run.summary["missed_deadlines"] and not any(a["late"] for a in run.summary["agents"].values()):
        np.testing.assert_array_equal(run.estimates, recorded[1].estimates)
    np.testing.assert_allclose(run.estimates[:, -1], recorded[1].estimates[:, -1], atol=2)


def test_a_source_at_each_node_gives_the_same_estimates(tmp_path, recorded):
    readings, expected = recorded
    np.savetxt("a3.csv", readings[:, 2], header="a3", comments="")
    with ExitStack() as stack:
        udp, serial = (stack.enter_context(new_rig(kind, tmp_path / "tty")) for kind in ("udp", "serial"))
        udp.address = "127.0.0.1", free_udp_port()
        changes = {
            "agents.a1.source": {"type": "udp", "listen": f"127.0.0.1:{udp.address[1]}"},
            "agents.a2.source": source_of("serial", serial),
            "agents.a3.source": {"type": "replay", "file": "a3.csv"},
        }
        run = stack.enter_context(launched(tmp_path, changes | {"run.steps": STEPS, "run.clock": "lockstep"}))
        run.wait_for_text("ready for")
        for first, second, _ in readings:
            udp.send(first)
            serial.send(second)
        assert run.finish() == 0
    result = hopsight.open_run(run.out)
    np.testing.assert_array_equal(result.estimates, expected.estimates)
    np.testing.assert_array_equal(np.hstack(list(result.readings.values())), readings)
    assert (run.out / "data/plant.f64").stat().st_size == 8 * STEPS * 4  # the unknown truth, and no reading


def test_a_serial_rig_that_misbehaves_loses_nothing_that_was_recorded(tmp_path):
    with new_rig("serial", tmp_path / "tty") as rig:
        changes = {"plant.source": source_of("serial", rig), "run.steps": 8, "run.clock": "lockstep"}
        with launched(tmp_path, changes | {"plant.period": 0.05}) as run:
            find(run, rig)
            rig.write(b"Rig v1.2 booting\r\n1,1,1\r\n2,2\r\n3,3,3\r\n4,4,")
            run.wait_for_text("has gone quiet")
            rig.close()
            run.wait_for_step(3)
            rig.plug()
            run.until(lambda: rig.send(6, 6, 6) or run.summary["status"] == "completed" or time.sleep(0.05))
            assert run.finish() == 0
            causes = ["Rig v1.2 booting", "2 values in place of 3", "'4,4,'", "is back"]
            assert [cause for cause in causes if cause not in run.output] == []
    result = hopsight.open_run(run.out)
    readings = np.hstack(list(result.readings.values()))
    np.testing.assert_array_equal(readings[:4], np.outer([1, np.nan, 3, np.nan], np.ones(3)))
    assert (readings[-1] == 6).all() and np.isfinite(result.estimates).all()
    assert result.summary["plant"]["rejected"] >= 2


def test_in_real_time_a_udp_rig_may_stop_and_restart_and_gets_the_safe_input_at_the_end(tmp_path):
    law = {"feedback": [0, 0, 0, -0.1], "from": "a1", "safe": 7, "hold": 1000}
    changes = {"plant.B": [0, 0, 0, 1], "plant.input": law, "plant.period": 0.02, "run.steps": None}
    with (
        new_rig("udp", None) as rig,
        launched(tmp_path, changes | {"plant.source": source_of("udp", rig)}) as run,
    ):
        find(run, rig)
        rig.send(1, 1, 1)
        assert rig.reply() == [0]
        run.wait_for_text("stepping on with gaps")
        run.wait_for_step(20)
        rig.restart()
        rig.send(2, 2)
        rig.send(3, 3, 3)
        run.wait_for_text("is back")
        run.process.terminate()
        assert run.finish() == 130 and "2 values" in run.output
        assert list(iter(lambda: rig.reply(0), None))[-1] == [7]
    result = hopsight.open_run(run.out)
    taken = result.readings["a1"][:, 0]
    assert taken[~np.isnan(taken)].tolist() == [1, 3] and np.isfinite(result.estimates).all()
