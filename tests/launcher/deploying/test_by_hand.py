"""Updated deployments whose real processes are started by hand."""

import shutil
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from cluster import Started, command, free_ports, sets
from releases import command_of, release
from watched import LocalLoop

import hopsight

pytestmark = pytest.mark.system


def run_by_hand():
    """The run, and each process's log."""
    with ExitStack() as stack:
        started = {}
        for file in Path("site/local").glob("*.yaml"):
            role = file.stem if file.stem in ("plant", "collect") else "node"
            started[file.stem] = stack.enter_context(
                Started(role, file, out="out" if role == "collect" else None)
            )
        assert {process.finish() for process in started.values()} == {0}
        return hopsight.open_run("out"), {name: process.output for name, process in started.items()}


def test_an_updated_deployment_of_the_first_release_gives_the_numbers_of_simulate():
    changes = {"hosts.local.ports": free_ports(6), "run.steps": 50}
    assert command_of(release(1), "deploy", "line3", *sets(changes), "--out", "site").returncode == 0
    changes |= {"agents.a4": {"measures": ["x2"], "R": 0.1}, "network.topology": "line"}
    assert command("deploy", "line3", *sets(changes), "--out", "site", "--update").returncode == 0
    expected = hopsight.simulate(hopsight.load("line3", changes))
    np.testing.assert_allclose(run_by_hand()[0].estimates, expected.estimates, rtol=1e-9, atol=1e-9)


def test_a_node_whose_config_was_not_replaced_says_so_in_set_up():
    changes = {"hosts.local.ports": free_ports(5), "run.steps": 20}
    command("deploy", "line3", *sets(changes), "--out", "site")
    shutil.copy("site/local/a3.yaml", "forgotten")
    command("deploy", "line3", *sets(changes | {"plant.Q": 1}), "--out", "site", "--update")
    shutil.copy("forgotten", "site/local/a3.yaml")
    run, logs = run_by_hand()
    assert "its model differs from that of a2, in Q" in logs["a3"] and "model" not in logs["a1"]
    assert any("differs from that of a3" in warning for warning in run.summary["warnings"])


def test_a_node_with_another_r_says_that_its_neighbour_of_the_last_release_keeps_the_old_one(tmp_path):
    with LocalLoop(tmp_path, prefix=["env", f"PYTHONPATH={release(2)}"]) as loop:
        loop.start_all()
        loop.processes["a3"].wait_for_text("rejoined")
        assert command(
            "deploy", loop.scenario, "--set", "agents.a3.R=1", "--out", loop.site, "--update"
        ).stdout
        loop.kill("a3")
        loop.prefix = ()
        loop.start("a3")
        loop.processes["a3"].wait_for_text("what a2 holds, which runs an earlier release")
        assert "rejected" not in loop.processes["a2"].output
