"""Which readings a filter gets, and when, if nothing is lost or late."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import count

from ..models.blocks import Block, BlockContents, Entry
from ..models.readings import Readings
from ..models.sensor import Sensor

_LONGEST_PERIOD = 10_000


@dataclass(frozen=True)
class ArrivalPlan:
    """Some sensors by name, and for each the ages on arrival of its readings, which repeat in that order."""

    sensors: Mapping[str, Sensor]
    ages: Mapping[str, tuple[int, ...]]

    @property
    def lag(self) -> int:
        """The greatest age."""
        return max(map(max, self.ages.values()), default=0)

    @property
    def period(self) -> int:
        """The steps after which the arrivals repeat."""
        lengths = {len(ages) for ages in self.ages.values()}
        return common_period(lengths | {sensor.every for sensor in self.sensors.values()})

    def linear_sensors(self) -> dict[str, Sensor]:
        """With nonlinear outputs replaced by their gradients at observer.x0."""
        return {name: sensor.linearised() for name, sensor in self.sensors.items()}

    def zero_readings(self, inputs: int, runs: int) -> Iterator[Readings]:
        """The window after each step from 0 on, if every reading and every input is 0."""
        readings = Readings("", inputs, runs)
        readings.arrange({name: sensor.p for name, sensor in self.sensors.items()}, self.lag, self.lag)
        on_the_way: dict[int, list[Entry]] = {}
        contents_of = lru_cache(maxsize=64)(BlockContents)
        for step in count():
            for name, ages in self.ages.items():
                if step % self.sensors[name].every == 0:
                    age = ages[step % len(ages)]
                    on_the_way.setdefault(step + age, []).append(Entry(name, age, self.sensors[name].p))
            contents = contents_of(tuple(on_the_way.pop(step, ())))
            readings.begin(step, bytes(8 * inputs * runs))
            readings.put(Block(step, contents, bytes(8 * contents.size * runs)))
            yield readings


def common_period(periods: set[int]) -> int:
    """Their least common multiple, or where that is very long, a multiple of the longest in its place."""
    longest = max(periods, default=1)
    return min(math.lcm(*periods), longest * math.ceil(_LONGEST_PERIOD / longest))
