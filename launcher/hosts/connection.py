"""The launcher's one connection to a host: a command, with its standard input and output."""

from __future__ import annotations

import contextlib
import os
import queue
import re
import shlex
import signal
import subprocess
import sys
import threading
import time
from collections import deque
from pathlib import Path
from typing import IO, Any

import hopsight
from hopsight.scenario.hosts import Host

from .protocol import decode, encode

Events = queue.SimpleQueue[tuple["Connection", dict[str, Any]]]


def interpreters(host: Host) -> list[str]:
    """Where to look for hopsight: at the same path as here, as on a shared disk, and then on the PATH."""
    if host.python or not host.via:
        return [host.python or sys.executable]
    return [sys.executable] * bool(re.fullmatch(r"[\w/.+@:-]+", sys.executable)) + ["python3"]


class Connection:
    """Puts what the host says into `events`, and last of all `closed`. Nothing here blocks the caller."""

    def __init__(self, host: Host, python: str, events: Events) -> None:
        self.host, self.heard = host, time.monotonic()
        # Plain words only, since ssh passes them through a shell. -P keeps the working folder off the path.
        words = [
            *host.via,
            python if host.via else os.path.expanduser(python),
            "-P",
            "-m",
            "hopsight",
            "host",
        ]
        self.command = shlex.join(words)
        self.output: deque[str] = deque(maxlen=6)
        self._events = events
        self._orders: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._process: subprocess.Popen[bytes] | None = None
        pipe = subprocess.PIPE
        try:
            # A session of its own, so that Ctrl-C reaches the launcher alone.
            self._process = process = subprocess.Popen(
                words, stdin=pipe, stdout=pipe, stderr=pipe, start_new_session=True, env=_environment(host)
            )
        except (OSError, ValueError) as error:
            self.output.append(str(error))
            events.put((self, {"kind": "closed", "status": None}))
            return
        self._errors = threading.Thread(target=self._read, args=(process.stderr,), daemon=True)
        self._reader = threading.Thread(target=self._follow, args=(process,), daemon=True)
        for thread in (
            self._errors,
            self._reader,
            threading.Thread(target=self._write, args=(process.stdin,), daemon=True),
        ):
            thread.start()

    def send(self, kind: str, **fields: Any) -> None:
        self._orders.put(encode(kind, **fields))

    def hang_up(self) -> None:
        self.send("finish")
        self._orders.put(None)

    def close(self, deadline: float) -> None:
        """After `hang_up`: waits for the command to end, and makes it if it does not."""
        if self._process is None:
            return
        self._reader.join(max(deadline - time.monotonic(), 0.0))
        for number in (signal.SIGTERM, signal.SIGKILL):
            if self._process.returncode is None:
                with contextlib.suppress(OSError):
                    os.killpg(self._process.pid, number)
                self._reader.join(2.0)

    def _follow(self, process: subprocess.Popen[bytes]) -> None:
        assert process.stdout
        self._read(process.stdout)
        status = process.wait()
        self._errors.join(0.5)
        self._events.put((self, {"kind": "closed", "status": status}))

    def _read(self, stream: IO[bytes]) -> None:
        with stream:
            for line in stream:
                if (event := decode(line)) is not None:
                    self.heard = time.monotonic()
                    self._events.put((self, event))
                elif text := line.decode(errors="replace").strip():
                    self.output.append(text[:300])

    def _write(self, stream: IO[bytes]) -> None:
        with contextlib.suppress(OSError), stream:
            while True:
                try:
                    order = self._orders.get(timeout=1.0)
                except queue.Empty:
                    order = encode("beat")
                if order is None:
                    return
                stream.write(order)
                stream.flush()


def _environment(host: Host) -> dict[str, str]:
    """A program may have put hopsight on its own path, with no install."""
    root = Path(hopsight.__file__).parent.parent
    if host.via or host.python or root.name in ("site-packages", "dist-packages"):
        return dict(os.environ)
    return {
        **os.environ,
        "PYTHONPATH": os.pathsep.join(filter(None, [str(root), os.environ.get("PYTHONPATH")])),
    }
