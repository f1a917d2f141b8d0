"""Makes sense of the rig's own step numbers: losses, repeats, stragglers, overflows and restarts."""

from __future__ import annotations

from collections import OrderedDict, deque
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

from ...health.kinds import devices
from ..base import MAX_LATENESS, Channel
from ..notes import Notes
from ..samples import Bad
from .sample_queue import Arrival
from .timing import StepClock

_NEAR = 16  # steps by which a number may be off without raising doubt
_LONGEST_LOSS = 1000  # steps beyond what the clock explains. A longer jump is a new numbering
_LONGEST_REPEAT = 2.0  # seconds. A rig that counts through old samples for longer has restarted at rest
_EVEN_RISES = 8  # samples
_CLOCK_MEMORY = 64  # samples
_OVERFLOWS = (2**8, 2**15, 2**16, 2**24, 2**31, 2**32)


class Accepted(NamedTuple):
    """Samples whose numbers can be trusted. With none, `doubted` says that one was put aside."""

    arrivals: list[Arrival]
    restarted: bool = False
    doubted: bool = False


class Counter:
    """A judge of the numbers that samples carry. Those that it accepts count on across an overflow.

    A number that does not fit is put aside. If the next ones follow on from it, the rig has restarted.
    """

    def __init__(self, channel: Channel, notes: Notes, rig: str, garbled: Callable[[Bad], None]) -> None:
        self._period = channel.period
        self._every = channel.every
        self._realtime = channel.realtime
        self._notes = notes
        self._rig = rig
        self._garbled = garbled
        self._first = 0
        self._last = 0
        self._time = 0.0  # when the last number came
        self._clock = StepClock(channel.period, _CLOCK_MEMORY)
        self._overflow = 0  # what the counter has lost by overflowing
        self._seen: OrderedDict[int, bytes] = OrderedDict()
        self._recent: deque[Arrival] = deque(maxlen=_EVEN_RISES)
        self._said_stride = False
        self._aside: list[Arrival] = []
        self._repeats: tuple[Arrival, Arrival] | None = None  # the first and last of a rising run of them

    def judge(self, arrival: Arrival) -> Accepted:
        self._notice_stride(arrival)
        if not self._seen:
            return self._begin([arrival])
        elapsed = (arrival.time - self._time) / self._period
        self._notice_overflow(arrival.number, elapsed)
        arrival = arrival._replace(number=arrival.number + self._overflow)
        behind = self._clock.step_at(arrival.time) - self._last  # in a backlog, more than has elapsed
        explained = _NEAR + self._every + 1.5 * max(elapsed, behind)
        if 0 < arrival.number - self._last <= explained:
            self._drop_aside()
            return self._go_on([arrival])
        if self._is_repeat(arrival):
            self._notes.limited(devices.repeated_sample(self._rig, arrival.number))
            return Accepted([])
        if self._is_straggler(arrival.number):
            self._remember(arrival)
            return Accepted([arrival])
        return self._doubt(arrival, explained)

    def _notice_stride(self, arrival: Arrival) -> None:
        """A time in place of the counter rises evenly, by more than the time that passes explains."""
        recent = self._recent
        recent.append(arrival)
        rise = (arrival.number - recent[0].number) / (_EVEN_RISES - 1)
        if len(recent) < _EVEN_RISES or rise <= self._every or self._said_stride:
            return
        is_even = all(abs(later.number - one.number - rise) <= 0.2 * rise for one, later in pairwise(recent))
        periods = (arrival.time - recent[0].time) / (_EVEN_RISES - 1) / self._period
        if is_even and (rise > _NEAR or self._realtime) and periods < 0.75 * rise:
            self._said_stride = True
            self._notes.say(devices.counter_stride(self._rig, rise))

    def _notice_overflow(self, given: int, elapsed: float) -> None:
        last = self._last - self._overflow
        for limit in _OVERFLOWS:
            # A signed counter goes on from its least value.
            lost = 2 * limit if given < 0 else limit
            if (
                given < last < limit
                and 0 < given + lost - last <= 2 * self._every + 1.5 * elapsed < limit / 2
            ):
                self._overflow += lost
                return

    def _is_repeat(self, arrival: Arrival) -> bool:
        """The same number with other readings is no repeat, but may be a restart."""
        if self._aside and arrival.number == self._aside[-1].number:
            return True
        if arrival.number == self._last and not self._follows_aside(arrival.number):
            return True
        if self._seen.get(arrival.number) != _content(arrival):
            return False
        first, last = self._repeats or (arrival, arrival)
        self._repeats = (first if arrival.number > last.number else arrival, arrival)
        return arrival.time - self._repeats[0].time < max(_LONGEST_REPEAT, 3 * self._every * self._period)

    def _is_straggler(self, number: int) -> bool:
        oldest = self._last - (MAX_LATENESS if number > self._first else 4 * _NEAR)
        return oldest <= number < self._last and number not in self._seen and not self._follows_aside(number)

    def _follows_aside(self, number: int) -> bool:
        return bool(self._aside) and 0 < number - self._aside[-1].number <= self._every

    def _doubt(self, arrival: Arrival, explained: float) -> Accepted:
        if not self._follows_aside(arrival.number):
            self._drop_aside()
        self._aside.append(arrival)
        first = self._aside[0].number
        # Two odd numbers in a row, close to the right ones, may still be the link's doing.
        if len(self._aside) < (3 if 0 <= self._last - first < _NEAR else 2):
            self._aside[-1] = arrival._replace(answered=True)
            return Accepted([], doubted=True)
        confirmed = self._aside
        self._aside = []
        if 0 < first - self._last <= explained + _LONGEST_LOSS:
            return self._go_on(confirmed)
        restart = devices.counter_restart(self._rig, self._last - self._overflow, first - self._overflow)
        self._notes.limited(restart, burst=3)
        return self._begin([one._replace(number=one.number - self._overflow) for one in confirmed])

    def _begin(self, arrivals: list[Arrival]) -> Accepted:
        self._seen.clear()
        self._clock = StepClock(self._period, _CLOCK_MEMORY)
        self._overflow = 0
        self._first = arrivals[0].number
        self._last = self._first - 1
        return self._go_on(arrivals)._replace(restarted=True)

    def _go_on(self, arrivals: list[Arrival]) -> Accepted:
        first = arrivals[0].number
        if lost := (first - self._last - 1) // self._every:
            self._notes.limited(devices.lost_samples(self._rig, lost, before=first - self._overflow))
        for arrival in arrivals:
            self._remember(arrival)
        self._last = arrivals[-1].number
        self._time = arrivals[-1].time
        self._clock.note(self._last, self._time)
        self._repeats = None
        return Accepted(arrivals)

    def _remember(self, arrival: Arrival) -> None:
        self._seen[arrival.number] = _content(arrival)
        if len(self._seen) > 2 * MAX_LATENESS:
            self._seen.popitem(last=False)

    def _drop_aside(self) -> None:
        if self._aside:
            stray = self._aside[-1].number - self._overflow
            self._garbled(Bad("counter", f"the stray counter {stray} after {self._last - self._overflow}"))
        self._aside = []


def _content(arrival: Arrival) -> bytes:
    return b"" if arrival.readings is None else arrival.readings.tobytes()
