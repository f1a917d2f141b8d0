"""`run` across hosts: through ssh, through Slurm, and when the network between them fails."""

import os
import signal
import socket
import sys

import numpy as np
import pytest
from cluster import Started, assert_all_end, assert_same_numbers, command, sets, until
from lab import do, need

import hopsight

STABLE = {"plant.A": np.diag([0.9, 0.8, 0.7, 0.6]).tolist(), "run.steps": None}
REALTIME = STABLE | {"run.clock": "realtime", "plant.period": 0.02, "network.topology": "ring"}


def at_desk(lab, changes, **options):
    return Started(
        "run", "line3", *sets(changes), out=lab.folder / "out", prefix=lab.inside("desk"), **options
    )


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
        assert_all_end(remote, 15)
        assert len(remote) == 2 and run.finish(20) == 1
        assert "the connection to host h3 has been silent" in run.output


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


def test_it_runs_through_srun(lab):
    need("munged", "slurmctld", "slurmd", "srun")
    folder, name = lab.folder, socket.gethostname().partition(".")[0]
    (folder / "munge.key").write_bytes(os.urandom(128))
    (folder / "slurm.conf").write_text(
        f"ClusterName=lab\nSlurmctldHost={name}({lab.address('desk')})\nSlurmUser=root\n"
        f"AuthInfo=socket={folder}/munge\nStateSaveLocation={folder}\nSlurmdSpoolDir={folder}/spool-%n\n"
        f"SlurmctldPidFile={folder}/controller.pid\nSlurmdPidFile={folder}/%n.pid\n"
        "ProctrackType=proctrack/linuxproc\nTaskPlugin=task/none\nMpiDefault=none\nReturnToService=2\n"
        "SlurmdParameters=config_overrides\nPartitionName=all Nodes=ALL Default=YES State=UP\n"
        + "".join(f"NodeName={h} NodeHostname={h} NodeAddr={lab.address(h)} CPUs=1\n" for h in lab.HOSTS)
    )
    # A namespace has no cgroups mounted. None are used, but slurmd looks for them unless told the kind.
    (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
    environment = os.environ | {"SLURM_CONF": str(folder / "slurm.conf")}
    files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
    lab.daemon("desk", None, "munged", "--foreground", "--force", f"--socket={folder}/munge", *files)
    until((folder / "munge").exists)
    lab.daemon("desk", 6817, "slurmctld", "-D", "-i", env=environment)
    for host in lab.HOSTS:
        (folder / f"spool-{host}").mkdir()
        lab.daemon(host, 6818, "slurmd", "-D", "-N", host, env=environment)
    with at_desk(lab, lab.hosts({host: f"srun -w {host}" for host in lab.HOSTS}), env=environment) as run:
        assert run.finish() == 0
    assert_same_numbers(hopsight.open_run(run.out), hopsight.simulate("line3"))
    assert "listens on 192.0.2.3" in (run.out / "logs/a3.log").read_text()
