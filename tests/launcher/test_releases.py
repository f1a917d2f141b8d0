"""Hosts and launchers of the earlier releases work with this one, or are refused before the start."""

import json
from pathlib import Path

import numpy as np
import pytest
from cluster import command, sets
from releases import RELEASES, command_of, copy_of_today, release

import hopsight

pytestmark = [pytest.mark.system, pytest.mark.filterwarnings("ignore")]

QUIET = {"run.steps": 150, "faults": [{"agent": "a2", "sensor_off": [50]}, {"links": "all", "loss": 0.1}]}


def on(tree, *processes):
    host = {"hosts.far": {"via": "env", "address": "127.0.0.1", "python": str(tree / "python")}}
    return host | {"plant.host" if name == "plant" else f"agents.{name}.host": "far" for name in processes}


def assert_as_simulated(folder):
    run = hopsight.open_run(folder)
    expected = hopsight.simulate(hopsight.load("line3", QUIET))
    np.testing.assert_allclose(run.estimates, expected.estimates, rtol=1e-9, atol=1e-9)
    assert run.summary["collector"]["rejected"] == 0
    assert not any(agent["rejected"] for agent in run.summary["agents"].values())
    return run


@pytest.mark.parametrize("processes", [("a2",), ("plant", "a1")])
@pytest.mark.parametrize("number", RELEASES)
def test_a_host_of_an_earlier_release_takes_part(number, processes):
    result = command("run", "line3", *sets(QUIET | on(release(number), *processes)), "--out", "out")
    assert result.returncode == 0, result.stderr
    run = assert_as_simulated("out")
    if number > 1 or "a2" not in processes:  # the first release did not watch its own sensor
        assert run.summary["agents"]["a2"]["health"] == "silent"


@pytest.mark.parametrize("processes", [("a2",), ("plant", "a2")])
@pytest.mark.parametrize("number", RELEASES)
def test_a_launcher_of_an_earlier_release_hears_our_notices(number, processes):
    changes = QUIET | on(copy_of_today(), *processes)
    result = command_of(release(number), "run", "line3", *sets(changes), "--out", "out")
    assert result.returncode == 0, result.stderr
    assert_as_simulated("out")
    events = map(json.loads, Path("out/events.jsonl").read_text().splitlines())
    assert any(event["process"] == "a2" and event["level"] == "warning" for event in events)


@pytest.mark.parametrize(
    "changes",
    [
        {"observer.estimate": "filtered"},
        {"observer.gate": 3},
        {"observer.method": "icf"},
        {"agents.a1.every": 2},
    ],
    ids=str,
)
def test_a_host_that_is_too_old_is_refused_with_both_versions(changes):
    result = command("run", "line3", *sets(changes | on(release(1), "a2")), "--out", "out")
    assert result.returncode == 2 and not Path("out").exists()
    said = " ".join(result.stderr.split())
    assert "host far has hopsight 0.1.0, which is too old" in said and hopsight.__version__ in said


def test_a_rig_imports_the_users_own_node_and_launcher():
    for name in ("node", "launcher", "plant_server"):
        Path(f"{name}.py").write_text("LEVEL = 1.0")
    Path("rig.py").write_text(
        "import launcher, node, plant_server\n"
        "class Rig:\n"
        "    def step(self, u):\n"
        "        return [node.LEVEL + launcher.LEVEL + plant_server.LEVEL]\n"
    )
    plant = {"A": 1, "Q": 1, "source": {"type": "python", "object": "rig.py:Rig"}}
    scenario = {"plant": plant, "agents": {"a": {"C": 1, "R": 1}}, "run": {"steps": 5}}
    Path("s.yaml").write_text(json.dumps(scenario))
    for job in ("run", "simulate"):
        result = command(job, "s.yaml", "--out", job)
        assert result.returncode == 0, result.stderr
        assert (hopsight.open_run(job).readings["a"] == 3).all()


@pytest.mark.parametrize(
    "faults", [[], [*QUIET["faults"], {"links": ["a3 -> a2"], "delay": 2}]], ids=["none", "some"]
)
def test_old_and_new_nodes_relay_to_each_other_within_a_step(faults):
    changes = {
        "run.steps": 150,
        "faults": faults,
        "network.hops_per_step": "all",
        "observer.resend": bool(faults),
    }
    tree = release(2)
    assert command("run", "line3", *sets(changes | on(tree, "a3")), "--out", "mixed").returncode == 0
    assert command_of(tree, "simulate", "line3", *sets(changes), "--out", "old").returncode == 0
    mixed, old = hopsight.open_run("mixed"), hopsight.open_run("old")
    np.testing.assert_allclose(mixed.estimates, old.estimates, rtol=1e-9, atol=1e-9)
    assert not any(agent["rejected"] for agent in mixed.summary["agents"].values())
