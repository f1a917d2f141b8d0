"""The collector of an unattended run: it stores what comes, and nobody depends on it.

Rows name their epoch, and one folder holds one epoch. The plant server's is always the right one. Without
it, the nodes' rows begin another epoch only once the present one has gone quiet.
"""

from __future__ import annotations

import math
from collections import deque
from enum import Enum, auto
from typing import Any

from hopsight.deployment.configs import Timing
from hopsight.health.kinds import processes
from hopsight.health.notice import Notice
from hopsight.records.reader import Run
from hopsight.records.writing.progress import ProgressListener
from hopsight.records.writing.recorder import Recorder
from hopsight.util.reserved_names import PLANT
from hopsight.util.state_machine import StateMachine
from hopsight.wire.endpoint import WaitLog, new_life
from hopsight.wire.loop import ANY_FRAME, Wait
from hopsight.wire.messages import HEARTBEAT_SECONDS, Amendment, Done, End, Hello, Ready, Rows
from hopsight.wire.transport import IDLE_SECONDS, Received, Transport

from .ending import close_run
from .intake import LONGEST_TEXT, SILENT_SECONDS, Intake

_MOST_HELD_ROWS = 64  # messages of each process, which wait for their epoch to begin


class UnattendedCollectorState(Enum):
    WAITING = auto()  # no rows are coming, so any epoch may begin
    RECORDING = auto()
    STOPPED = auto()  # by a signal
    COMPLETED = auto()  # every process has reached run.steps, or is silent


_ANY_TIME = {"stop": UnattendedCollectorState.STOPPED, "end": UnattendedCollectorState.COMPLETED}
TRANSITIONS = {
    UnattendedCollectorState.WAITING: {"rows": UnattendedCollectorState.RECORDING, **_ANY_TIME},
    UnattendedCollectorState.RECORDING: {"silence": UnattendedCollectorState.WAITING, **_ANY_TIME},
    UnattendedCollectorState.STOPPED: {},
    UnattendedCollectorState.COMPLETED: {},
}


class UnattendedCollector:
    """Stores an unattended run. Drive it until it is `over`, and then `finish`."""

    def __init__(
        self, transport: Transport, timing: Timing, recorder: Recorder, listener: ProgressListener, now: float
    ) -> None:
        self.transport = transport
        self.recorder = recorder
        self.machine = StateMachine(TRANSITIONS, now)
        self.epoch = ""
        self._life = new_life()
        self._intake = Intake(transport, recorder, listener)
        self._wait_log = WaitLog(listener.tell)
        self._silent_seconds = SILENT_SECONDS + 2 * timing.period
        self._stored = dict.fromkeys(recorder.progress, now)  # when each one's rows last were
        self._held: dict[str, deque[Rows]] = {name: deque(maxlen=_MOST_HELD_ROWS) for name in self._stored}
        self._steps = timing.steps
        self._completed: set[str] = set()  # have reached run.steps
        self._now = now
        self._checked = now
        self._next_heartbeat = -math.inf
        recorder.begin(now)

    @property
    def over(self) -> bool:
        return self.machine.state in (UnattendedCollectorState.STOPPED, UnattendedCollectorState.COMPLETED)

    def turn(self, now: float, received: Received | None) -> Wait | None:
        sender, message = ("", None) if received is None else self.transport.unpack(*received)
        if message is not None:
            self.receive(sender, message, now)
        if now - self._checked > IDLE_SECONDS:
            self.check(now)
        return None if self.over else ANY_FRAME

    def receive(self, sender: str, message: Any, now: float) -> None:
        self._now = now
        match message:
            case Rows(epoch=epoch) if epoch:
                if self._intake.count_rows(sender, message):
                    self._take_rows(sender, message)
            case Amendment():
                if not self._held[sender]:  # or else it is of another epoch, as its sender's last rows were
                    self._intake.amend(sender, message)
            case Notice(level="info" | "warning"):
                self._intake.notice(sender, message)
            case Ready():
                self._intake.ready(sender, message)
                self._stored[sender] = now
            case Done(status="completed") if self._steps is not None:
                self._intake.done(sender, message)
                self._completed.add(sender)
            case Done(reason=reason):
                self._intake.done(sender, message)
                self._intake.mark(sender, "dead", processes.ended(reason[:LONGEST_TEXT]))
            case _:
                self.transport.reject_unexpected(sender, message)

    def check(self, now: float) -> None:
        """Call it many times a second."""
        self._now = now
        if now - self._checked > 1:  # we were held up ourselves, which is no other process's silence
            self._stored = dict.fromkeys(self._stored, now)
        self._checked = now
        self.recorder.rejected = self.transport.rejected
        self.recorder.keep_up()
        if now >= self._next_heartbeat:
            self._next_heartbeat = now + 2 * HEARTBEAT_SECONDS
            for name in self._stored:
                self.transport.send(name, Hello(self._life))
        silent = [name for name, stored in self._stored.items() if now - stored > self._silent_seconds]
        for name in silent:
            if self.recorder.processes[name].state == "running":
                self._intake.mark(name, "silent", processes.silent())
        if self._completed and self._completed.union(silent) == self._stored.keys():
            self.machine.fire("end", now)
        elif len(silent) == len(self._stored):
            self.machine.fire("silence", now)
            self._wait_log.note(["rows from any process"], now)

    def stop(self) -> None:
        """Ends this process alone."""
        self.machine.fire("stop", self._now)

    def finish(self) -> Run:
        if self.machine.state is UnattendedCollectorState.STOPPED or self._steps is None:
            return self.recorder.finish("interrupted")
        unfinished = [name for name in self.recorder.description.agents if name not in self._completed]
        return close_run(self.recorder, End(self._steps), unfinished, stopped=False)

    def _take_rows(self, sender: str, rows: Rows) -> None:
        self._held[sender].append(rows)
        if rows.epoch == self.epoch:
            self._store_held(sender)
        elif sender == PLANT or self.machine.state is UnattendedCollectorState.WAITING:
            if self.epoch:
                self.recorder.start_again(f"The steps were numbered anew, from step {rows.step:,}.")
            self.epoch = rows.epoch
            for name in self._held:
                self._store_held(name)

    def _store_held(self, sender: str) -> None:
        held = self._held[sender]
        for rows in held:
            if rows.epoch == self.epoch:
                self._stored[sender] = self._now
                self._intake.store(sender, rows)
                self.machine.fire("rows", self._now)
        held.clear()
