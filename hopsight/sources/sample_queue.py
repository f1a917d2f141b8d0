"""The steps that a rig has made, and that the driver has yet to take."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

from ..util.arrays import Array


@dataclass(slots=True)
class Arrival:
    """`count` steps, which are gaps without `readings`. `held` is the input last sent when they came."""

    readings: Array | None
    held: Array | None
    wants_reply: bool
    count: int = 1


class SampleQueue:
    """When it is full, further steps become gaps, which take no room and keep later steps in place."""

    def __init__(self, room: int) -> None:
        self.room, self.steps = room, 0
        self._arrivals: deque[Arrival] = deque()

    @property
    def next(self) -> Arrival:
        return self._arrivals[0]

    def add(self, arrival: Arrival) -> bool:
        """Says whether there was room."""
        self.steps += arrival.count
        if len(self._arrivals) < self.room:
            self._arrivals.append(arrival)
            return True
        if self._arrivals[-1].readings is None:
            self._arrivals[-1].count += arrival.count
        else:
            self._arrivals.append(Arrival(None, arrival.held, False, arrival.count))
        return False

    def take(self) -> Arrival:
        arrival = self.next
        self.drop(1)
        return arrival

    def drop(self, steps: int) -> None:
        while steps > 0:
            part = min(steps, self.next.count)
            self.next.count -= part
            self.steps -= part
            steps -= part
            if not self.next.count:
                self._arrivals.popleft()
