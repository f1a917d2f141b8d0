"""What the sources that listen to a rig share: a sample is a step, and the reply is the input.

The driver reads the device itself whenever it asks, so it never takes its own lateness for the rig's
silence. A thread reads it the rest of the time, so the system's small buffers do not overflow. One
lock guards the device and all state. The rig is taken to hold the newest input that it was sent.
"""

from __future__ import annotations

import threading
import time
from abc import abstractmethod

import numpy as np

from ..util.arrays import Array
from .base import Channel, Sample, Source, SourceSpec
from .counter import Counter
from .notes import Notes, counted
from .sample_queue import Arrival, SampleQueue
from .samples import Bad, Layout, blank_infinite

_BACKLOG_BYTES = 64 << 20
_LONG_SILENCE = 5.0  # seconds that are reported however often the rig has stalled before


class Live(Source):
    """A subclass opens its device, and then calls `_listen`."""

    def __init__(self, spec: SourceSpec, channel: Channel) -> None:
        super().__init__(spec, channel)
        self._layout = Layout(channel.outputs, bool(spec.options.get("counter")))
        self._timeout: float = spec.options.get("timeout", 3 * channel.period)
        # Where silence makes no gaps, a short one is not worth a message.
        self._patience = self._timeout if channel.realtime else spec.options.get("timeout", self._timeout + 1)
        self._notes = Notes(channel.warn)
        self._backlog = SampleQueue(_BACKLOG_BYTES // (256 + 8 * channel.outputs))
        self._lock, self._closed = threading.Condition(), threading.Event()
        self._reader = threading.Thread(target=self._keep_reading, name="hopsight source", daemon=True)
        self._counter: Counter | None = None
        self._sent: Array | None = None
        self._started = self._begun = self._said_quiet = self._said_dropped = False
        self._too_early = 0  # good samples before the start
        self._heard = self._stepped = time.monotonic()
        self._filled = 0  # gaps made by the clock since the rig was last heard

    @abstractmethod
    def _await(self, seconds: float) -> None:
        """Sleeps until there may be something to read. Only this runs without the lock."""

    @abstractmethod
    def _read(self) -> bool:
        """Passes a batch of what has come to `_take`, without blocking. Says whether there may be more."""

    @abstractmethod
    def _send(self, u: Array) -> bool:
        """Says whether the input is on its way. Never blocks."""

    @abstractmethod
    def _release(self, safe: Array) -> None:
        """Sends the safe input, if the plant has inputs, and closes the device."""

    def start(self) -> None:
        with self._lock:
            self._drain()
            self._started, self._heard = True, time.monotonic()

    def keep_newest(self, count: int) -> None:
        with self._lock:
            self._read()
            extra = self._backlog.steps - count
            self._backlog.drop(extra)
            if extra > 0 and not self._said_dropped:
                self._said_dropped = True
                self._notes.say(
                    f"dropped {counted(extra, 'old sample')} of {self.describe()}, which is ahead of the "
                    "steps. Further drops are not reported"
                )

    def wait(self, seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        with self._lock:
            while True:
                now = time.monotonic()  # before the read, so that an empty read proves silence until now
                more = not self._backlog.steps and self._read()
                ready = self._backlog.steps > 0 or now >= self._next_gap
                if ready or now >= deadline:
                    break
                if not more:
                    self._lock.wait(min(deadline, self._next_gap) - time.monotonic())
            if not self._backlog.steps:
                self._report_silence(now)
        self._notes.flush()
        return ready

    def step(self, u: Array) -> Sample:
        with self._lock:
            if self.channel.inputs and self.channel.realtime:
                self._read()
            if self._backlog.steps:
                arrival = self._backlog.take()
            else:
                # A rig that has gone quiet may still listen, and u may be the safe input.
                arrival = Arrival(None, self._sent, wants_reply=True)
                self._filled += 1
            applied = self._reply(arrival, u) if self.channel.inputs else None
            self._stepped = time.monotonic()
        self._notes.flush()
        if arrival.readings is None:
            return Sample(np.full((self.channel.outputs, 1), np.nan), None, applied)
        return Sample(arrival.readings, None, applied)

    def close(self, safe: Array) -> None:
        if self._closed.is_set():
            return
        self._closed.set()
        with self._lock:
            self._drain()  # to learn where the rig is now
            self._release(safe)
        self._reader.join(2)
        self._notes.flush()

    def _reply(self, arrival: Arrival, u: Array) -> Array | None:
        """Sends u, and gives what the rig had in this step if that is something else."""
        if not arrival.wants_reply:
            return arrival.held
        if not self._send(u):
            return self._sent
        self._sent = u.copy()
        if self.channel.realtime and self._backlog.steps:
            return self._backlog.next.held  # the rig had ended this step before u could reach it
        return None

    @property
    def _next_gap(self) -> float:
        if not (self.channel.realtime and self._begun):
            return float("inf")
        return self._heard + self._timeout + self._filled * self.channel.period

    def _report_silence(self, now: float) -> None:
        # In lockstep the rig may have been waiting for our reply.
        silence = now - (self._heard if self.channel.realtime else max(self._heard, self._stepped))
        if not self._begun and self._too_early and silence > self._timeout + 1:
            self._notes.say(
                f"{self.describe()} sent {counted(self._too_early, 'sample')} before the cluster was ready, "
                "and none since. Those were dropped: start the rig later, or have it repeat until answered"
            )
            self._too_early = 0
        if self._begun and not self._said_quiet and silence >= self._patience:
            then = "stepping on with gaps" if self.channel.realtime else "waiting for it"
            text = f"{self.describe()} has gone quiet: no good sample for {silence:.2g} s, {then}"
            if self._notes.allows("quiet"):
                self._said_quiet = self._notes.ration("quiet", text, free=3)
            elif silence > _LONG_SILENCE:
                self._notes.say(text)
                self._said_quiet = True

    def _listen(self) -> None:
        if self._layout.counter:
            self._counter = Counter(self.channel.period, self._notes, self.describe(), self._count_garbled)
        self._reader.start()

    def _keep_reading(self) -> None:
        while not self._closed.is_set():
            self._await(0.05)
            with self._lock:
                if not self._closed.is_set():
                    self._read()
                if self._backlog.steps:
                    self._lock.notify()

    def _drain(self) -> None:
        deadline = time.monotonic() + 0.5
        while self._read() and time.monotonic() < deadline:
            pass

    def _take(self, sample: Array | Bad) -> None:
        if isinstance(sample, Bad):
            self._take_bad(sample)
            return
        readings = sample[int(self._layout.counter) :, None]
        fault = blank_infinite(readings[:, 0])
        if fault and not self._begun:
            self._take_bad(fault)
        elif not self._started:
            self._too_early += 1
        else:
            self._begun = True
            if fault:
                self._count_garbled(fault)
            if self._counter is None:
                self._add([readings])
                return
            placed = self._counter.place(int(sample[0]), readings, time.monotonic())
            if placed.samples:
                self._add(list(placed.samples), placed.skipped)
            elif placed.doubted:
                self._repeat_input()

    def _take_bad(self, bad: Bad) -> None:
        if not self._begun:
            text = f"ignored before the first good sample: {self.describe()} sent {bad.cause}"
            self._notes.ration(f"early {bad.kind}", text)
            return
        self._count_garbled(bad)
        if self._counter is not None:
            self._repeat_input()  # the next counter will tell whether this was a step
        elif not (bad.kind == "partial" and self._filled):  # the clock has made that gap already
            self._add([None])

    def _count_garbled(self, bad: Bad) -> None:
        self.garbled += 1
        self._notes.ration(bad.kind, f"a garbled sample is a gap: {self.describe()} sent {bad.cause}")

    def _repeat_input(self) -> None:
        """Answers a sample that is no step as yet, for a rig that waits for each reply."""
        if self._sent is not None and not self._closed.is_set():
            self._send(self._sent)

    def _add(self, samples: list[Array | None], skipped: int = 0) -> None:
        now, gaps = time.monotonic(), skipped - self._filled
        arrivals = [Arrival(None, self._sent, False, gaps)] if gaps > 0 else []
        arrivals += [Arrival(readings, self._sent, False) for readings in samples]
        arrivals[-1].wants_reply = True
        for arrival in arrivals:
            if not self._backlog.add(arrival):
                text = f"the run is over {self._backlog.room:,} samples behind {self.describe()}"
                self._notes.ration("overflow", f"{text}: newer ones become gaps. Slow the rig down")
        if self._said_quiet:
            self._notes.say(f"{self.describe()} is back after {now - self._heard:.3g} s")
        self._heard, self._filled, self._said_quiet = now, 0, False
