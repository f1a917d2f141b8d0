"""A cluster of real processes in lockstep."""

import json
import os
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest
from cluster import Started, assert_all_end, assert_same_numbers, command, sets
from random_cases import random_scenario

import hopsight

pytestmark = pytest.mark.system

ENDLESS = sets({"run.steps": None, "plant.A": np.diag([0.9, 0.8, 0.7, 0.6]).tolist()})
COUNTED = ("mse", "limit_mse", "sources", "bytes_sent", "lost", "late", "rejected", "restarts")


def assert_run_equals_simulation(scenario):
    real, simulated = hopsight.run(scenario), hopsight.simulate(scenario)
    assert_same_numbers(real, simulated)
    np.testing.assert_array_equal(real.std, simulated.std)
    for name, agent in real.summary["agents"].items():
        assert [agent[key] for key in COUNTED] == [simulated.summary["agents"][name][key] for key in COUNTED]
    files = [
        sorted(path.relative_to(run.folder) for path in run.folder.rglob("*")) for run in (real, simulated)
    ]
    assert set(map(str, files[0])) - {"events.jsonl"} == set(map(str, files[1])) - {"events.jsonl"}
    return real


def test_a_run_prints_its_table_and_leaves_nothing_running(tmp_path):
    with Started("run", "line3", out=tmp_path / "out") as run:
        assert run.finish() == 0
        assert "0.5872" in run.output and "Completed: 500 steps" in run.output
        summary = run.summary
    assert (summary["format"], summary["status"], summary["steps"]) == (1, "completed", 500)
    assert (
        summary["setup_seconds"] > 0 and summary["steps_per_second"] > 0 and summary["missed_deadlines"] == 0
    )
    assert summary["agents"]["a1"]["sources"] == {
        "a2": {"hops": 1, "via": "a2"},
        "a3": {"hops": 2, "via": "a2"},
    }
    assert not any(psutil.pid_exists(agent["pid"]) for agent in summary["agents"].values())
    assert all((tmp_path / f"out/logs/{name}.log").read_text() for name in ("plant", "a1", "a2", "a3"))


@pytest.mark.parametrize("seed", [3, 8])
def test_run_equals_simulate_on_one_way_graphs(seed):
    assert_run_equals_simulation(random_scenario(seed, steps=300)[0]())


@pytest.mark.parametrize("encryption", [True, False])
def test_run_equals_simulate_in_and_out_of_the_steady_state(encryption):
    faults = [{"agent": "a6", "sensor_off": [150, 152]}, {"links": ["a1 <-> a2"], "down": [300, 340]}]
    changes = {"faults": faults, "run.steps": 500, "network.encryption": encryption}
    assert_run_equals_simulation(hopsight.load("ring11", changes))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("method", ["relay-kalman", "subspace-lq", "fusion-optimal"])
def test_run_equals_simulate_under_every_fault_in_a_closed_loop(method):
    faults = [
        {"links": "all", "loss": 0.2, "during": [0, 50]},
        {"links": ["a1 <-> a2"], "down": [60, 90]},
        {"links": ["a2 -> a3"], "delay": 2},
        {"agent": "a3", "sensor_off": [100, 120]},
        {"agent": "a2", "crash": 130, "restart": 150},
        {"agent": "a1", "crash": 140, "restart": 141},
        {"agent": "a1", "crash": 200, "restart": 230},
        {"agent": "a3", "crash": 280},
    ]
    loop = {"plant.B": [0, 0, 0, 1], "plant.input": {"feedback": [0, 0, 0, -0.3], "from": "a1"}}
    changes = {"faults": faults, "run.steps": 300, "observer.method": method, "network.topology": "ring"}
    run = assert_run_equals_simulation(hopsight.load("line3", changes | loop))
    assert [agent["restarts"] for agent in run.summary["agents"].values()] == [2, 1, 0]


def test_a_scripted_crash_is_a_real_kill_and_the_node_recovers(tmp_path):
    changes = {"faults": [{"agent": "a4", "crash": 100, "restart": 200}], "run.steps": 400}
    run = hopsight.run(hopsight.load("ring11", changes))
    log = (run.folder / "logs/a4.log").read_text()
    lives = [line.split("process ")[1].split(",")[0] for line in log.splitlines() if "listens on" in line]
    assert len(set(lives)) == 2 and run.summary["agents"]["a4"]["pid"] == int(lives[1])
    assert "was killed by SIGKILL" in log
    assert np.isfinite(np.delete(run.estimates, 3, axis=0)).all()
    clean = hopsight.simulate(hopsight.load("ring11", {"run.steps": 400}))
    np.testing.assert_allclose(run.estimates[:, 300:], clean.estimates[:, 300:], rtol=1e-6, atol=1e-6)


def test_each_node_is_a_process_that_connects_only_to_its_peers(tmp_path):
    with Started("run", "line3", *ENDLESS, out=tmp_path / "out") as run:
        run.wait_for_step(100)
        pids = {name: run.pid(name) for name in ("a1", "a2", "a3", "plant")} | {"collect": run.process.pid}
        assert len(set(pids.values())) == 5
        sockets = {name: psutil.Process(pid).net_connections() for name, pid in pids.items()}
        listening = {
            name: [c.laddr for c in found if c.status == "LISTEN"] for name, found in sockets.items()
        }
        assert all(len(found) == 1 and found[0].ip == "127.0.0.1" for found in listening.values())
        owners = {found[0]: name for name, found in listening.items()}
        for name, neighbours in {"a1": {"a2"}, "a2": {"a1", "a3"}, "a3": {"a2"}}.items():
            called = {owners[c.raddr] for c in sockets[name] if c.raddr and c.laddr not in owners}
            assert called == neighbours | {"plant", "collect"}


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_reading_two_hops_away_passes_through_the_node_between():
    """Only a3 sees x4. While a2 is dead, a1 hears nothing of it."""
    changes = {"faults": [{"agent": "a2", "crash": 50}], "run.steps": 100}
    x4 = hopsight.run(hopsight.load("line3", changes)).estimates[0, :, 3]
    surprise = np.abs(x4[1:] - 1.015 * x4[:-1])
    assert surprise[2:51].min() > 1e-6 and surprise[51:].max() < 1e-9


def test_ctrl_c_keeps_what_was_collected(tmp_path):
    with Started("run", "line3", *ENDLESS, out=tmp_path / "out", start_new_session=True) as run:
        run.wait_for_step(200)
        os.killpg(run.process.pid, signal.SIGINT)
        assert run.finish(10) == 130
        assert_all_end(run.family())
    kept = hopsight.open_run(tmp_path / "out")
    assert kept.status == "interrupted" and kept.steps >= 200
    same = hopsight.load("line3", [*ENDLESS[1::2], f"run.steps={kept.steps}"])
    assert_same_numbers(kept, hopsight.simulate(same))


@pytest.mark.parametrize("victim", ["a2", "plant"])
def test_a_killed_process_fails_the_run_and_is_named(tmp_path, victim):
    with Started("run", "line3", *ENDLESS, out=tmp_path / "out") as run:
        run.wait_for_step(200)
        os.kill(pid := run.pid(victim), signal.SIGKILL)
        assert run.finish(5) == 1
        assert_all_end(run.family())
        assert f"{victim} (process {pid} on host local) was killed by SIGKILL" in run.output
        assert f"waiting for {victim}" in run.output and "listens on" in run.output
    kept = hopsight.open_run(tmp_path / "out")
    assert kept.status == "failed" and np.isfinite(kept.estimates[:, :100]).all()


def test_a_frozen_node_is_named_with_those_who_wait_for_it(tmp_path):
    with Started("run", "line3", *ENDLESS, "--set", "run.stall_seconds=3", out=tmp_path / "out") as run:
        run.wait_for_step(200)
        os.kill(run.pid("a3"), signal.SIGSTOP)
        assert run.finish(15) == 1
        assert_all_end(run.family())
        assert "a3 does not answer" in run.output
        assert "a2 was waiting for a3" in run.output and "a1 was waiting for a2" in run.output


def test_nothing_outlives_a_killed_launcher(tmp_path):
    with Started("run", "line3", *ENDLESS, out=tmp_path / "out") as run:
        run.wait_for_step(200)
        os.kill(run.pid("a1"), signal.SIGSTOP)
        assert len(run.family()) == 6
        run.process.kill()
        assert_all_end(run.family())
        assert run.summary["status"] == "failed"
    kept = hopsight.open_run(tmp_path / "out")
    assert kept.steps >= 200 and kept.summary["agents"]["a2"]["mse"] > 0


def test_two_runs_at_once_do_not_disturb_each_other(tmp_path):
    with (
        Started("run", "line3", "--set", "run.seed=1", out=tmp_path / "1") as first,
        Started("run", "line3", "--set", "run.seed=2", out=tmp_path / "2") as second,
    ):
        assert (first.finish(), second.finish()) == (0, 0)
    for seed in (1, 2):
        alone = hopsight.simulate(hopsight.load("line3", {"run.seed": seed}))
        assert_same_numbers(hopsight.open_run(tmp_path / str(seed)), alone)


def test_a_plain_script_runs_beside_its_own_node_py(tmp_path):
    for name in ("node", "launcher", "plant_server"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('the wrong module')")
    script = (
        "import numpy as np, hopsight\n"
        "agents = {'a': {'C': [1, 0], 'R': 0.1}, 'b': {'C': [0, 1], 'R': 0.1}}\n"
        "scenario = hopsight.Scenario({'A': 0.9 * np.eye(2), 'Q': 1}, agents, 'line', run={'steps': 50})\n"
        "print(hopsight.run(scenario).estimates.shape)\n"
    )
    (tmp_path / "study.py").write_text(script)
    result = subprocess.run([sys.executable, "study.py"], capture_output=True, text=True, timeout=60)
    assert result.stdout == "(2, 50, 2)\n", result.stderr


def test_a_plant_that_outgrows_float64_stops_with_a_message(tmp_path):
    for name in ("run", "simulate"):
        result = command(name, "line3", "--set", "run.steps=5000", "--out", name)
        assert (
            result.returncode == 1
            and "outgrown float64" in result.stderr
            and "Traceback" not in result.stderr
        )
        assert json.loads((tmp_path / name / "summary.json").read_text())["status"] == "failed"
    assert_same_numbers(hopsight.open_run("run"), hopsight.open_run("simulate"))
