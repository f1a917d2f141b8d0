"""A real `systemd --user` on a host of the lab, with a home, a /run and a control group of its own."""

import contextlib
import os
import re
import subprocess
from pathlib import Path

import psutil
from cluster import until
from lab import do

_START = """
mount -t cgroup2 none /sys/fs/cgroup
mount -t tmpfs none /run
mkdir -p /run/systemd/system "$XDG_RUNTIME_DIR"
exec systemd --user
"""


def unified_cgroups():
    """Where version 2 of the control groups is mounted and can be written, if anywhere."""
    mounts = [Path(mount.mountpoint) for mount in psutil.disk_partitions(True) if mount.fstype == "cgroup2"]
    return next((mount for mount in mounts if os.access(mount, os.W_OK)), None)


class UserSystemd:
    """As a context manager, it ends the manager and all its services."""

    def __init__(self, lab, host):
        self.home = lab.folder / f"home-{host}"
        self.home.mkdir()
        self._environment = {
            "HOME": str(self.home),
            "XDG_RUNTIME_DIR": "/run/user/0",
            "PATH": os.environ["PATH"],
            # They choose the kernels of BLAS, and so the last digits.
            **{name: value for name, value in os.environ.items() if name.startswith("OPENBLAS_")},
        }
        self._group = unified_cgroups() / f"hopsight-{os.getpid()}-{host}"
        self._group.mkdir()
        join_group = ["sh", "-c", 'echo $$ > "$0/cgroup.procs" && exec "$@"', self._group]
        isolate = [*lab.inside(host), "unshare", "--cgroup", "--mount"]
        self._manager = subprocess.Popen([*join_group, *isolate, "sh", "-ec", _START], env=self._environment)

    def __enter__(self):
        try:
            until(Path(f"/proc/{self._manager.pid}/root/run/user/0/systemd/private").exists, 20, "systemd")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception):
        until(self._kill_all, 10, "the end of systemd")
        self._manager.wait(10)
        for folder, _, _ in os.walk(self._group, topdown=False):
            os.rmdir(folder)

    def shell(self, script, folder="/"):
        enter = ["nsenter", "--target", self._manager.pid, "--mount", "--net"]
        return do(*enter, "sh", "-ec", f'cd "$0"\n{script}', folder, env=self._environment)

    def install(self, folder):
        """Follows the folder's README.txt. There is no login manager here, and so no lingering."""
        text = (folder / "README.txt").read_text()
        self.shell("\n".join(re.findall(r"^  ((?:mkdir|cp|systemctl) .*)", text, re.MULTILINE)), folder)

    def show(self, unit, name):
        return self.shell(f"systemctl --user show --value --property {name} {unit}").strip()

    def _kill_all(self):
        pids = [int(pid) for file in self._group.rglob("cgroup.procs") for pid in file.read_text().split()]
        for pid in pids:
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, 9)
        return "populated 0" in (self._group / "cgroup.events").read_text()
