"""Real time, with faults that no script announces. Nothing here depends on how fast the machine is."""

import os
import signal
import time

import numpy as np
import pytest
from cluster import Started, assert_all_end, sets

import hopsight
from hopsight.records.folder import RunFolder

pytestmark = pytest.mark.system

REALTIME = {"run.clock": "realtime", "plant.period": 0.02, "run.steps": None, "network.topology": "ring"}
REALTIME["plant.A"] = np.diag([0.9, 0.8, 0.7, 0.6]).tolist()


def stop_after(run, more):
    """Lets the run go on for so many steps, ends it, and opens it."""
    run.wait_for_step(hopsight.open_run(run.out).steps + more)
    run.process.send_signal(signal.SIGINT)
    assert run.finish(15) == 130
    assert_all_end(run.family())
    return hopsight.open_run(run.out)


def assert_back_to_normal(result):
    """In most of the last steps, every agent is where it would be with no faults at all."""
    changes = REALTIME | {"run.steps": result.steps}
    clean = hopsight.simulate(hopsight.load("line3", changes))
    close = np.abs(result.estimates - clean.estimates).max(axis=2)[:, -40:] < 1e-3
    assert close.mean(axis=1).min() > 0.5


def test_the_plant_keeps_to_absolute_times():
    changes = REALTIME | {"plant.period": 0.05, "run.steps": 30}
    result = hopsight.run(hopsight.load("line3", changes))
    assert result.steps / result.summary["steps_per_second"] >= 29 * 0.05 - 0.05
    assert result.summary["latency_seconds"]["median"] > 0
    assert np.isfinite(result.estimates).all()
    np.testing.assert_array_equal(result.truth, hopsight.simulate(hopsight.load("line3", changes)).truth)


def test_a_node_killed_from_outside_is_restarted_a_bounded_number_of_times(tmp_path):
    with Started("run", "line3", *sets(REALTIME | {"run.restarts": 1}), out=tmp_path / "out") as run:
        run.wait_for_step(20)
        os.kill(first := run.pid("a2"), signal.SIGKILL)
        run.until(lambda: run.pid("a2") != first)
        recovered = hopsight.open_run(run.out).steps + 100
        run.until(lambda: np.isfinite(hopsight.open_run(run.out).estimates[1, recovered:]).any())
        os.kill(run.pid("a2"), signal.SIGKILL)
        run.wait_for_text("it stays down")
        result = stop_after(run, 20)
    assert np.isfinite(result.estimates[[0, 2]]).all()
    assert np.isnan(result.estimates[1, -10:]).all()
    assert result.summary["agents"]["a2"]["restarts"] == 1 and result.summary["agents"]["a1"]["lost"] > 10
    clean = hopsight.simulate(hopsight.load("line3", REALTIME | {"run.steps": recovered}))
    assert (
        np.median(np.abs(result.estimates[1, recovered - 40 : recovered] - clean.estimates[1, -40:])) < 1e-3
    )


@pytest.mark.parametrize("victim", ["a2", "plant"])
def test_a_process_that_is_frozen_and_continued_catches_up(tmp_path, victim):
    with Started("run", "line3", *sets(REALTIME), out=tmp_path / "out") as run:
        run.wait_for_step(20)
        os.kill(run.pid(victim), signal.SIGSTOP)
        run.wait_for_step(hopsight.open_run(run.out).steps + 40)
        os.kill(run.pid(victim), signal.SIGCONT)
        result = stop_after(run, 120)
    assert np.isfinite(result.estimates).all() and np.isfinite(result.truth).all()
    assert result.summary["missed_deadlines"] >= 30
    assert victim == "plant" or result.summary["agents"]["a1"]["late"] >= 30
    assert_back_to_normal(result)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_scripted_faults_in_real_time():
    faults = [{"agent": "a2", "crash": 10, "restart": 60}, {"agent": "a3", "sensor_off": [20, 30]}]
    result = hopsight.run(hopsight.load("line3", REALTIME | {"faults": faults, "run.steps": 170}))
    assert np.isfinite(result.estimates[1, :10]).all() and np.isnan(result.estimates[1, 10:60]).all()
    assert np.isfinite(result.estimates[[0, 2]]).all() and np.isnan(result.readings["a3"][20:30]).all()
    assert_back_to_normal(result)


def test_a_slow_disk_holds_no_node_up(monkeypatch):
    """The disk takes nothing at all until every node has logged its last step."""
    append, scenario = RunFolder._append, hopsight.load("line3", REALTIME | {"run.steps": 60})
    drain, draining = RunFolder.drain, []

    def stuck(folder, path, data, unknown):
        deadline = time.monotonic() + 30
        while path.suffix == ".f64" and not draining and time.monotonic() < deadline:
            time.sleep(0.01)
        assert draining or path.suffix != ".f64"
        append(folder, path, data, unknown)

    monkeypatch.setattr(RunFolder, "_append", stuck)
    monkeypatch.setattr(RunFolder, "drain", lambda folder: (draining.append(True), drain(folder)))
    result = hopsight.run(scenario)
    assert result.status == "completed" and np.isfinite(result.estimates).all()
