"""One run of the command that starts a host's supervisor, with its standard input and output."""

from __future__ import annotations

import contextlib
import os
import queue
import signal
import subprocess
import threading
import time
from collections import deque
from typing import IO, Any, NamedTuple

from .command import Command
from .protocol import BEAT_SECONDS, SharedData, decode, encode


class Received(NamedTuple):
    """A message of a supervisor."""

    connection: Connection
    message: dict[str, Any]


class Connection:
    """A pipe to one supervisor, which never blocks its caller.

    What the supervisor says goes into `inbox`, and last of all `closed`. `output` holds the last lines that
    were no messages, such as the complaints of ssh.
    """

    def __init__(self, host: str, command: Command, inbox: queue.SimpleQueue[Received]) -> None:
        self.host = host
        self.command = command
        self.heard = time.monotonic()
        self.output: deque[str] = deque(maxlen=6)
        self.shared = SharedData(lambda data: self.send("shared", data=data))
        self._inbox = inbox
        self._orders: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._orders.put(command.first_input)
        self._process: subprocess.Popen[bytes] | None = None
        try:
            self._process = process = subprocess.Popen(
                command.words,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                env=command.environment,
                start_new_session=True,  # so that Ctrl-C reaches the launcher alone
            )
        except (OSError, ValueError) as error:
            self.output.append(str(error))
            inbox.put(Received(self, {"kind": "closed", "status": None}))
            return
        self._error_reader = threading.Thread(target=self._read, args=(process.stderr,), daemon=True)
        self._reader = threading.Thread(target=self._follow, args=(process,), daemon=True)
        writer = threading.Thread(target=self._write, args=(process.stdin,), daemon=True)
        for thread in (self._error_reader, self._reader, writer):
            thread.start()

    @property
    def running(self) -> bool:
        """Whether the command has yet to end."""
        return self._process is not None and self._process.returncode is None

    def send(self, kind: str, **fields: Any) -> None:
        self._orders.put(encode(kind, **fields))

    def hang_up(self) -> None:
        """Tells the supervisor that the run is over."""
        self.send("finish")
        self._orders.put(None)

    def abandon(self) -> None:
        """Ends the command, and does not wait for it."""
        self._orders.put(None)
        self._signal(signal.SIGTERM)

    def close(self, deadline: float) -> None:
        """After `hang_up`: waits for the command to end, and makes it if it does not."""
        if self._process is None:
            return
        self._reader.join(max(deadline - time.monotonic(), 0.0))
        for number in (signal.SIGTERM, signal.SIGKILL):
            if self.running:
                self._signal(number)
                self._reader.join(2.0)

    def _signal(self, number: int) -> None:
        if self._process is not None and self.running:
            with contextlib.suppress(OSError):
                os.killpg(self._process.pid, number)

    def _follow(self, process: subprocess.Popen[bytes]) -> None:
        assert process.stdout
        self._read(process.stdout)
        status = process.wait()
        self._error_reader.join(0.5)
        self._inbox.put(Received(self, {"kind": "closed", "status": status}))

    def _read(self, stream: IO[bytes]) -> None:
        with stream:
            for line in stream:
                if (message := decode(line)) is not None:
                    self.heard = time.monotonic()
                    self._inbox.put(Received(self, message))
                elif text := line.decode(errors="replace").strip():
                    self.output.append(text[:300])

    def _write(self, stream: IO[bytes]) -> None:
        with contextlib.suppress(OSError), stream:
            while (order := self._next_order()) is not None:
                stream.write(order)
                stream.flush()

    def _next_order(self) -> bytes | None:
        try:
            return self._orders.get(timeout=BEAT_SECONDS)
        except queue.Empty:
            return encode("beat")
