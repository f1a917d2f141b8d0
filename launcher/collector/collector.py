"""The collector of a run that has an owner: it lets the plant run ahead, and decides when the run is over.

It is told the time, and never waits. Each state has its own time limit, which `check` judges.
"""

from __future__ import annotations

import math
from enum import Enum, auto
from typing import Any

from hopsight.deployment.configs import Timing
from hopsight.errors import RunFailed, listing, waited_too_long
from hopsight.health.kinds import processes
from hopsight.health.notice import Notice
from hopsight.records.reader import Run
from hopsight.records.writing.progress import ProgressListener
from hopsight.records.writing.recorder import Recorder
from hopsight.util.reserved_names import PLANT
from hopsight.util.state_machine import StateMachine
from hopsight.wire.endpoint import WaitLog, new_life
from hopsight.wire.loop import ANY_FRAME, Wait
from hopsight.wire.messages import FAR, Amendment, Bye, Credit, Done, End, Hello, Ready, Rows, Stop, Waiting
from hopsight.wire.transport import IDLE_SECONDS, Received, Transport

from .credit import CreditWindow
from .ending import close_run
from .intake import LONGEST_TEXT, SILENT_SECONDS, Intake
from .wait_graph import WaitGraph

_HEARTBEAT_SECONDS = 1.0
_STOP_SECONDS = 2.0  # for the nodes to finish after Ctrl-C or a failure
_DRAIN_SECONDS = 0.8  # after a failure, to store the last rows and hear who waits for whom


class CollectorState(Enum):
    AWAITING_PLANT = auto()  # which somebody else starts, for up to run.wait_seconds
    SETTING_UP = auto()  # until all are ready, or nothing moves for set_up_seconds
    RUNNING = auto()  # until the plant server ends the run, or nothing moves for run.stall_seconds
    ENDING = auto()  # until the nodes have taken their last steps
    FAILING = auto()  # for a moment, to hear the others out
    OVER = auto()


_ANY_TIME = {"failure": CollectorState.FAILING, "over": CollectorState.OVER}
TRANSITIONS = {
    CollectorState.AWAITING_PLANT: {
        "plant started": CollectorState.SETTING_UP,
        "end": CollectorState.ENDING,
        **_ANY_TIME,
    },
    CollectorState.SETTING_UP: {
        "all ready": CollectorState.RUNNING,
        "end": CollectorState.ENDING,
        **_ANY_TIME,
    },
    CollectorState.RUNNING: {"end": CollectorState.ENDING, **_ANY_TIME},
    CollectorState.ENDING: _ANY_TIME,
    CollectorState.FAILING: {"over": CollectorState.OVER},
    CollectorState.OVER: {},
}


class Collector:
    """Stores a run and watches over it. Drive it until it is `over`, and then `dismiss` and `finish`.

    `failed` holds the processes to blame, with the reason. With `by_hand`, nobody has started the others.
    """

    def __init__(
        self,
        transport: Transport,
        timing: Timing,
        recorder: Recorder,
        listener: ProgressListener,
        since: float,
        by_hand: bool,
    ) -> None:
        self.transport = transport
        self.recorder = recorder
        self.machine = StateMachine(TRANSITIONS, since)
        self.failed: dict[str, str] = {}
        self.end: End | None = None
        self.done: dict[str, Done] = {}
        self._timing = timing
        self._agents = recorder.description.agents
        self._by_hand = by_hand
        self._life = new_life()
        self._intake = Intake(transport, recorder, listener)
        self._waits = WaitGraph()
        self._wait_log = WaitLog(listener.tell)
        self._plant_life: str | None = None
        self._plant_step = 0
        self._credit = CreditWindow(transport, recorder)
        self._started = since
        self._now = since  # as it was last passed in
        self._moved = since  # when the run last made progress
        self._heard = dict.fromkeys(recorder.progress, since)
        self._stall_since = -math.inf
        self._checked = -math.inf
        self._is_overloaded = False
        self._next_heartbeat = -math.inf
        self._stopped = math.inf  # when it was asked to
        if not by_hand:
            self.machine.fire("plant started", since)

    @property
    def over(self) -> bool:
        return self.machine.state is CollectorState.OVER

    @property
    def is_cut_short(self) -> bool:
        """Whether the plant server was interrupted, and not at our request."""
        return self.end is not None and self.end.interrupted and self._stopped == math.inf

    def turn(self, now: float, received: Received | None) -> Wait | None:
        sender, message = ("", None) if received is None else self.transport.unpack(*received)
        if message is not None:
            self.receive(sender, message, now)
        if now - self._checked > IDLE_SECONDS or self.end is not None:
            self.check(now)
        return None if self.over else ANY_FRAME

    def receive(self, sender: str, message: Any, now: float) -> None:
        self._now = self._heard[sender] = now
        match message:
            case Rows():
                self._store(sender, message)
            case Amendment():
                self._intake.amend(sender, message)
            case Notice(level="info" | "warning"):
                self._intake.notice(sender, message)
                self._is_overloaded |= message.is_a(processes.overloaded)
            case Waiting():
                self._note_wait(sender, message)
            case Ready():
                self._note_ready(sender, message)
            case End() if sender == PLANT:
                self.end = self.end or message
                self.recorder.last_step = message.steps
                self.machine.fire("end", now)
            case Done(status="completed" | "crashed" | "stopped" | "failed"):
                self._note_done(sender, message)
            case _:
                self.transport.reject_unexpected(sender, message)

    def check(self, now: float) -> None:
        """Call it many times a second."""
        self._now = now
        if now - self._checked > 1:  # we were held up ourselves, which is no other process's silence
            self._moved = now
            self._heard = dict.fromkeys(self._heard, now)
        self._checked = now
        self._keep_up()
        state = self.machine.state
        if self._has_ended() or now - self._stopped > _STOP_SECONDS:
            self.machine.fire("over", now)
        elif state is CollectorState.AWAITING_PLANT:
            self._await_plant()
        elif state is CollectorState.FAILING:
            self._hear_out()
        elif state is CollectorState.ENDING and self._timing.realtime:
            self._await_last_rows()
        elif state is not CollectorState.OVER:
            self._check_progress()

    def stop(self) -> None:
        """Ends the run early, and keeps what was collected."""
        if self._stopped == math.inf:
            self._stopped = self._now
            cannot_go_back = self._timing.realtime or self.recorder.description.live
            self.transport.send(PLANT, Stop(None if cannot_go_back else self.recorder.step))
            if self.recorder.began is None:
                self.machine.fire("over", self._now)

    def fail(self, process: str, reason: str) -> None:
        self.failed.setdefault(process, reason)
        if process in self.recorder.processes:
            self.recorder.processes[process].state = "dead"
        self.machine.fire("failure", self._now)

    def lose(self, process: str, reason: str) -> None:
        """A process is gone, and not by the script. Only a real-time run outlives that of a node."""
        if process == PLANT or not self._timing.realtime or self.recorder.began is None:
            self.fail(process, reason)
        else:
            self._intake.mark(process, "dead", processes.died(reason))

    def reset_stall(self) -> None:
        """A host cannot be reached just now, so the time until now is no stall."""
        self._stall_since = self._now

    def dismiss(self) -> str:
        """Tells every process that the run is over. Returns why it failed, if it did."""
        reason = ""
        if self.end is not None and PLANT in self.failed:
            reason = self.failed[PLANT]
        elif self.failed:
            lines = [*self.failed.values(), *self._waits.explain(self.failed, self._now)]
            reason = "\n".join(filter(None, lines))
        for process in self._heard:
            self.transport.send(process, Bye(reason))
        return reason

    def finish(self, reason: str) -> Run:
        """Raises RunFailed if there is a `reason`."""
        self.recorder.rejected = self.transport.rejected
        if reason:
            return self.recorder.finish("failed", reason)
        return close_run(self.recorder, self.end, self._unfinished(), stopped=self._stopped < math.inf)

    def _store(self, sender: str, rows: Rows) -> None:
        timing = self._timing
        count = self._intake.count_rows(sender, rows)
        repeated = rows.step < self.recorder.progress[sender]
        if not count or (repeated and timing.realtime):  # which sends rows again after a connection broke
            return
        unheard_steps = (self._now - self._heard[PLANT]) / timing.period if timing.realtime else 0
        if repeated or (sender != PLANT and rows.step > self._plant_step + unheard_steps + FAR):
            fault = f"step {rows.step} is repeated or far in the future"
            self.transport.reject(f"rows from {sender}", fault)
            return
        self._intake.store(sender, rows)
        if sender == PLANT:
            self._plant_step = rows.step + count
            return
        self._moved = self._now
        if not timing.realtime and rows.step <= self._credit.step:
            self._credit.advance()

    def _note_ready(self, sender: str, ready: Ready) -> None:
        self._intake.ready(sender, ready)
        self._moved = self._now
        self.done.pop(sender, None)
        if sender == PLANT:
            self.machine.fire("plant started", self._now)
        if all(process.pid for process in self.recorder.processes.values()):
            self._begin()

    def _note_done(self, sender: str, done: Done) -> None:
        self._intake.done(sender, done)
        self._moved = self._now
        self.done[sender] = done
        if done.status == "failed":
            self.lose(sender, f"{sender} failed: {done.reason[:LONGEST_TEXT]}")
        elif done.status == "stopped":
            self.lose(sender, f"{sender} was stopped by a signal at step {done.step:,}.")

    def _note_wait(self, sender: str, waiting: Waiting) -> None:
        self._waits.note(sender, waiting, self._now)
        if sender == PLANT:
            self.machine.fire("plant started", self._now)
            self._plant_step = max(self._plant_step, waiting.step)
            if self._plant_life not in (None, waiting.life) and self.recorder.began is not None:
                self.fail(PLANT, "The plant server was started again, which begins another run.")
            self._plant_life = waiting.life
            if self._by_hand and self._plant_is_ready():
                self._begin()  # we have joined a run that was going on
        if waiting.outside:
            self._moved = self._now
            if waiting.names:
                self._wait_log.note(waiting.names, self._now)

    def _begin(self) -> None:
        if self.recorder.began is None:
            self.recorder.begin(self._started)
            self.machine.fire("all ready", self._now)

    def _plant_is_ready(self) -> bool:
        return self.recorder.processes[PLANT].pid is not None

    def _unfinished(self) -> list[str]:
        steps = self.end.steps if self.end else math.inf
        return [
            name
            for name in self._agents
            if name not in self.done
            or (self.done[name].status != "completed" and self._credit.reached(name) < steps)
        ]

    def _has_ended(self) -> bool:
        return self.end is not None and PLANT in self.done and not self._unfinished()

    def _keep_up(self) -> None:
        self.recorder.rejected = self.transport.rejected
        try:
            self.recorder.keep_up()
        except RunFailed as failure:
            self.fail("", str(failure))
        if self._now >= self._next_heartbeat:
            self._next_heartbeat = self._now + _HEARTBEAT_SECONDS
            self._credit.advance()
            heartbeat = Credit(self._credit.step) if self._plant_is_ready() else Hello(self._life)
            self.transport.send(PLANT, heartbeat)

    def _await_plant(self) -> None:
        self._wait_log.note(["the plant server"], self._now)
        self._moved = self._heard[PLANT] = self._now
        if self._now - self.machine.since > self._timing.wait_seconds:
            self.fail(PLANT, str(waited_too_long(["the plant server"], self._timing.wait_seconds)))

    def _hear_out(self) -> None:
        still = self._now - self._moved
        if self.end is not None and list(self.failed) == [PLANT] and still < 1:
            return  # the nodes are finishing the steps that the plant gave them
        failing = self._now - self.machine.since
        # In lockstep, nodes wait for nobody until they have used up the readings that they hold.
        quiet = failing if self._timing.realtime else min(failing, still)
        if quiet > _DRAIN_SECONDS or failing > _STOP_SECONDS:
            self.machine.fire("over", self._now)

    def _await_last_rows(self) -> None:
        gone = all(self.recorder.processes[name].state == "dead" for name in self._unfinished())
        patience = _DRAIN_SECONDS if gone else SILENT_SECONDS + self._timing.period / 2
        if self._is_overloaded and not gone:  # the nodes may have a long backlog to skip
            patience = max(patience, self._timing.stall_seconds)
        if self._now - self._moved > patience:
            self.machine.fire("over", self._now)

    def _check_progress(self) -> None:
        timing = self._timing
        if self._credit.step > self._plant_step:
            self._moved = self._now  # the script has taken every agent out
        pause = 2 * timing.period if timing.realtime else 0.0
        setting_up = self.machine.state is CollectorState.SETTING_UP
        limit = timing.set_up_seconds if setting_up else timing.stall_seconds + pause
        plant_silence = self._now - self._heard[PLANT]
        stalled = max(self._now - self._moved, plant_silence) > limit
        if stalled and self._now - self._stall_since > limit:
            self._blame_stall([PLANT] if plant_silence > limit / 2 else self._unfinished(), limit)
        if timing.realtime and not setting_up:
            for name in self._agents:
                running = self.recorder.processes[name].state == "running"
                if running and self._moved - self._heard[name] > SILENT_SECONDS + pause:
                    self._intake.mark(name, "silent", processes.silent())

    def _blame_stall(self, suspects: list[str], seconds: float) -> None:
        recorder = self.recorder
        alive = [name for name in suspects if recorder.processes[name].state != "crashed"]
        quiet = self._waits.quiet(alive, self._now)
        where = "in set-up" if recorder.began is None else f"at step {recorder.step:,}"
        who = f"{listing(quiet)} does not answer" if quiet else "all are alive, so check their links"
        first, *others = quiet[:3] or [""]
        remedy = "If it is only slow, raise run.stall_seconds."
        self.fail(first, f"The run has stood still for {seconds:.0f} s {where}: {who}. {remedy}")
        for name in others:
            self.fail(name, "")
