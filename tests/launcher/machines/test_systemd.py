"""The units that `deploy` writes, under a real systemd."""

import signal
import sys
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from cluster import assert_same_numbers, command, sets, until
from deployed_loop import HOSTS, DeployedLoop
from lab import need
from user_systemd import UserSystemd, unified_cgroups

import hopsight

pytestmark = pytest.mark.system


@pytest.fixture(autouse=True)
def _systemd_can_run():
    need("systemd", "systemctl", "unshare", "nsenter")
    if unified_cgroups() is None:
        pytest.skip("systemd needs control groups of version 2 that can be written")


@pytest.fixture
def systemd(lab):
    with UserSystemd(lab, "h1") as manager:
        yield manager


def install(lab, systemd, changes, scenario="line3"):
    """All of the cluster goes on h1, with an interpreter in its home."""
    (systemd.home / "env").symlink_to(Path(sys.executable).parent.parent)
    host = {"address": lab.address("h1"), "python": "~/env/bin/python"}
    places = {f"{section}.host": "h1" for section in ("plant", "agents.a1", "agents.a2", "agents.a3")}
    changes = {"hosts.h1": host} | places | changes
    result = command("deploy", scenario, *sets(changes), "--out", lab.folder / "site")
    assert result.returncode == 0, result.stderr
    systemd.install(lab.folder / "site/h1")


def has_restarted(systemd, unit, times):
    return systemd.show(unit, "NRestarts") == str(times)


def newest_run(systemd):
    summaries = sorted(systemd.home.glob("hopsight-sites/*/runs/*/summary.json"))
    return hopsight.open_run(summaries[-1].parent) if summaries else None


def test_a_run_with_an_end_gives_the_numbers_of_simulate_and_is_not_started_again(lab, systemd):
    install(lab, systemd, {})
    units = [f"hopsight-line3-{name}" for name in ("collect", "plant", "a1", "a2", "a3")]
    until(lambda: all(systemd.show(unit, "ActiveState") == "inactive" for unit in units))
    assert [systemd.show(unit, "Result") for unit in units] == ["success"] * 5
    assert_same_numbers(newest_run(systemd), hopsight.simulate("line3"))


def test_a_node_and_the_collector_are_started_again_in_real_time(lab, systemd):
    changes = {
        "run.clock": "realtime",
        "plant.period": 0.05,
        "run.steps": None,
        "plant.A": (0.9 * np.eye(4)).tolist(),
    }
    install(lab, systemd, changes)
    first = until(lambda: (run := newest_run(systemd)) and run.steps > 10 and run)
    for name in ("a2", "collect"):
        systemd.shell(f"systemctl --user kill --signal {signal.SIGKILL.name} hopsight-line3-{name}")

    def healed():
        run = newest_run(systemd)
        return run.folder != first.folder and run.steps > 20 and np.isfinite(run.estimates[:, -20]).all()

    until(healed)
    restarts = {
        name: systemd.show(f"hopsight-line3-{name}", "NRestarts") for name in ("a2", "collect", "plant")
    }
    assert restarts == {"a2": "1", "collect": "1", "plant": "0"}


def test_an_unattended_loop_boots_before_its_network_and_outlives_every_process(lab):
    interpreters = {f"hosts.{host}.python": sys.executable for host in HOSTS.values()}
    with DeployedLoop(lab, interpreters) as loop, ExitStack() as stack:
        managers = {name: stack.enter_context(UserSystemd(lab, host)) for name, host in HOSTS.items()}
        loop.out = managers["collect"].home / "hopsight-sites/loop/runs"
        address = f"{lab.address('h4')}/24 dev eth0"
        lab.ip("h4", f"addr del {address}")
        for name, manager in managers.items():
            manager.install(lab.folder / "site" / HOSTS[name])
        time.sleep(3)
        lab.ip("h4", f"addr add {address}")
        loop.start_rig()
        loop.await_rows()
        for count, how in enumerate((signal.SIGKILL, signal.SIGTERM), 1):
            for name, manager in managers.items():
                manager.shell(f"systemctl --user kill --signal {how.name} hopsight-loop-{name}")
            for name, manager in managers.items():
                until(partial(has_restarted, manager, f"hopsight-loop-{name}", count))
            loop.seconds_until_steered(time.monotonic())
            loop.await_rows()
        assert [loop.assert_rows_are_true(run) for run in loop.runs()] == [0, 0, 0]
