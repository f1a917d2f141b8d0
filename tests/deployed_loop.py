"""A closed loop that is deployed on five hosts of a lab, with a rig at the desk.

The nodes are the line a1 – a2 – a3. a1 steers, and a3 has a sensor of its own.
"""

import json
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import steered_rig
from cluster import Started, command, sets, until

import hopsight

PERIOD = 0.1
HOSTS = {"a1": "h1", "a2": "h2", "a3": "h3", "plant": "h4", "collect": "h5"}
NODES = ("a1", "a2", "a3")
RIG_PORT = 5005
FIRST_PORT = 21_700
_LISTENING = "0A"


class DeployedLoop:
    """As a context manager, it ends all that it started. Times are those of `time.monotonic`."""

    def __init__(self, lab, changes=None, counter=True):
        self.lab = lab
        self.out = lab.folder / "out"
        self.processes = {}
        self._counter = counter
        self._stack = ExitStack()
        self._rig = None
        self._rig_log = lab.folder / "rig.jsonl"
        self._rig_steps = []
        self._rig_read = 0
        lab.boot("h4")
        lab.boot("h5")
        scenario = lab.folder / "loop.yaml"
        scenario.write_text(json.dumps(loop_scenario(lab.address, counter)))
        result = command("deploy", scenario, *sets(changes or {}), "--out", lab.folder / "site")
        assert result.returncode == 0, result.stderr

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.stop_rig()
        self._stack.close()

    def start(self, *names, listening=True):
        """Returns what `await_listening` does."""
        for name in names:
            host = HOSTS[name]
            self.processes[name] = self._stack.enter_context(
                Started(
                    "node" if name in NODES else name,
                    self.lab.folder / "site" / host / f"{name}.yaml",
                    out=self.out if name == "collect" else None,
                    prefix=self.lab.inside(host),
                )
            )
        return self.await_listening(*names) if listening else None

    def await_listening(self, *names):
        """Returns when the last was seen to, of those that the loop needs."""
        listened = 0.0
        for name in sorted(names, key=lambda name: name == "collect"):
            self.processes[name].until(lambda name=name: self._listens(name), 30)
            if name != "collect" or len(names) == 1:
                listened = time.monotonic()
        return listened

    def kill(self, *names, how=signal.SIGKILL):
        """Returns their exit statuses."""
        for name in names:
            self.processes[name].process.send_signal(how)
        return [self.processes[name].finish(15) for name in names]

    def power_off(self, *names):
        for name in names:
            self.lab.power_off(HOSTS[name])
            self.processes[name].finish(15)

    def power_on(self, *names):
        for name in names:
            self.lab.boot(HOSTS[name])
        return self.start(*names)

    def running(self):
        return {name for name, started in self.processes.items() if started.process.poll() is None}

    def start_rig(self, first=1000, seconds=170):
        words = [
            *(
                sys.executable,
                steered_rig.__file__,
                "--period",
                PERIOD,
                "--first",
                first,
                "--seconds",
                seconds,
            ),
            *("--plant", f"{self.lab.address('h4')}:{RIG_PORT}"),
            *("--node", f"{self.lab.address('h3')}:{RIG_PORT}"),
            *([] if self._counter else ["--no-counter"]),
        ]
        with self._rig_log.open("a") as log:
            self._rig = subprocess.Popen([*self.lab.inside("desk"), *map(str, words)], stdout=log)
        since = time.monotonic()
        until(lambda: self.rig_steps(since), 20, "the rig's first step")

    def stop_rig(self):
        if self._rig is not None:
            self._rig.kill()
            self._rig.wait(10)

    def rig_steps(self, since=0.0):
        """The rig's log, of the steps that ended after `since`."""
        with self._rig_log.open("rb") as log:
            log.seek(self._rig_read)
            whole = log.read().rpartition(b"\n")[0]
        if whole:
            self._rig_read += len(whole) + 1
            self._rig_steps += map(json.loads, whole.splitlines())
        return [step for step in self._rig_steps if step["time"] > since]

    def seconds_until_steered(self, since, seconds=30):
        """Until the first of five steps in a row in which the rig got an input from the feedback."""

        def first():
            steps = self.rig_steps(since)
            steered = [is_steered(step) for step in steps]
            return next((steps[i] for i in range(len(steps) - 4) if all(steered[i : i + 5])), None)

        return until(first, seconds, "steering")["time"] - since

    def runs(self):
        """The folders, oldest first."""
        folders = [self.out] if (self.out / "run.json").exists() else sorted(self.out.glob("*/"))
        runs = []
        for folder in folders:
            with suppress(hopsight.Refused):  # it is being made, or rotated away
                runs.append(hopsight.open_run(folder))
        return runs

    def await_rows(self, seconds=30):
        """Until every agent's estimate of a step later than the rig's present one is stored."""
        step = self.rig_steps()[-1]["step"] + 5

        def stored():
            runs = self.runs()
            if not runs or not runs[-1].steps:
                return False
            shift = self.shift(runs[-1])
            later = runs[-1].estimates[:, max(step - (shift or 0) - first_step(runs[-1]), 0) :]
            return shift is not None and np.isfinite(later).all(axis=(0, 2)).any()

        until(stored, seconds, "new rows of every agent")

    def shift(self, run):
        """The rig's step less the stored one, which has to be the same in every row that has a reading."""
        by_reading = {step["y"][0]: step["step"] for step in self.rig_steps()}
        rows = enumerate(run.readings["a1"][:, 0], first_step(run))
        shifts = {by_reading[y] - step for step, y in rows if y in by_reading}
        assert len(shifts) <= 1, f"rows of {run.folder} are shifted by {shifts}"
        return next(iter(shifts), None)

    def assert_rows_are_true(self, run):
        """Readings are the rig's, and estimates are as near to its state as they say. Returns the shift."""
        shift = self.shift(run)
        assert shift is not None, f"{run.folder} holds no reading"
        by_step = {step["step"]: step for step in self.rig_steps()}
        steps = [by_step.get(first_step(run) + row + shift) for row in range(run.steps)]
        rows = [row for row, step in enumerate(steps) if step]
        if self._counter:
            stored = run.readings["a3"][rows, 0]
            sent = np.array([steps[row]["y"][2] for row in rows])
            np.testing.assert_array_equal(stored[np.isfinite(stored)], sent[np.isfinite(stored)])
        errors = np.abs(run.estimates[:, rows] - np.array([steps[row]["x"] for row in rows]))
        assert np.nanmedian(errors / run.std[:, rows]) < 1.5  # it is 0.67 for a normal error
        return shift

    def _listens(self, name):
        """Each process has a host to itself, so any listening socket there is its own."""
        sockets = Path(f"/proc/{self.processes[name].process.pid}/net/tcp").read_text().splitlines()
        port = f":{FIRST_PORT:04X}"
        return any(line.split()[1].endswith(port) and line.split()[3] == _LISTENING for line in sockets)


def loop_scenario(address, counter):
    """`address` gives that of a host."""

    def udp(host):
        listen = f"{address(host)}:{RIG_PORT}"
        return {"type": "udp", "listen": listen, "counter": counter}

    agents = {
        name: {"measures": [f"x{name[1]}"], "R": steered_rig.NOISE**2, "host": HOSTS[name]} for name in NODES
    }
    agents["a3"]["source"] = udp("h3")
    return {
        "hosts": {host: {"address": address(host)} for host in HOSTS.values()},
        "plant": {
            "A": steered_rig.A,
            "B": [[b] for b in steered_rig.B],
            "Q": steered_rig.DISTURBANCE**2,
            "period": PERIOD,
            "host": "h4",
            "source": udp("h4"),
            "input": {"feedback": [[-0.8, -0.8, -0.4]], "from": "a1", "safe": steered_rig.SAFE},
        },
        "agents": agents,
        "observer": {"P0": 1},
        "collector": {"host": "h5"},
        "network": {"topology": "line"},
        # The limits are short, so that an outage of seconds stands for one of minutes.
        "run": {
            "clock": "realtime",
            "steps": None,
            "unattended": True,
            "stall_seconds": 1,
            "wait_seconds": 2,
        },
    }


def is_steered(rig_step):
    return rig_step["reply"] not in (None, steered_rig.SAFE)


def first_step(run):
    return run.summary.get("first_step", 0)
