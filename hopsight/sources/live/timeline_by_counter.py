"""The steps of samples that carry the rig's own step number."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from ...health.kinds import devices
from ..base import Channel
from ..notes import Notes
from ..samples import Bad
from .counter import Counter
from .sample_queue import Arrival, SampleQueue
from .timeline import Timeline
from .timing import RateMeter

_FARTHEST = 16  # steps by which a counter may stay off the clock. It is also the default window
_STEADY_SECONDS = 1.0


class _Astray(NamedTuple):
    """The first of a run of samples that are far from the present step, and by how much it was."""

    step: int
    time: float
    lag: int


class CounterTimeline(Timeline):
    """A timeline on which sample k is step k, counted from the first sample.

    Only a counter that restarts, or that stays far from the clock, is tied to the steps anew.
    """

    def __init__(
        self,
        channel: Channel,
        timeout: float,
        queue: SampleQueue,
        notes: Notes,
        rig: str,
        garbled: Callable[[Bad], None],
    ) -> None:
        super().__init__(channel, timeout, queue, notes, rig)
        self._counter = Counter(channel, notes, rig, garbled)
        self._newest: Arrival | None = None
        self._newest_step = 0
        self._first_step = 0  # of the present numbering
        self._astray: _Astray | None = None

    @property
    def next_number(self) -> int | None:
        if self._newest is None or (self._stride or 1) > 1:
            return None
        return self._newest.number + self.queue.next_step - self._newest_step

    def add(self, arrival: Arrival) -> None:
        if arrival.readings is None:
            self.queue.owes_reply = True  # the next number will tell whether this was a step
            return
        accepted = self._counter.judge(arrival)
        self.queue.owes_reply |= accepted.doubted
        if accepted.restarted:
            self._newest = None
            self._unplaced.clear()
            self._rate = RateMeter(self._period)
        for trusted in accepted.arrivals:
            if self._newest is not None:
                self._place(trusted, self._newest)
            elif self._follows:
                self._keep_unplaced(trusted)
            else:
                self._first_step = self._step_after_restart(trusted)
                self._tie(self._first_step, trusted)

    def _step_after_restart(self, arrival: Arrival) -> int:
        by_order = self.queue.newest_step + 1
        if not (self._leads and self._rig_clock):
            return max(by_order, self.queue.next_step)
        return max(by_order, round(self._rig_clock.step_at(arrival.time)))

    def _may_place_first(self) -> bool:
        """The tie is for good, so it waits until the plant's clock can be trusted."""
        return self._plant_is_steady or self._agrees(self._unplaced[-1])

    def _agrees(self, arrival: Arrival) -> bool:
        """A counter that agrees with the plant's steps is taken at its word."""
        lag = self._plant_clock.step_at(arrival.time) - arrival.number
        return -self._timeout / self._period <= lag <= 0.5

    def _place_first(self, arrivals: list[Arrival]) -> None:
        stride = self._stride or 1
        promptest = min(arrivals, key=lambda arrival: arrival.time - arrival.number * stride * self._period)
        step = promptest.number if self._agrees(promptest) else self._step_for(promptest.time)
        self._first_step = self.queue.newest_step + 1
        *older, newest = sorted(arrivals, key=lambda arrival: arrival.number)
        for arrival in older:
            self._put_straggler(step + (arrival.number - promptest.number) * stride, arrival)
        self._tie(step + (newest.number - promptest.number) * stride, newest)

    def _place(self, arrival: Arrival, newest: Arrival) -> None:
        counts = arrival.number - newest.number
        if counts < 0:
            self._put_straggler(self._newest_step + counts * (self._stride or 1), arrival)
            return
        stride = self._learn_stride(counts, arrival.time - newest.time)
        step = self._newest_step + counts * stride
        self._measure_rate(arrival.number * stride, arrival.time)
        if self._channel.realtime:
            step += self._lasting_lag(step, arrival.time)
        self._tie(step, arrival)

    def _tie(self, step: int, arrival: Arrival) -> None:
        self._newest = arrival
        self._newest_step = step
        self._put_newest(step, arrival)

    def _put_straggler(self, step: int, arrival: Arrival) -> None:
        if step >= self._first_step:
            self.queue.put(step, arrival)

    def _lasting_lag(self, step: int, time: float) -> int:
        """The steps by which to renumber. It is 0 unless the counter has paused, or its clock has drifted."""
        present = self._plant_clock.step_at(time) if self._follows else max(self.queue.next_step, step)
        if abs(round(present - step)) * self._period <= self._timeout:
            self._astray = None
            return 0
        if self._astray is None or not self._is_steady(self._astray, step, time):
            # The plant's steps wait for such samples, so only the first of them shows the lag to the clock.
            by_clock = present if self._follows else max(present, self._rig_clock.step_at(time))
            self._astray = _Astray(step, time, round(by_clock - step))
        if time - self._astray.time < max(_STEADY_SECONDS, 2 * self._timeout):
            return 0
        lag = self._astray.lag
        self._astray = None
        if abs(lag) > _FARTHEST:
            self._notes.limited(devices.counter_astray(self._rig, lag, renumbered=True), 3, "renumbered")
            self._rig_clock.renumber(lag)
            self._first_step = step + lag
            return lag
        if self._follows:
            self._notes.limited(devices.counter_astray(self._rig, lag, renumbered=False))
        return 0

    def _is_steady(self, first: _Astray, step: int, time: float) -> bool:
        """Whether samples keep coming with the same lag. That of a backlog shrinks, as they catch up."""
        silence = time - self._heard - (self._channel.every - 1) * self._period
        change = time - first.time - (step - first.step) * self._period
        return max(silence, abs(change)) <= self._timeout
