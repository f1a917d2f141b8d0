"""Several machines on this one: network namespaces on a switch, with no way out."""

import contextlib
import os
import shutil
import subprocess
import sys

import psutil
import pytest
from cluster import until


def need(*programs, root=True):
    missing = [program for program in programs if not shutil.which(program)]
    reason = (
        "it needs root, for network namespaces" if root and os.geteuid() else f"it needs {', '.join(missing)}"
    )
    if missing or (root and os.geteuid()):
        (pytest.fail if os.environ.get("HOPSIGHT_TEST_EVERYTHING") else pytest.skip)(reason)


def do(*words, **options):
    result = subprocess.run(
        list(map(str, words)), capture_output=True, text=True, timeout=30, check=False, **options
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


class Lab:
    """`desk` is the launcher's machine, and holds the switch. The others are h1, h2 and so on."""

    HOSTS = ("h1", "h2", "h3")

    def __init__(self, folder):
        self.folder = folder
        self._made = []
        self._daemons = []

    def build(self):
        self._make("desk")
        self.ip("desk", "link add switch type bridge")
        self.ip("desk", f"addr add {self.address('desk')}/24 dev switch")
        self.ip("desk", "link set switch up")
        for host in self.HOSTS:
            self.boot(host)

    def boot(self, host, network=True):
        """Makes a host, or brings back one that lost power. With no `network`, call `bring_up` later."""
        self._make(host)
        card = f"eth0 address 02:00:00:00:00:0{host[1]} netns {self._namespace(host)}"
        self.ip("desk", f"link add {host} type veth peer name {card}")
        self.ip("desk", f"link set {host} master switch up")
        if network:
            self.bring_up(host)

    def bring_up(self, host):
        self.ip(host, f"addr add {self.address(host)}/24 dev eth0")
        self.ip(host, "link set eth0 up")

    def unplug(self, host):
        self.ip("desk", f"link set {host} down")

    def plug(self, host):
        self.ip("desk", f"link set {host} up")

    def power_off(self, host):
        """The link goes first, so that no peer hears a connection close. The host's TCP state goes too."""
        self.ip("desk", f"link delete {host}")
        self._kill(host)
        do("ip", "netns", "delete", self._namespace(host))
        self._made.remove(host)

    def close(self):
        self._kill(*self._made)
        for daemon in self._daemons:
            daemon.wait(10)
        for host in self._made:
            do("ip", "netns", "delete", self._namespace(host))

    def address(self, host):
        return f"192.0.2.{100 if host == 'desk' else host[1]}"

    def inside(self, host):
        return ["ip", "netns", "exec", self._namespace(host)]

    def ip(self, host, words):
        do("ip", "-n", self._namespace(host), *words.split())

    def processes(self, *hosts):
        """Only what the test started can be in its namespaces."""
        found = []
        for host in set(hosts) & set(self._made):
            pids = set(map(int, do("ip", "netns", "pids", self._namespace(host)).split()))
            found += [process for process in psutil.process_iter() if process.pid in pids]
        return found

    def leftovers(self):
        daemons = {daemon.pid for daemon in self._daemons}
        return [process for process in self.processes(*self._made) if process.pid not in daemons]

    def daemon(self, host, port, *words, **options):
        log = (self.folder / f"{host}-{os.path.basename(words[0])}.log").open("w")
        with log:
            self._daemons.append(
                subprocess.Popen([*self.inside(host), *map(str, words)], stdout=log, stderr=log, **options)
            )
        if port:
            until(lambda: f":{port} " in do(*self.inside(host), "ss", "-ltn"), 20, f"{words[0]} on {host}")

    def start_ssh(self):
        """Returns the `via` of each host."""
        key, settings = self.folder / "key", self.folder / "sshd_config"
        do("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key)
        # The last digits depend on which BLAS kernels run, so the hosts get our choice of them.
        blas = " ".join(
            f"{name}={value}" for name, value in os.environ.items() if name.startswith("OPENBLAS")
        )
        settings.write_text(
            f"HostKey {key}\nAuthorizedKeysFile {key}.pub\nStrictModes no\nPidFile none\nUsePAM yes\n"
            f"SetEnv {blas}\n"
        )
        os.makedirs("/run/sshd", exist_ok=True)
        for host in self.HOSTS:
            self.daemon(host, 22, shutil.which("sshd"), "-D", "-e", "-f", settings)
        options = f"-F /dev/null -i {key} -o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null"
        return {host: f"ssh {options} root@{self.address(host)}" for host in self.HOSTS}

    def cut(self, host, *others):
        """Drops every packet between the host and those others."""
        addresses = ", ".join(map(self.address, others))
        rules = "".join(
            f"chain {hook} {{ type filter hook {hook} priority 0; ip {field} {{ {addresses} }} drop; }}\n"
            for hook, field in (("input", "saddr"), ("output", "daddr"))
        )
        do(*self.inside(host), "nft", "-f", "-", input=f"table ip partition {{\n{rules}}}\n")

    def heal(self, host):
        do(*self.inside(host), "nft", "delete", "table", "ip", "partition")

    def hosts(self, via=None):
        """The keys that put a1, a2 and a3 on the three hosts."""
        via = via or {host: " ".join(self.inside(host)) for host in self.HOSTS}
        hosts = {
            host: {"address": self.address(host), "via": via[host], "python": sys.executable} for host in via
        }
        return {"hosts": hosts} | {f"agents.a{host[1]}.host": host for host in via}

    def _make(self, host):
        do("ip", "netns", "add", self._namespace(host))
        self._made.append(host)
        self.ip(host, "link set lo up")

    def _kill(self, *hosts):
        for process in self.processes(*hosts):
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()

    def _namespace(self, host):
        return f"hopsight-{os.getpid()}-{host}"
