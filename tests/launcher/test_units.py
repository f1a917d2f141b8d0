"""What `deploy` puts into the units, and what it and `run` say of run.unattended."""

import configparser
import os

import pytest
from cluster import command, sets

RIG = {
    "plant.source": {"type": "udp", "listen": "127.0.0.1:0"},
    "plant.period": 0.05,
    "run.clock": "realtime",
    "run.steps": None,
}


def deploy(tmp_path, changes):
    """The messages, and the unit of each process."""
    home = os.environ | {"HOME": str(tmp_path)}
    result = command("deploy", "line3", *sets(changes), "--out=~/site", env=home)
    assert result.returncode == 0, result.stderr
    units = {}
    for name in ("a1", "plant", "collect"):
        units[name] = configparser.ConfigParser(interpolation=None)
        units[name].read_string(next(tmp_path.glob(f"site/*/hopsight-line3-{name}.service")).read_text())
    return result.stderr, units


@pytest.mark.parametrize(
    ("changes", "restarts", "suggested"),
    [
        ({}, ["on-failure", "no", "no"], False),
        (RIG, ["on-failure", "no", "on-abnormal"], True),
        (RIG | {"run.unattended": True}, ["always"] * 3, False),
        (RIG | {"run.unattended": True, "run.steps": 100}, ["on-failure"] * 3, False),
    ],
)
def test_units_restart_what_can_come_back(tmp_path, changes, restarts, suggested):
    messages, units = deploy(tmp_path, changes)
    assert [unit["Service"]["Restart"] for unit in units.values()] == restarts
    assert {unit["Unit"]["After"] for unit in units.values()} == {"network-online.target"}
    assert ("run.unattended: true" in messages) == suggested


def test_run_says_that_it_ignores_unattended():
    changes = RIG | {"run.unattended": True, "run.wait_seconds": 0.5}
    result = command("run", "line3", *sets(changes), timeout=60)
    assert result.returncode == 1 and "run.unattended has no effect under `run`" in result.stderr
