"""A rig's samples, each filed under its step until the driver takes it."""

from __future__ import annotations

from collections import OrderedDict, deque
from typing import NamedTuple

import numpy as np

from ...util.arrays import Array
from ..base import MAX_LATENESS, LateSample


class Arrival(NamedTuple):
    """One sample as it came. A garbled one has no `readings`, and `held` is the input last sent by then."""

    readings: Array | None
    time: float
    held: Array | None = None
    number: int = 0  # the rig's counter
    answered: bool = False

    @property
    def is_gap(self) -> bool:
        return self.readings is None or bool(np.isnan(self.readings).all())


class SampleQueue:
    """The samples of the steps to come, and those that were too late for theirs.

    When it is full, further samples become gaps, which take no room and keep later steps in place.
    """

    def __init__(self, room: int, first_step: int) -> None:
        self.room = room
        self.next_step = first_step
        self.newest_step = first_step - 1
        self.overflowed = False
        self.owes_reply = False  # a sample has come that no step will answer
        self._waiting: OrderedDict[int, Arrival] = OrderedDict()
        self._late: deque[tuple[int, Array]] = deque(maxlen=MAX_LATENESS)
        self._gaps: OrderedDict[int, None] = OrderedDict()  # the recent steps that were taken with no sample

    def __len__(self) -> int:
        """The steps that can be taken without waiting."""
        return max(self.newest_step + 1 - self.next_step, 0)

    @property
    def upcoming(self) -> Arrival | None:
        return next(iter(self._waiting.values()), None)

    def put(self, step: int, arrival: Arrival) -> None:
        is_newest = step >= self.newest_step
        self.newest_step = max(step, self.newest_step)
        if step < self.next_step:
            self.owes_reply |= is_newest and not arrival.answered
            self._put_late(step, arrival)
        elif len(self._waiting) < self.room:
            self._waiting[step] = arrival
        else:
            self.overflowed = True

    def take(self) -> Arrival | None:
        """The sample of the next step, or None for a gap."""
        arrival = self._waiting.pop(self.next_step, None)
        if arrival is None:
            self._gaps[self.next_step] = None
            if len(self._gaps) > MAX_LATENESS:
                self._gaps.popitem(last=False)
        self.next_step += 1
        return arrival

    def skip_to(self, step: int) -> None:
        """The steps before this one were taken as gaps, so whatever waits for them is late."""
        if step - self.next_step > MAX_LATENESS:
            self._waiting = OrderedDict(entry for entry in self._waiting.items() if entry[0] >= step)
            self.next_step = step
        while self.next_step < step:
            arrival = self._waiting.pop(self.next_step, None)
            self.take()
            if arrival is not None:
                self._put_late(self.next_step - 1, arrival)

    def take_late(self) -> list[LateSample]:
        late = [LateSample(self.next_step - step, readings) for step, readings in self._late]
        self._late.clear()
        return late

    def _put_late(self, step: int, arrival: Arrival) -> None:
        if step in self._gaps and arrival.readings is not None and not arrival.is_gap:
            del self._gaps[step]
            self._late.append((step, arrival.readings))
