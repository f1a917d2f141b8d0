"""The units that `deploy` writes, under a real systemd."""

import re
import signal
import sys
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from cluster import assert_same_numbers, command, sets, until
from deployed_loop import HOSTS, DeployedLoop, is_steered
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
    """The home folder has a clone, in which there is something of the deployment's name."""
    (systemd.home / "hopsight").mkdir()
    (systemd.home / "hopsight/line3").touch()
    install(lab, systemd, {})
    units = [f"hopsight-line3-{name}" for name in ("collect", "plant", "a1", "a2", "a3")]
    until(lambda: all(systemd.show(unit, "ActiveState") == "inactive" for unit in units))
    assert [systemd.show(unit, "Result") for unit in units] == ["success"] * 5
    assert_same_numbers(newest_run(systemd), hopsight.simulate("line3"))
    systemd.shell(f"systemctl --user start {' '.join(units)}")  # as a boot does
    assert [systemd.show(unit, "ConditionResult") for unit in units] == ["no"] * 5


def test_an_unattended_collector_that_misses_a_requirement_is_not_started_again(lab, systemd):
    (lab.folder / "rig.py").write_text("class Rig:\n    def step(self, u):\n        return [0.0] * 3\n")
    changes = {
        "plant.source": {"type": "python", "object": f"{lab.folder}/rig.py:Rig"},
        "plant.period": 0.05,
        "run": {"clock": "realtime", "steps": 40, "unattended": True},
        "requirements.max_mse": 1e-9,
    }
    install(lab, systemd, changes)
    until(lambda: systemd.show("hopsight-line3-collect", "ActiveState") == "failed")
    shown = [systemd.show("hopsight-line3-collect", key) for key in ("NRestarts", "ExecMainStatus")]
    assert shown == ["0", "3"] and newest_run(systemd).unmet


def test_a_sensor_is_added_to_a_running_loop_by_following_the_printed_steps(lab):
    """The ring a1 – a2 – r – s gains a3, on a new host. a1 steers, and gets another R. s goes on running."""
    after = {f"hosts.{host}.python": sys.executable for host in HOSTS.values()}
    after |= {"agents.r": {"host": "h2"}, "agents.s": {"host": "h1"}, "network.topology": "ring"}
    site = lab.folder / "site"
    with DeployedLoop(lab, after | {"agents.a3": None}) as loop, ExitStack() as stack:
        managers = {host: stack.enter_context(UserSystemd(lab, host)) for host in HOSTS.values()}
        loop.out = managers["h5"].home / "hopsight-sites/loop/runs"
        for host in sorted(managers.keys() - {"h3"}):
            managers[host].install(site / host)
        loop.start_rig()
        loop.seconds_until_steered(0)
        untouched = managers["h1"].show("hopsight-loop-s", "MainPID")
        began = time.monotonic()
        changes = sets(after | {"agents.a1.R": 1.1e-4})
        steps = command("deploy", lab.folder / "loop.yaml", *changes, "--out", site, "--update").stdout
        for host, commands in re.findall(r"^\d+\. On (\w+).*\n((?: {5}.*\n)+)", steps, re.MULTILINE):
            managers[host].shell(re.sub(r".*loginctl.*", "", commands), site / host)

        def all_use_it():
            agents = loop.runs()[-1].summary["agents"]
            return all("a3" in agents[name]["sources"] for name in ("a1", "a2", "r", "s"))

        until(all_use_it, 20)
        until(lambda: command("status", loop.out).returncode == 0, 20)
        assert managers["h1"].show("hopsight-loop-s", "MainPID") == untouched
        steered = [step["time"] for step in loop.rig_steps(began) if is_steered(step)]
        longest = np.diff([began, *steered, time.monotonic()]).max()
        print(f"The rig was not steered for at most {longest:.1f} s")
        assert longest < 5
        planned = hopsight.check(hopsight.load(lab.folder / "loop.yaml", after | {"agents.a1.R": 1.1e-4}))
        run = loop.runs()[-1]
        variances = np.nanquantile(np.sum(run.std[:, -30:] ** 2, axis=2), 0.25, axis=1)
        assert variances == pytest.approx([one["predicted_mse"] for one in planned.agents.values()], rel=0.01)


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
