"""`run` through a real Slurm, whose nodes are the lab's hosts."""

import os
import socket
import sys
from pathlib import Path

import pytest
from cluster import Started, assert_same_numbers, sets, until
from lab import need

import hopsight

pytestmark = pytest.mark.system


@pytest.fixture
def slurm(lab):
    """The environment in which Slurm's commands find it."""
    need("munged", "slurmctld", "slurmd", "srun", "salloc")
    folder = lab.folder
    name = socket.gethostname().partition(".")[0]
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
    return environment


@pytest.mark.parametrize("allocation", [[], ["salloc", "-N3"]], ids=["alone", "inside salloc"])
def test_it_runs_through_srun_with_an_interpreter_in_the_home_over_there(lab, slurm, allocation):
    home = lab.folder / "home"
    home.mkdir()
    (home / "env").symlink_to(Path(sys.executable).parent.parent)
    changes = lab.hosts({host: f"srun -w {host} env HOME={home}" for host in lab.HOSTS})
    changes["hosts.h2.python"] = "~/env/bin/python"
    prefix = [*lab.inside("desk"), *allocation]
    with Started("run", "line3", *sets(changes), out=lab.folder / "out", prefix=prefix, env=slurm) as run:
        assert run.finish() == 0
    assert_same_numbers(hopsight.open_run(run.out), hopsight.simulate("line3"))
    assert "listens on 192.0.2.3" in (run.out / "logs/a3.log").read_text()


def test_two_hosts_share_one_node_of_an_allocation(lab, slurm):
    changes = lab.hosts({"h1": "srun -w h1", "h2": "srun -w h1"})
    changes["hosts"]["h2"]["address"] = lab.address("h1")
    prefix = [*lab.inside("desk"), "salloc", "-N1", "-w", "h1"]
    with Started("run", "line3", *sets(changes), out=lab.folder / "out", prefix=prefix, env=slurm) as run:
        assert run.finish() == 0
