"""What pushed sources share. The clock makes the steps, and each value goes to the one nearest to its time.

The plant's source keeps that clock itself, and a node's follows the plant's. Values come in any thread, so
one lock guards all state.
"""

from __future__ import annotations

import math
import threading
import time
from abc import abstractmethod
from collections import deque
from collections.abc import Sequence

import numpy as np

from ...health.kinds import devices
from ...health.notice import Notice
from ...util.arrays import Array
from ..base import MAX_LATENESS, Channel, LateSample, Sample, Source, SourceSpec
from ..live.timing import StepClock
from ..notes import Notes
from ..push_plan import PushPlan
from .step_slots import StepSlots

Values = Sequence[tuple[int, float]]  # each with its column

_NODE_WAITS = 0.4  # periods for the values of a step. After half of one, the node goes on without any
_HEAD_START_SECONDS = 0.25  # at most, for the first values
_WAITED_IN_VAIN = (1.5, 3.0)  # periods by which the steps are late while the plant's rig is silent
_MOST_UNPLACED = 4096
_REMIND_SECONDS = 3600.0


class Pushed(Source):
    """A subclass passes values to `_push`, and writes `_apply` and `_release`."""

    live = True
    pushed = True

    def __init__(self, spec: SourceSpec, channel: Channel) -> None:
        super().__init__(spec, channel)
        assert spec.plan is not None
        self._plan: PushPlan = spec.plan
        self._missing = {*self.missing.tolist(), *self.missing.astype(np.float32).tolist()}
        self._window = min(max(self._plan.window, 1), MAX_LATENESS) * channel.period
        self._lock = threading.Condition()
        self._notes = Notes(channel.report)
        self._rare_notes = Notes(channel.report, _REMIND_SECONDS)
        self._slots = self._new_slots(0)
        self._origin: float | None = None  # when step 0 is due, by `time.monotonic`
        self._unplaced: deque[tuple[float, Values]] = deque(maxlen=_MOST_UNPLACED)  # until that is known
        self._plant_clock = StepClock(channel.period, memory=16)
        self._sought = 0
        self._crowded: set[int] = set()
        self._sent: Array | None = None
        self._closed = threading.Event()

    @abstractmethod
    def _apply(self, u: Array) -> bool:
        """Says whether the input is on its way, or has no way to go."""

    @abstractmethod
    def _release(self, safe: Array) -> None:
        """Applies the safe input, if the plant has inputs, and lets the sensors go."""

    def seek(self, step: int) -> None:
        with self._lock:
            self._sought = step
            if self.channel.follows:
                self._slots.skip_to(step)
            elif self._origin is not None:
                self._origin -= (step - self._slots.next_step) * self.channel.period
                self._slots.renumber(step)

    def start(self) -> None:
        period = self.channel.period
        with self._lock:
            self._slots = self._new_slots(self._sought)
            self._plant_clock = StepClock(period, memory=16)
            self._origin = None
            if not self.channel.follows:
                head_start = 0.0 if self._plan.lag else min(period / 4, _HEAD_START_SECONDS)
                self._set_clock(time.monotonic() + head_start - self._sought * period)

    def follow(self, step: int, due: float) -> None:
        clock = self._plant_clock
        if not (clock and _WAITED_IN_VAIN[0] < clock.step_at(due) - step < _WAITED_IN_VAIN[1]):
            clock.note(step, due)
        with self._lock:
            self._set_clock((clock.origin - self._plan.lag) * self.channel.period)

    def wait(self, seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        with self._lock:
            while (left := self._seconds_to_wait()) > 0 and (allowed := deadline - time.monotonic()) > 0:
                self._lock.wait(min(left, allowed))
        self._attend()
        return left <= 0

    def step(self, u: Array) -> Sample:
        outputs, inputs = self.channel.outputs, self.channel.inputs
        with self._lock:
            row = self._slots.take()
        readings, reported, truth = row[:outputs], row[outputs : outputs + inputs], row[outputs + inputs :]
        applied = None
        if inputs:
            if self._apply(u):
                self._sent = u.copy()
            applied = np.where(np.isnan(reported), u if self._sent is None else self._sent, reported)
        self._attend()
        return Sample(readings, truth if len(truth) else None, applied)

    def take_late(self) -> list[LateSample]:
        with self._lock:
            return self._slots.take_late()

    def close(self, safe: Array) -> None:
        if not self._closed.is_set():
            self._closed.set()
            self._release(safe)
            self._flush()

    def _attend(self) -> None:
        """Passes on, in the driver's thread, what the others have found."""
        self._flush()

    def _flush(self) -> None:
        self._notes.flush()
        self._rare_notes.flush()

    def _push(self, sender: str, values: Values, taken: float | None) -> None:
        """`taken` is in Unix seconds, or None for the present. `sender` is its name in a warning."""
        offset = 0.0 if taken is None else taken - time.time()
        when = time.monotonic() + offset
        with self._lock:
            if abs(offset) > self._window:
                self._say_once(devices.clock_off(sender, offset, self._window), sender)
                if offset > 0 or -offset > MAX_LATENESS * self.channel.period:
                    self.garbled += 1
                    return
            if self._origin is None:
                self._unplaced.append((when, values))
            else:
                self._place((when - self._origin) / self.channel.period, values)

    def _reject(self, sender: str, cause: str, kind: str) -> None:
        """Counts a gap, and quotes the first of each `kind` from a sender."""
        with self._lock:
            self.garbled += 1
            self._say_once(devices.garbled(sender, cause), f"{sender} {kind}")

    def _say_once(self, notice: Notice, topic: str = "") -> None:
        with self._lock:
            self._rare_notes.limited(notice, topic=topic)

    def _warn_if_steered(self, remedy: str) -> None:
        """For a source that has no way to apply an input."""
        if self.channel.inputs and self._plan.steered:
            reason = f"the agents are told of feedback that nothing applies. {remedy}"
            self._say_once(devices.input_not_sent(self.describe(), reason))

    def _new_slots(self, first_step: int) -> StepSlots:
        return StepSlots(self.channel.outputs, self.channel.inputs, len(self._plan.names), first_step)

    def _set_clock(self, origin: float) -> None:
        self._origin = origin
        while self._unplaced:
            when, values = self._unplaced.popleft()
            self._place((when - origin) / self.channel.period, values)

    def _place(self, position: float, values: Values) -> None:
        slots = self._slots
        for column, value in values:
            if math.isnan(value) or value in self._missing:
                continue
            is_alone = slots.put(position, column, value)
            if not is_alone and column < self.channel.outputs and column not in self._crowded:
                self._crowded.add(column)
                self._say_once(devices.several_in_a_step(self._plan.names[column]))
        if self.channel.follows and slots.is_complete:
            self._lock.notify()

    def _seconds_to_wait(self) -> float:
        follows = self.channel.follows
        if self._origin is None or (follows and self._slots.is_complete):
            return 0.0
        position = self._slots.next_step + (_NODE_WAITS if follows else self._plan.lag)
        return self._origin + position * self.channel.period - time.monotonic()
