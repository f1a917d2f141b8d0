"""Running the installed command from tests, and watching its processes."""

import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

import hopsight

COMMAND = str(Path(sys.executable).with_name("hopsight"))
ROOT = Path(__file__).parent.parent


def sets(changes):
    """{"run.steps": 5} as --set arguments. JSON is YAML."""
    return [word for key, value in changes.items() for word in ("--set", f"{key}={json.dumps(value)}")]


def command(*arguments, timeout=120, **options):
    words = [COMMAND, *map(str, arguments)]
    return subprocess.run(words, capture_output=True, text=True, timeout=timeout, check=False, **options)


def until(condition, seconds=60, what="the condition"):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"{what} did not come about in {seconds} s"
        time.sleep(0.02)
    return result


def free_ports(count):
    """A range below the ports that the system hands out, as `ports` takes it."""
    first = 10_000 + os.getpid() % 1_000 * 10
    while True:
        try:
            for port in range(first, first + count):
                socket.create_server(("127.0.0.1", port)).close()
            return [first, first + count - 1]
        except OSError:
            first += count


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def assert_all_end(processes, seconds=5):
    until(lambda: not any(map(is_alive, processes)), seconds, "the end of every process")


def assert_same_numbers(run, other):
    assert run.steps == other.steps > 0
    np.testing.assert_array_equal(run.estimates, other.estimates)
    np.testing.assert_array_equal(run.truth, other.truth)
    np.testing.assert_array_equal(run.inputs, other.inputs)


class Started:
    """A command in the background. As a context manager, it ends the command and its children."""

    def __init__(self, *arguments, out=None, prefix=(), **options):
        self.out = out
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        words = [*prefix, COMMAND, *map(str, arguments), *(["--out", str(out)] if out else [])]
        self.process = subprocess.Popen(words, stdout=self._log, stderr=self._log, **options)
        self._family = [psutil.Process(self.process.pid)]

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for process in self.family():
            try:
                process.kill()
            except psutil.NoSuchProcess:
                continue
        self.process.wait(10)
        print(self.output)
        self._log.close()

    @property
    def output(self):
        return os.pread(self._log.fileno(), 10**7, 0).decode()

    @property
    def summary(self):
        path = self.out / "summary.json"
        return json.loads(path.read_text()) if path.exists() else None

    def family(self):
        """The command and all that it has been seen to start."""
        if is_alive(self._family[0]):
            self._family += [p for p in self._family[0].children(recursive=True) if p not in self._family]
        return self._family

    def until(self, condition, seconds=60):
        def check():
            ended = self.process.poll() is not None
            result = condition()
            assert result or not ended, f"it ended early:\n{self.output}"
            return result

        result = until(check, seconds)
        self.family()
        return result

    def wait_for_text(self, text):
        self.until(lambda: text in self.output)

    def wait_for_step(self, step):
        """Returns the summary."""
        self.until(lambda: self.summary and hopsight.open_run(self.out).steps >= step)
        return self.summary

    def pid(self, name):
        summary = self.until(lambda: self.summary)
        return (summary["plant"] if name == "plant" else summary["agents"][name])["pid"]

    def finish(self, seconds=90):
        return self.process.wait(seconds)
