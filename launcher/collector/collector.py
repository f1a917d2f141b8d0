"""The collector: stores what the processes send, lets the plant run ahead, and decides when a run is over."""

from __future__ import annotations

import os
import time
from typing import Any

import numpy as np

from hopsight.deployment.configs import Timing
from hopsight.errors import RunFailed, listing, waited_too_long
from hopsight.records.progress import ProgressListener
from hopsight.records.reader import Run
from hopsight.records.recorder import Recorder
from hopsight.util.notices import Notice
from hopsight.util.reserved_names import PLANT
from hopsight.util.serialization import to_plain
from hopsight.wire.endpoint import WaitingTold
from hopsight.wire.messages import FAR, Amendment, Bye, Credit, Done, End, Hello, Ready, Rows, Stop, Waiting
from hopsight.wire.transport import IDLE_SECONDS, Transport

from .wait_graph import WaitGraph

_HEARTBEAT_SECONDS = 1.0
_STOP_SECONDS = 2.0  # for the nodes to finish after Ctrl-C or a failure
_LAST_WORDS_SECONDS = 0.8  # after a failure, to store the last rows and hear who waits for whom
_SILENT_SECONDS = 3.0  # in real time, before a node is reported and no longer waited for


class Collector:
    """Call `turn` until `over`, and then `finish`. `failed` holds the processes to blame, with the reason."""

    def __init__(
        self,
        transport: Transport,
        timing: Timing,
        recorder: Recorder,
        progress_listener: ProgressListener,
        since: float,
        by_hand: bool,
    ) -> None:
        self.over = False
        self.failed: dict[str, str] = {}
        self.end: End | None = None
        self.done: dict[str, Done] = {}
        self._transport, self._timing, self._recorder, self._progress_listener = (
            transport,
            timing,
            recorder,
            progress_listener,
        )
        self._agents = recorder.description.agents
        self._since, self._by_hand, self._life = since, by_hand, os.urandom(4).hex()
        self._waits, self._told = WaitGraph(), WaitingTold(progress_listener.tell)
        self._plant_life: str | None = None
        self._plant_ready = False
        self._plant_step = self._credit = 0
        self._stopped: float | None = None
        self._failed_at = self._beat = self._checked = -np.inf
        self._moved = time.monotonic()
        self._heard = dict.fromkeys(recorder.progress, self._moved)

    def turn(self) -> None:
        received = self._transport.receive()
        now = time.monotonic()
        if received is not None and received[1] is not None:
            self._heard[received[0]] = now
            if not self._take(*received):
                self._transport.reject_unexpected(*received)
        if now - self._checked > IDLE_SECONDS or self.end is not None:
            if now - self._checked > 1:  # we were held up ourselves, which is no other process's silence
                self._moved, self._heard = now, dict.fromkeys(self._heard, now)
            self._checked = now
            self._check(now)

    def stop(self) -> None:
        """Ends the run early, and keeps what was collected."""
        if self._stopped is None:
            self._stopped, description = time.monotonic(), self._recorder.description
            self.over = self._recorder.began is None
            self._transport.send(
                PLANT, Stop(None if description.realtime or description.live else self._recorder.step)
            )

    def fail(self, process: str, reason: str) -> None:
        if not self.failed:
            self._failed_at = time.monotonic()
        self.failed.setdefault(process, reason)

    def lose(self, process: str, reason: str) -> None:
        """A process is gone, and not by the script. Only a real-time run outlives that of a node."""
        if process == PLANT or not self._timing.realtime or self._recorder.began is None:
            self.fail(process, reason)
        elif self._recorder.processes[process].state != "dead":
            self._recorder.processes[process].state = "dead"
            self._warn_of(process, reason)

    def dismiss(self) -> str:
        """Tells every process that the run is over. Returns why it failed, if it did."""
        lines = [*self.failed.values(), *self._waits.report(self.failed)] if self.failed else []
        reason = "\n".join(filter(None, lines))
        if self.end is not None and PLANT in self.failed:
            reason = self.failed[PLANT]
        for process in self._heard:
            self._transport.send(process, Bye(reason))
        return reason

    def finish(self, reason: str) -> Run:
        """Raises RunFailed if there is a `reason`."""
        recorder, end = self._recorder, self.end
        recorder.rejected = self._transport.rejected
        if reason:
            return recorder.finish("failed", reason)
        unfinished = self._unfinished()
        if end is not None and unfinished and self._stopped is None:
            recorder.warn(f"{listing(unfinished)} did not finish the run. Estimates that never came are NaN.")
        whole = end is not None and (not unfinished or self._timing.realtime)
        interrupted = end.interrupted or (self._stopped is not None and not whole) if end else True
        return recorder.finish(
            "interrupted" if interrupted else "completed", None, end.steps if end and whole else None
        )

    def _take(self, sender: str, message: Any) -> bool:
        recorder = self._recorder
        match message:
            case Rows():
                self._store(sender, message)
            case Amendment(agent, step, data) if sender in (PLANT, agent):
                try:
                    recorder.amend(agent, step, data)
                except ValueError as fault:
                    self._transport.reject(f"an amendment from {sender}", str(fault))
            case Notice(step, level, text) if level in ("info", "warning"):
                recorder.notice(sender, Notice(step, level, text[:2_000]))
                if sender == PLANT and level == "info" and recorder.description.live:
                    self._progress_listener.tell(text)
            case Waiting():
                self._note_wait(sender, message)
            case Ready(pid, sources):
                self._note_ready(sender, pid, {name: to_plain(source) for name, source in sources.items()})
            case End(steps) if sender == PLANT:
                self.end, recorder.last_step = self.end or message, steps
            case Done(status="completed" | "crashed" | "failed"):
                self._note_done(sender, message)
            case _:
                return False
        return True

    def _store(self, sender: str, rows: Rows) -> None:
        recorder, timing = self._recorder, self._timing
        count, rest = divmod(len(rows.data), 8 * recorder.description.widths[sender])
        ahead = (time.monotonic() - self._heard[PLANT]) / timing.period if timing.realtime else 0
        if rest or not count or np.isinf(np.frombuffer(rows.data)).any():
            return self._transport.reject(f"rows from {sender}", "they are of the wrong size, or not finite")
        if rows.step < recorder.progress[sender] or (
            sender != PLANT and rows.step > self._plant_step + ahead + FAR
        ):
            return self._transport.reject(
                f"rows from {sender}", f"step {rows.step} is repeated or far in the future"
            )
        recorder.rows(sender, rows.step, rows.data)
        statistics = recorder.processes[sender]
        statistics.lives[rows.life] = rows.counts
        if sender == PLANT:
            self._plant_step = rows.step + count
            return None
        self._moved = time.monotonic()
        if statistics.state == "silent":
            statistics.state = "running"
            recorder.notice(sender, Notice(rows.step, "info", "it is heard again"))
        if not timing.realtime and rows.step <= self._credit:
            self._give_credit()

    def _note_ready(self, sender: str, pid: int, sources: dict[str, Any]) -> None:
        recorder, statistics = self._recorder, self._recorder.processes[sender]
        statistics.restarts += statistics.pid not in (None, pid) and recorder.began is not None
        statistics.pid, statistics.sources, self._moved = (
            pid,
            sources or statistics.sources,
            time.monotonic(),
        )
        statistics.state = "ready" if recorder.began is None else "running"
        self.done.pop(sender, None)
        self._plant_ready |= sender == PLANT
        if recorder.began is not None:
            recorder.summarise()
        elif self._plant_ready and all(a.pid for a in recorder.processes.values()):
            recorder.begin(self._since)

    def _note_done(self, sender: str, done: Done) -> None:
        statistics = self._recorder.processes[sender]
        statistics.lives[done.life], self.done[sender], self._moved = (
            done.counts,
            done,
            time.monotonic(),
        )
        if done.sources is not None:
            statistics.sources = {name: to_plain(source) for name, source in done.sources.items()}
        if done.status == "failed":
            self.lose(sender, f"{sender} failed: {done.reason[:2_000]}")
        else:
            statistics.state = "done" if done.status == "completed" else done.status

    def _note_wait(self, sender: str, waiting: Waiting) -> None:
        self._waits.note(sender, waiting)
        if sender == PLANT:
            self._plant_step = max(self._plant_step, waiting.step)
            if self._plant_life not in (None, waiting.life) and self._recorder.began is not None:
                self.fail(PLANT, "The plant server was started again, which begins another run.")
            self._plant_life = waiting.life
            if self._by_hand and self._plant_ready and self._recorder.began is None:
                self._recorder.begin(self._since)  # we have joined a run that was going on
        if waiting.outside:
            self._moved = time.monotonic()
            if waiting.names:
                self._told(waiting.names)

    def _reached(self, agent: str) -> int:
        """The agent's next step, which lies beyond a scripted outage."""
        step = self._recorder.progress[agent]
        return next((end for crash, end in self._agents[agent].outages if crash <= step < end), step)

    def _give_credit(self) -> None:
        credit = min(2**52, *map(self._reached, self._agents))
        if credit > self._credit:
            self._credit = credit
            self._transport.send(PLANT, Credit(credit))

    def _unfinished(self) -> list[str]:
        steps = self.end.steps if self.end else np.inf
        return [
            name
            for name in self._agents
            if name not in self.done
            or (self.done[name].status != "completed" and self._reached(name) < steps)
        ]

    def _check(self, now: float) -> None:
        recorder, timing = self._recorder, self._timing
        recorder.rejected = self._transport.rejected
        try:
            recorder.keep_up()
        except RunFailed as failure:
            self.fail("", str(failure))
        if now - self._beat > _HEARTBEAT_SECONDS:
            self._beat = now
            self._give_credit()
            self._transport.send(PLANT, Credit(self._credit) if self._plant_ready else Hello(self._life))
        ended = self.end is not None and PLANT in self.done and not self._unfinished()
        # If only the plant has failed, the nodes still finish the steps that it gave them.
        finishing = self.end is not None and list(self.failed) == [PLANT] and now - self._moved < 1
        if ended or (self._stopped is not None and now - self._stopped > _STOP_SECONDS):
            self.over = True
        elif self.failed and not finishing:
            # In lockstep, nodes wait for nobody until they have used up the readings that they hold.
            last = self._failed_at if timing.realtime else max(self._failed_at, self._moved)
            self.over = now - last > _LAST_WORDS_SECONDS or now - self._failed_at > _STOP_SECONDS
        elif self.end is not None and timing.realtime:
            gone = all(recorder.processes[name].state == "dead" for name in self._unfinished())
            patience = _LAST_WORDS_SECONDS if gone else _SILENT_SECONDS + timing.period / 2
            self.over = now - self._moved > patience
        elif not self.failed:
            self._check_progress(now)

    def _check_progress(self, now: float) -> None:
        recorder, timing = self._recorder, self._timing
        if self._by_hand and self._plant_life is None and not self._plant_ready:
            self._told(["the plant server"])
            self._moved = self._heard[PLANT] = now
            if now - self._since > timing.wait_seconds:
                self.fail(PLANT, str(waited_too_long(["the plant server"], timing.wait_seconds)))
            return
        if self._credit > self._plant_step:
            self._moved = now  # the script has taken every agent out
        pause = 2 * timing.period * timing.realtime
        limit = timing.set_up_seconds if recorder.began is None else timing.stall_seconds + pause
        if now - min(self._moved, self._heard[PLANT]) > limit:
            self._blame_stall([PLANT] if now - self._heard[PLANT] > limit / 2 else self._unfinished(), limit)
        for name in self._agents if timing.realtime and recorder.began is not None else ():
            statistics = recorder.processes[name]
            if statistics.state == "running" and self._moved - self._heard[name] > _SILENT_SECONDS + pause:
                statistics.state = "silent"
                self._warn_of(name, "it is silent; the others go on")

    def _blame_stall(self, suspects: list[str], seconds: float) -> None:
        recorder = self._recorder
        quiet = self._waits.quiet([name for name in suspects if recorder.processes[name].state != "crashed"])
        where = "in set-up" if recorder.began is None else f"at step {recorder.step:,}"
        who = f"{listing(quiet)} does not answer" if quiet else "all are alive, so check their links"
        first, *others = quiet[:3] or [""]
        remedy = "If it is only slow, raise run.stall_seconds."
        self.fail(first, f"The run has stood still for {seconds:.0f} s {where}: {who}. {remedy}")
        for name in others:
            self.fail(name, "")

    def _warn_of(self, agent: str, text: str) -> None:
        self._recorder.notice(agent, Notice(self._recorder.progress[agent], "warning", text))
