"""Which step each sample of a live rig belongs to: the one in which it was taken.

The rig's counter says so, or else the order of arrival and the clock. One rule serves the plant's rig,
which sets the pace, and a node's own sensor, which follows the plant's steps. Nothing here reads a clock
or a device: the time is passed in.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections import deque

from ...health.kinds import devices
from ..base import Channel
from ..notes import Notes
from .sample_queue import Arrival, SampleQueue
from .timing import RateMeter, StepClock

BUNCHED = 0.3  # periods. Samples that are closer than this have come together
_WAITED_IN_VAIN = 1.5  # periods
_LONGEST_RUSH = 5.0  # seconds
_GRACE = 0.25  # periods after it was due in which a step still gets a sensor's first sample


class Timeline(ABC):
    """Files arrivals in a queue under their steps, and says when a step must go on without one."""

    def __init__(self, channel: Channel, timeout: float, queue: SampleQueue, notes: Notes, rig: str) -> None:
        self.queue = queue
        self._channel = channel
        self._period = channel.period
        self._timeout = timeout
        self._notes = notes
        self._rig = rig
        self._leads = channel.realtime and not channel.follows
        self._follows = channel.realtime and channel.follows
        self._rig_clock = StepClock(channel.period, memory=8)
        self._plant_clock = StepClock(channel.period, memory=16)
        self._followed_step = -1
        self._followed_since = math.inf
        self._plant_is_steady = False  # and not rushing through a backlog, which would make its clock wrong
        self._rate = RateMeter(channel.period)
        self._said_rate = False
        self._unplaced: deque[Arrival] = deque(maxlen=64)  # a follower's first, until it knows their steps
        self._unplaced_since = 0.0
        self._heard = math.inf  # when the newest sample came
        self._step_after_heard = 0  # the first step that was still open then
        self._planned_gaps = 0  # the steps from there on in which a slow rig is silent by plan
        self._first_counts = 0
        self._stride: int | None = None if channel.realtime and channel.every > 1 else 1

    @abstractmethod
    def add(self, arrival: Arrival) -> None:
        """Takes a sample that has just come."""

    @abstractmethod
    def _place_first(self, arrivals: list[Arrival]) -> None:
        """Ties a follower's first samples to the plant's steps."""

    @property
    def next_number(self) -> int | None:
        return None

    @property
    def next_event(self) -> float:
        """When `advance_to` or `is_ready` may have something new to say, though no sample comes."""
        if self._unplaced and self._plant_clock:
            if not self._may_place_first():
                return self._followed_since + _LONGEST_RUSH
            quiet_at = self._unplaced[-1].time + BUNCHED * self._period
            return min(quiet_at, self._unplaced_since + 2 * self._period)
        return self._next_gap

    @property
    def overdue(self) -> float:
        """For how long the next step will have waited in vain, if it is a gap of silence."""
        if self.queue or not self._leads or self._silent_steps < self._planned_gaps:
            return 0.0
        return max(self._timeout - self._period, 0.0)

    def follow(self, step: int, due: float) -> None:
        """Takes the newest of the plant's steps, and when it was taken."""
        if step == self._followed_step:
            return
        self._followed_step = step
        self._followed_since = min(due, self._followed_since)
        # While the plant's rig is silent, each step waits out a timeout. That does not move the clock.
        lateness = self._plant_clock.step_at(due) - step if self._plant_clock else 0.0
        self._plant_is_steady = bool(self._plant_clock) and lateness > -_GRACE
        if not _WAITED_IN_VAIN < lateness < self._timeout / self._period:
            self._plant_clock.note(step, due)

    def advance_to(self, now: float) -> None:
        """Says that all samples up to this time have been added."""
        if self._unplaced and now >= self.next_event:
            arrivals = list(self._unplaced)
            self._unplaced.clear()
            self._place_first(arrivals)

    def is_ready(self, now: float) -> bool:
        """Whether the next step can be taken, with its sample or as a gap."""
        if self.queue:
            return True
        if self._channel.follows and not self._channel.realtime:
            return self.queue.next_step % self._channel.every != 0
        if self._follows:
            return self._silent_steps < self._planned_gaps - 1
        return now >= self._next_gap

    @property
    def _silent_steps(self) -> int:
        return self.queue.next_step - self._step_after_heard

    @property
    def _next_gap(self) -> float:
        if not self._leads:
            return math.inf
        patience = self._period if self._silent_steps < self._planned_gaps else self._timeout
        return self._heard + patience + self._silent_steps * self._period

    def _may_place_first(self) -> bool:
        return True

    def _keep_unplaced(self, arrival: Arrival) -> None:
        if not self._unplaced:
            self._unplaced_since = arrival.time
        else:
            counts = max(arrival.number - self._unplaced[-1].number, 1)
            self._learn_stride(counts, arrival.time - self._unplaced[-1].time)
        self._unplaced.append(arrival)

    def _step_for(self, time: float) -> int:
        """The plant's step whose wait a sample at this time meets, with room for jitter."""
        return math.ceil(self._plant_clock.step_at(time) - _GRACE)

    @property
    def _offset(self) -> float:
        """The periods by which a follower's promptest samples come after their steps are due."""
        return self._rig_clock.origin - self._plant_clock.origin

    def _put_newest(self, step: int, arrival: Arrival) -> None:
        is_slow = not self._rig_clock or step - self.queue.newest_step > 1
        self.queue.put(step, arrival)
        self._rig_clock.note(step, arrival.time)
        self._heard = arrival.time
        self._step_after_heard = max(step + 1, self.queue.next_step)
        next_planned = step + (self._channel.every if is_slow else 1)
        self._planned_gaps = next_planned - self._step_after_heard

    def _learn_stride(self, counts: int, seconds: float) -> int:
        """The steps from one count to the next, given how far apart the last two samples are.

        A slow rig may count steps, or only its readings. The first pause after its first bunch tells.
        """
        if self._stride is None:
            self._first_counts += counts
            if seconds > BUNCHED * self._period:
                every = self._channel.every
                self._stride = every if seconds / self._first_counts > math.sqrt(every) * self._period else 1
        return self._stride or 1

    def _measure_rate(self, steps: int, time: float, doubt: str = "") -> None:
        if not self._channel.realtime or self._said_rate:
            return
        if (rate := self._rate.note(steps, time)) is None:
            return
        self._said_rate = True
        self._notes.say(devices.wrong_rate(self._rig, rate, self._period, self._stride or 1, doubt))
