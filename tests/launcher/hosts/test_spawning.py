"""Starting processes with no fork, as on macOS."""

import os
import signal

import numpy as np
import psutil
import pytest
from cluster import Started, assert_all_end, assert_same_numbers, sets

import hopsight
from launcher.hosts import starting


@pytest.fixture
def spawning(monkeypatch):
    monkeypatch.setenv(starting.START_METHOD, "spawn")


@pytest.mark.parametrize(("platform", "spawns"), [("linux", False), ("darwin", True)])
def test_only_linux_forks(monkeypatch, platform, spawns):
    monkeypatch.delenv(starting.START_METHOD, raising=False)
    monkeypatch.setattr(starting.sys, "platform", platform)
    assert starting.spawns() == spawns


def test_spawned_processes_give_the_numbers_of_simulate(spawning):
    """The configs are larger than a pipe holds, and one node is started twice."""
    scenario = hopsight.Scenario(
        {"A": 0.5 * np.eye(100), "Q": 1},
        {"a": {"measures": "x1", "R": 1}, "b": {"measures": "x2", "R": 1}},
        "line",
        run={"steps": 12},
        faults=[{"agent": "b", "crash": 3, "restart": 6}],
    )
    assert_same_numbers(hopsight.run(scenario), hopsight.simulate(scenario))


def test_the_supervisor_loads_no_numpy_and_its_children_end_when_it_is_killed(spawning, tmp_path):
    endless = {
        "plant.A": (0.5 * np.eye(4)).tolist(),
        "run.steps": None,
        "run.clock": "realtime",
        "plant.period": 0.05,
    }
    with Started("run", "line3", *sets(endless), out=tmp_path / "out") as run:
        node = psutil.Process(run.pid("a1"))
        supervisor = node.parent()
        children = supervisor.children()
        if psutil.LINUX:
            assert any("numpy" in part.path for part in node.memory_maps())
            assert not any("numpy" in part.path for part in supervisor.memory_maps())
        os.kill(supervisor.pid, signal.SIGKILL)
        assert len(children) == 4
        assert_all_end(children, 10)
        assert run.finish(30) == 1
