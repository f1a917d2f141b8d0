"""The steps of samples that carry no number."""

from __future__ import annotations

import math

from ...health.kinds import devices
from ..base import Channel
from ..notes import Notes
from .sample_queue import Arrival, SampleQueue
from .timeline import BUNCHED, Timeline

_A_STEP = 0.75  # periods. A sample that is off by this much is nearer to another step
_DRAINING = 0.8  # periods. Samples that are closer than this may be a backlog on a slow line
_RATE_ERROR = 0.05  # by which a rig may be slow without a warning
_DOUBT_SECONDS = 2.0
_LONGEST_HOLD = 5.0  # seconds


class ArrivalTimeline(Timeline):
    """A timeline on which each sample is the next step, for as long as that agrees with the clock.

    After a silence, samples are held until it shows what they are. A backlog catches up with the clock, and
    fills the steps of the silence. Otherwise samples were lost, and the newest belongs to the present step.
    """

    def __init__(self, channel: Channel, timeout: float, queue: SampleQueue, notes: Notes, rig: str) -> None:
        super().__init__(channel, timeout, queue, notes, rig)
        self._last_step = queue.newest_step
        self._count = 0
        self._held: list[Arrival] = []
        self._taken_as_lost = 0  # lately. If they come after all, they must not run ahead of the clock
        self._doubt_ends = 0.0
        self._origin_before_loss = 0.0
        # The plant's rig has until its timeout, and a node's own sensor must keep to the plant's steps.
        self._tolerance = _A_STEP if channel.follows else max(timeout / channel.period - 1, _A_STEP)

    @property
    def next_event(self) -> float:
        return min(self._held_until, super().next_event)

    def add(self, arrival: Arrival) -> None:
        if not self._channel.realtime:
            self._put(self._step_in_lockstep(arrival), arrival)
        elif self._rig_clock:
            self._add_by_clock(arrival)
        elif self._follows:
            self._keep_unplaced(arrival)
        else:
            self._put(self._last_step + 1, arrival)

    def advance_to(self, now: float) -> None:
        if now >= self._held_until:
            lag = self._lag_of_held()
            explained = self._tolerance + _RATE_ERROR * (self._stride or 1) * (len(self._held) - 1)
            self._release(lost=round(lag) if lag >= explained else 0)
        super().advance_to(now)

    def _step_in_lockstep(self, arrival: Arrival) -> int:
        """With no clock to go by, a slow sensor's reading belongs to the next step in which it reads."""
        every = self._channel.every
        step = self._last_step + 1
        return step + -step % every if self._channel.follows and not arrival.is_gap else step

    def _place_first(self, arrivals: list[Arrival]) -> None:
        self._put_bunch(self._step_for(arrivals[-1].time), arrivals, self._stride or 1)

    def _add_by_clock(self, arrival: Arrival) -> None:
        self.advance_to(arrival.time)
        silence = arrival.time - self._heard
        stride = self._learn_stride(1, silence)
        lag = self._rig_clock.step_at(arrival.time) - self._last_step - stride * (len(self._held) + 1)
        if arrival.readings is None and lag <= -_A_STEP:
            return  # such as a banner between two samples
        self._count += stride
        self._measure_rate(self._count, arrival.time, ". If it loses samples instead, give it a counter")
        was_silent = silence - stride * self._period >= self._tolerance * self._period
        self._held.append(arrival)
        if lag < self._tolerance or not (self._follows or was_silent):
            self._release(lost=0)

    @property
    def _held_until(self) -> float:
        """When it is clear that no more of a backlog is coming."""
        if not self._held:
            return math.inf
        may_be_backlog = len(self._held) > 1 or self._lag_of_held() > 1 + _A_STEP
        pause = _DRAINING if may_be_backlog else BUNCHED
        return min(self._held[-1].time + pause * self._period, self._held[0].time + _LONGEST_HOLD)

    def _lag_of_held(self) -> float:
        step = self._last_step + (self._stride or 1) * len(self._held)
        return self._rig_clock.step_at(self._held[-1].time) - step

    def _release(self, lost: int) -> None:
        stride = self._stride or 1
        step = self._last_step + stride * len(self._held) + lost
        if lost and not self._taken_as_lost:
            self._origin_before_loss = self._rig_clock.origin
        self._put_bunch(step + self._correction(step, self._held[-1]), self._held, stride)
        if lost:
            self._taken_as_lost += lost
            self._doubt_ends = self._heard + _DOUBT_SECONDS
        self._held = []
        if samples := round(lost / stride):
            self._notes.limited(devices.lost_samples(self._rig, samples))

    def _correction(self, step: int, arrival: Arrival) -> int:
        """The steps by which a sample must move, to agree with the clock."""
        if arrival.time > self._doubt_ends:
            self._taken_as_lost = 0
        ahead = step - (arrival.time / self._period - self._origin_before_loss)
        if self._taken_as_lost and ahead >= _A_STEP:
            back = min(round(ahead), self._taken_as_lost)
            self._taken_as_lost -= back
            self._doubt_ends = arrival.time + _DOUBT_SECONDS
            return -back
        if not self._follows:
            return 0
        # A sensor's own clock drifts against the plant's, so now and then it skips a step or shares one.
        offset = min(self._offset, self._plant_clock.step_at(arrival.time) - step)
        if -1 <= offset <= 0.5:
            return 0
        shift = math.ceil(offset - 0.25)
        self._rig_clock.renumber(shift)
        self._taken_as_lost = 0
        return shift

    def _put_bunch(self, newest_step: int, arrivals: list[Arrival], stride: int) -> None:
        first_step = newest_step - stride * (len(arrivals) - 1)
        for step, arrival in zip(range(first_step, newest_step, stride), arrivals, strict=False):
            self.queue.put(step, arrival)
        self._put(newest_step, arrivals[-1])

    def _put(self, step: int, arrival: Arrival) -> None:
        self._last_step = step
        self._put_newest(step, arrival)
