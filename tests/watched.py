"""A closed loop that is deployed on loopback, the server that watches it, and a browser."""

import json
import re
import shutil
import socket
import subprocess
import sys
import urllib.request
from contextlib import ExitStack, contextmanager

import pytest
import steered_rig
from cluster import Started, command, free_ports, sets
from deployed_loop import NODES, PERIOD, loop_scenario
from lab import need
from prometheus_client.parser import text_string_to_metric_families

# Left to itself, Chromium calls its maker's servers.
_QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@contextmanager
def browser():
    need("chromium", root=False)
    with pytest.importorskip("playwright.sync_api").sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=shutil.which("chromium"), args=_QUIET)


class Watch(Started):
    """`hopsight watch` on a free port."""

    def __init__(self, folder, *arguments, listen="127.0.0.1:0", **options):
        super().__init__("watch", folder, "--listen", listen, *arguments, **options)

    @property
    def url(self):
        return self.until(lambda: re.search(r"http://\S+/", self.output))[0]

    def get(self, path):
        with _DIRECT.open(self.url + path, timeout=20) as answer:
            return answer.read().decode()

    def status(self):
        return json.loads(self.get("status.json"))

    def metrics(self):
        return parse_metrics(self.get("metrics"))


def parse_metrics(text):
    """Each value by its name and its labels' values, in the order of the labels' names."""
    samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]
    return {(one.name, *(one.labels[key] for key in sorted(one.labels))): one.value for one in samples}


def _free_udp_address():
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


class LocalLoop(ExitStack):
    """The loop of deployed_loop.py with its rig. `prefix` comes before each command of hopsight."""

    def __init__(self, folder, changes=None, prefix=()):
        super().__init__()
        self.out = folder / "runs"
        self.site = folder / "site"
        self.scenario = folder / "motor.yaml"
        self.processes = {}
        self.prefix = prefix
        content = loop_scenario(lambda host: "127.0.0.1", counter=True)
        for section in (content["plant"], content["collector"], *content["agents"].values()):
            del section["host"]
        content["hosts"] = {"local": {"ports": free_ports(6)}}
        self._rig = []
        for flag, section in (("--plant", content["plant"]), ("--node", content["agents"]["a3"])):
            section["source"]["listen"] = _free_udp_address()
            self._rig += [flag, section["source"]["listen"]]
        self.scenario.write_text(json.dumps(content))
        with Started("deploy", self.scenario, *sets(changes or {}), out=self.site, prefix=prefix) as deploy:
            assert deploy.finish() == 0, deploy.output

    def start_all(self):
        timing = ["--period", str(PERIOD), "--first", "1000", "--seconds", "170"]
        rig = subprocess.Popen(
            [sys.executable, steered_rig.__file__, *timing, *self._rig], stdout=subprocess.DEVNULL
        )
        self.callback(rig.wait)
        self.callback(rig.kill)
        self.start("collect", "plant", *NODES)

    def start(self, *names):
        for name in names:
            role = name if name in ("plant", "collect") else "node"
            out = self.out if name == "collect" else None
            started = Started(role, self.site / f"local/{name}.yaml", out=out, prefix=self.prefix)
            self.processes[name] = self.enter_context(started)

    def kill(self, name):
        self.processes[name].process.kill()
        self.processes[name].finish(10)

    def status(self):
        """The exit status of `hopsight status`, and its JSON."""
        result = command("status", self.out, "--json")
        return result.returncode, json.loads(result.stdout)
