"""What the sources that listen to a rig share: a sample is a step, and the reply is the input.

The driver reads the device itself whenever it asks, so it never takes its own lateness for the rig's
silence. A thread reads it the rest of the time, so that the system's small buffers do not overflow and
each sample has its time of arrival. One lock guards the device and all state. The rig is taken to hold
the newest input that it was sent. `timeline.py` says which step a sample belongs to.
"""

from __future__ import annotations

import threading
import time
from abc import abstractmethod
from typing import ClassVar

import numpy as np

from ...errors import RunFailed
from ...health.kinds import devices
from ...util.arrays import Array
from ...util.scenario_keys import ScenarioKey
from ..base import MISSING, Channel, LateSample, Sample, Source, SourceSpec
from ..notes import Notes
from ..samples import Bad, SampleLayout, blank_unusable
from .sample_queue import Arrival, SampleQueue
from .timeline import Timeline
from .timeline_by_arrival import ArrivalTimeline
from .timeline_by_counter import CounterTimeline

_QUEUE_BYTES = 64 << 20
_LONG_SILENCE = 5.0  # seconds that are reported however often the rig has stalled before


class Live(Source):
    """A source whose device sends samples by itself. A subclass opens the device, and calls `_listen`."""

    keys: ClassVar[tuple[ScenarioKey, ...]] = (
        ScenarioKey("counter", bool, "Each sample starts with the rig's own step number"),
        ScenarioKey(
            "timeout", float, "Seconds of silence before gaps begin. By default 3 periods", bounds={"gt": 0}
        ),
        MISSING,
    )
    live = True

    def __init__(self, spec: SourceSpec, channel: Channel) -> None:
        super().__init__(spec, channel)
        self._layout = SampleLayout(channel.outputs, bool(spec.options.get("counter")))
        self._timeout: float = spec.options.get("timeout", 3 * channel.period)
        self._leads = channel.realtime and not channel.follows
        # Where silence holds up no step, a short one is not worth a message.
        self._patience = self._timeout if self._leads else spec.options.get("timeout", self._timeout + 1)
        self._notes = Notes(channel.report)
        self._lock = threading.Condition()
        self._closed = threading.Event()
        self._reader = threading.Thread(target=self._keep_reading, name="hopsight source", daemon=True)
        self._first_step = 0
        self._sent: Array | None = None
        self._started = False
        self._begun = False  # whether a good sample has come since the start
        self._said_quiet = False
        self._unusable: Bad | None = None  # the last sample, unless that was good
        self._too_early = 0  # good samples before the start
        self._heard = self._stepped = time.monotonic()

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

    def _as_sent(self, u: Array) -> Array:
        """The input that the rig gets for this one, if the link rounds it."""
        return u

    @property
    def next_number(self) -> int | None:
        with self._lock:
            return self._timeline.next_number

    def seek(self, step: int) -> None:
        with self._lock:
            self._first_step = step
            if self.channel.follows:  # the plant's own steps never go on without its rig
                self._queue.skip_to(step)

    def start(self) -> None:
        with self._lock:
            self._drain()
            self._timeline = self._new_timeline()
            self._started = True
            self._heard = time.monotonic()

    def follow(self, step: int, due: float) -> None:
        with self._lock:
            self._timeline.follow(step, due)

    def wait(self, seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        with self._lock:
            while True:
                now = time.monotonic()  # before the read, so that an empty read proves silence until now
                more = not self._queue and self._read()
                if not (self._queue or more):
                    self._timeline.advance_to(now)
                    self._repeat_input()
                ready = bool(self._queue) or (not more and self._timeline.is_ready(now))
                if ready or now >= deadline:
                    break
                if not more:
                    self._lock.wait(min(deadline, self._timeline.next_event) - time.monotonic())
            self.overdue = self._timeline.overdue
            if not self._queue:
                self._report_silence(now)
        self._notes.flush()
        return ready

    def waited_in_vain(self, seconds: float) -> RunFailed:
        if self._unusable is None:
            return super().waited_in_vain(seconds)
        nothing = f"No usable sample has come from {self.describe()} in {seconds:g} s"
        return RunFailed(f"{nothing}. It sent {self._unusable.cause}")

    def step(self, u: Array) -> Sample:
        with self._lock:
            if self.channel.inputs and self.channel.realtime:
                self._read()
            rig_is_past = bool(self._queue)
            arrival = self._queue.take()
            applied = self._answer(arrival, rig_is_past, u) if self.channel.inputs else None
            self._stepped = time.monotonic()
        self._notes.flush()
        if arrival is None or arrival.readings is None:
            return Sample(np.full((self.channel.outputs, 1), np.nan), None, applied)
        return Sample(arrival.readings, None, applied)

    def take_late(self) -> list[LateSample]:
        with self._lock:
            late = self._queue.take_late()
        if late and (age := max(sample.age for sample in late)) > 1:
            self._notes.limited(devices.late_sample(self.describe(), age, can_wait=self._leads))
        return late

    def close(self, safe: Array) -> None:
        if self._closed.is_set():
            return
        self._closed.set()
        with self._lock:
            self._drain()  # to learn where the rig is now
            self._release(safe)
        self._reader.join(2)
        self._notes.flush()

    @property
    def _queue(self) -> SampleQueue:
        return self._timeline.queue

    def _new_timeline(self) -> Timeline:
        queue = SampleQueue(_QUEUE_BYTES // (256 + 8 * self.channel.outputs), self._first_step)
        rig = self.describe()
        if self._layout.counter:
            return CounterTimeline(self.channel, self._timeout, queue, self._notes, rig, self._count_garbled)
        return ArrivalTimeline(self.channel, self._timeout, queue, self._notes, rig)

    def _answer(self, arrival: Arrival | None, rig_is_past: bool, u: Array) -> Array | None:
        """Sends u if it can still serve, and gives what the rig had in this step if that is another input."""
        upcoming = self._queue.upcoming
        if arrival is None and rig_is_past:
            return self._sent if upcoming is None else upcoming.held
        if arrival is not None and arrival.answered:
            return arrival.held
        # A rig that has gone quiet may still listen, and u may be the safe input.
        rounded = self._as_sent(u)
        if not self._send(rounded):
            return self._sent
        self._sent = rounded.copy()
        if self.channel.realtime and upcoming is not None:
            return upcoming.held  # the rig had ended this step before u could reach it
        return None if np.array_equal(rounded, u) else rounded

    def _repeat_input(self) -> None:
        """Answers a sample that no step will answer, for a rig that waits for each reply."""
        if self._queue.owes_reply and self._sent is not None and not self._closed.is_set():
            self._send(self._sent)
        self._queue.owes_reply = False

    def _report_silence(self, now: float) -> None:
        # In lockstep the rig may have been waiting for our reply.
        silence = now - (self._heard if self.channel.realtime else max(self._heard, self._stepped))
        unplanned = silence - (self.channel.every - 1) * self.channel.period
        if not self._begun and self._too_early and unplanned > self._timeout + 1:
            self._notes.say(devices.started_early(self.describe(), self._too_early))
            self._too_early = 0
        if self._begun and not self._said_quiet and unplanned >= self._patience:
            quiet = devices.rig_quiet(self.describe(), silence, self.channel.realtime)
            if self._notes.allows(quiet.kind):
                self._said_quiet = self._notes.limited(quiet, burst=3)
            elif unplanned > _LONG_SILENCE:
                self._notes.say(quiet)
                self._said_quiet = True

    def _listen(self) -> None:
        self._timeline = self._new_timeline()
        self._reader.start()

    def _keep_reading(self) -> None:
        while not self._closed.is_set():
            self._await(0.05)
            with self._lock:
                if not self._closed.is_set():
                    self._read()
                self._lock.notify()

    def _drain(self) -> None:
        deadline = time.monotonic() + 0.5
        while self._read() and time.monotonic() < deadline:
            pass

    def _take(self, sample: Array | Bad) -> None:
        if isinstance(sample, Bad):
            self._take_bad(sample)
            return
        self._unusable = None
        readings = sample[int(self._layout.counter) :, None]
        fault = blank_unusable(readings[:, 0], self.missing)
        if fault and not self._begun and np.isnan(readings).all():
            self._take_bad(fault)
        elif not self._started:
            self._too_early += 1
        else:
            self._begun = True
            if fault:
                self._count_garbled(fault)
            self._add(readings, int(sample[0]) if self._layout.counter else 0)

    def _take_bad(self, bad: Bad) -> None:
        self._unusable = bad
        if self._begun:
            self._count_garbled(bad)
            self._add(None)
        else:
            notice = devices.ignored_early(self.describe(), bad.cause, bad.suspect)
            self._notes.limited(notice, topic=bad.kind)

    def _count_garbled(self, bad: Bad) -> None:
        self.garbled += 1
        self._notes.limited(devices.garbled(self.describe(), bad.cause, bad.suspect), topic=bad.kind)

    def _add(self, readings: Array | None, number: int = 0) -> None:
        now = time.monotonic()
        self._timeline.add(Arrival(readings, now, self._sent, number))
        self._repeat_input()
        if self._queue.overflowed:
            self._queue.overflowed = False
            self._notes.limited(devices.queue_full(self.describe(), self._queue.room))
        if readings is None and self._layout.counter:
            return
        if self._said_quiet:
            self._notes.say(devices.rig_back(self.describe(), now - self._heard))
        self._heard = now
        self._said_quiet = False
