"""`run` across hosts: through ssh, and when the network between them fails."""

import os
import pwd
import shutil
import signal
import socket
import sys
import time

import numpy as np
import pytest
from cluster import Started, assert_all_end, assert_same_numbers, command, free_ports, sets, until
from lab import do, need

import hopsight

pytestmark = pytest.mark.system

STABLE = {"plant.A": np.diag([0.9, 0.8, 0.7, 0.6]).tolist(), "run.steps": None}
REALTIME = STABLE | {"run.clock": "realtime", "plant.period": 0.02, "network.topology": "ring"}


def at_desk(lab, changes, **options):
    return Started(
        "run", "line3", *sets(changes), out=lab.folder / "out", prefix=lab.inside("desk"), **options
    )


def has_estimates(run, agent, step):
    """Whether the agent has stored any from that step on."""
    stored = hopsight.open_run(run.out)
    return np.isfinite(stored.estimates[list(stored.agents).index(agent), step:]).any()


def test_three_hosts_through_ssh_give_the_numbers_of_simulate(lab):
    need("ssh", "sshd")
    hosts = lab.hosts(lab.start_ssh()) | {"plant.host": "h1", "hosts.h1.ports": [5001, 5002]}
    with at_desk(lab, hosts) as run:
        assert run.finish() == 0
    result = hopsight.open_run(run.out)
    assert_same_numbers(result, hopsight.simulate("line3"))
    assert [agent["host"] for agent in result.summary["agents"].values()] == ["h1", "h2", "h3"]
    assert "listens on 192.0.2.1:5002" in (run.out / "logs/a1.log").read_text()
    assert (lab.folder / "h1-sshd.log").read_text().count("Accepted publickey") == 1
    until(lambda: not lab.leftovers(), 5)


def test_remote_processes_end_with_the_launcher(lab):
    need("ssh", "sshd")
    with at_desk(lab, lab.hosts(lab.start_ssh()) | STABLE) as run:
        run.wait_for_step(100)
        assert run.pid("a2") in [process.pid for process in lab.processes("h2")]
        run.process.kill()
        until(lambda: not lab.leftovers(), 5)


def test_remote_processes_end_when_the_connection_drops(lab):
    need("ssh", "sshd", "nft")
    with at_desk(lab, lab.hosts(lab.start_ssh()) | STABLE) as run:
        run.wait_for_step(100)
        remote = [process for process in lab.processes("h3") if "hopsight" in process.cmdline()]
        lab.cut("h3", "desk")
        assert_all_end(remote, 50)
        assert len(remote) == 2 and run.finish(20) == 1
        assert "the connection to host h3 has been silent" in run.output


@pytest.mark.parametrize("clock", [STABLE, REALTIME], ids=["lockstep", "realtime"])
def test_a_blip_of_15_seconds_loses_no_host(lab, clock):
    need("ssh", "sshd")
    with at_desk(lab, lab.hosts(lab.start_ssh()) | clock) as run:
        run.wait_for_step(20)
        node = run.pid("a2")
        lab.ip("desk", "link set h2 down")
        time.sleep(15)
        lab.ip("desk", "link set h2 up")
        after = hopsight.open_run(run.out).steps
        run.until(lambda: has_estimates(run, "a2", after + 100))
        run.process.send_signal(signal.SIGINT)
        assert run.finish() == 130
        assert run.pid("a2") == node and "was lost" not in run.output


def test_a_host_whose_connection_ends_is_reached_again_in_real_time(lab):
    need("ssh", "sshd")
    with at_desk(lab, lab.hosts(lab.start_ssh()) | REALTIME) as run:
        run.wait_for_step(20)
        next(process for process in run.family() if "root@192.0.2.2" in process.cmdline()).kill()
        run.wait_for_text("host h2 is reached again")
        after = hopsight.open_run(run.out).steps
        run.until(lambda: has_estimates(run, "a2", after + 20))
        run.process.send_signal(signal.SIGINT)
        assert run.finish() == 130
        assert run.summary["agents"]["a2"]["restarts"] == 1 and "was lost" not in run.output
    until(lambda: not lab.leftovers(), 5)


def test_a_host_that_is_lost_for_good_is_named_in_the_last_line(lab):
    need("ssh", "sshd")
    with at_desk(lab, lab.hosts(lab.start_ssh()) | REALTIME | {"run.steps": 400}) as run:
        run.wait_for_step(1)
        lab.ip("desk", "link set h2 down")
        assert run.finish() == 0
        assert "Host h2 was lost, with a2" in " ".join(run.output.splitlines()[-2:])
        assert list(run.summary["lost_hosts"]) == ["h2"]


def test_many_hosts_behind_one_busy_sshd_with_a_banner_all_start(lab):
    """Its MaxStartups lets two logins be under way, and its banner looks like the start of a message."""
    need("ssh", "sshd")
    via = lab.start_ssh()["h1"].replace("ssh ", "ssh -p 2222 ", 1)
    banner = 'ForceCommand printf "This is for hopsight: enjoy"; eval "$SSH_ORIGINAL_COMMAND"'
    options = ["-f", lab.folder / "sshd_config", "-p", 2222, "-o", "MaxStartups 2", "-o", banner]
    lab.daemon("h1", 2222, shutil.which("sshd"), "-D", "-e", *options)
    python = os.path.join("~", os.path.relpath(sys.executable, pwd.getpwuid(0).pw_dir))
    names = [f"a{number}" for number in range(6)]
    changes = {
        "hosts": {name: {"address": lab.address("h1"), "via": via, "python": python} for name in names},
        "agents": {name: {"C": np.eye(4).tolist(), "R": 1, "host": name} for name in names},
        "network.topology": "ring",
        "run.steps": 20,
    }
    with at_desk(lab, changes) as run:
        assert run.finish() == 0
    assert "past MaxStartups" in (lab.folder / "h1-sshd.log").read_text(errors="replace")


@pytest.mark.parametrize("others", [("h1", "h3"), ("h1", "h3", "desk")])
def test_a_partition_is_survived_in_real_time(lab, others):
    need("nft")
    with at_desk(lab, lab.hosts() | REALTIME) as run:
        run.wait_for_step(20)
        lab.cut("h2", *others)
        run.wait_for_step(hopsight.open_run(run.out).steps + 120)
        lab.heal("h2")
        run.until(lambda: sum("from a2 is back" in e["text"] for e in hopsight.open_run(run.out).events) >= 2)
        run.until(lambda: np.isfinite(hopsight.open_run(run.out).estimates[1, -10]).all())
        run.wait_for_step(hopsight.open_run(run.out).steps + 120)
        run.process.send_signal(signal.SIGINT)
        assert run.finish() == 130
        assert "cut off from a2: can no longer see x3" in run.output
    result = hopsight.open_run(run.out)
    clean = hopsight.simulate(hopsight.load("line3", REALTIME | {"run.steps": result.steps}))
    assert np.isfinite(result.estimates).all()
    assert np.median(np.abs(result.estimates - clean.estimates)[:, -40:].max(axis=(0, 2))) < 1e-3


def test_an_unreachable_host_is_named_with_the_command(lab):
    need("ssh")
    hosts = lab.hosts() | {"hosts.h2.via": "ssh -F /dev/null root@192.0.2.2"}
    with at_desk(lab, hosts) as run:
        assert run.finish(30) == 2
        assert "host h2" in run.output and "Connection refused" in run.output
        assert "Tried: ssh -F /dev/null root@192.0.2.2" in run.output
    assert not lab.leftovers() and not run.out.exists()


def test_a_host_on_another_machine_needs_an_address(lab):
    with at_desk(lab, lab.hosts() | {"hosts.h2.address": None}) as run:
        assert run.finish(30) == 2
        assert "host h2: it shares no loopback" in run.output


def test_links_that_leave_the_machine_in_the_clear_get_a_warning(lab):
    with at_desk(lab, lab.hosts() | {"network.encryption": False}) as run:
        assert run.finish() == 0
        assert "network.encryption is off" in run.output
    assert "encryption" not in command("run", "line3", "--set", "network.encryption=false").stderr


def test_a_host_that_never_answers_is_given_up(tmp_path):
    mute = [sys.executable, "-c", "import time; time.sleep(100)"]
    changes = {"hosts.pi.via": mute, "agents.a1.host": "pi", "run.stall_seconds": 3}
    with Started("run", "line3", *sets(changes)) as run:
        run.until(lambda: len(run.family()) == 3)
        assert run.finish(30) == 2
        assert "host pi: it did not answer" in run.output
        assert_all_end(run.family())


def test_a_missing_install_is_named(tmp_path):
    do(sys.executable, "-m", "venv", "--without-pip", "bare")
    changes = {
        "hosts.pi": {"via": "env", "python": str(tmp_path / "bare/bin/python")},
        "agents.a1.host": "pi",
    }
    result = command("run", "line3", *sets(changes), timeout=30)
    assert result.returncode == 2 and "Traceback" not in result.stderr
    assert all(words in result.stderr for words in ("host pi", "No module named hopsight", "hosts.pi.python"))


def test_a_taken_port_is_named():
    with socket.create_server(("127.0.0.1", 0)) as holder:
        port = holder.getsockname()[1]
        changes = {"hosts.pi": {"via": "env", "ports": [port, port]}, "agents.a1.host": "pi"}
        result = command("run", "line3", *sets(changes), timeout=30)
    assert result.returncode == 2 and "host pi" in result.stderr and f"port {port} is in use" in result.stderr


def test_a_range_with_too_few_ports_is_called_too_small():
    first, last = free_ports(3)
    result = command("run", "line3", *sets({"hosts.local.ports": [first, last]}), timeout=30)
    assert result.returncode == 2 and "is too small: 5 processes" in result.stderr
    assert f"[{first}, {first + 4}]" in result.stderr and "in use" not in result.stderr


def test_a_via_that_starts_two_supervisors_is_refused(tmp_path):
    twice = tmp_path / "twice"
    twice.write_text('#!/bin/sh\nexec 3<&0\n"$@" </dev/null\nexec "$@" <&3\n')
    twice.chmod(0o755)
    changes = {"hosts.pi.via": "~/twice", "agents.a1.host": "pi"}
    result = command("run", "line3", *sets(changes), timeout=30, env=os.environ | {"HOME": str(tmp_path)})
    assert result.returncode == 2 and "more than once" in result.stderr
