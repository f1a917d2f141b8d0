"""The gains of a run with no faults: some first steps, and then a cycle that repeats for ever.

The cycle is a single step, unless a sensor is slow or the links follow a schedule.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, cycle, groupby, islice, repeat
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ...errors import Refused
from ...maths.work import MATRIX_FLOPS, product_seconds
from ...models.sensor import Sensor
from ...progress.reports import report
from ...util.arrays import Array
from .error_system import Segment

SETTLED = 1e-12  # a covariance that moves by less in a step has stopped
STEPS_BETWEEN_TESTS = 8
_AT_ROUNDING = 1e-7  # one that moves by less, and no longer slows down, has stopped too
_NEARLY_SETTLED = 1e-4
_LONGEST_CYCLE = 10_000
_LONGEST_VARYING_CYCLE = 1_000
_MOST_CYCLE_WORK = 2e11
_MOST_NUMBERS_KEPT = 5e6

G = TypeVar("G")
S = TypeVar("S")


class HeldGains(NamedTuple, Generic[G]):
    """Gains, and the number of steps for which they hold."""

    gains: G
    steps: int = 1


@dataclass(frozen=True, eq=False)
class GainSchedule(Generic[G]):
    """`start` gives the gains of the first steps, and `cycle` follows them.

    `moving_after` is the number of steps after which the gains had not settled, if they had not. `start`
    lasts for `start_steps`, each of which takes `start_seconds` to work out.
    """

    start: Callable[[], Iterable[HeldGains[G]]]
    cycle: list[HeldGains[G]]
    moving_after: int | None = None
    start_steps: float = 1
    start_seconds: float = 0.0

    @property
    def period(self) -> int:
        return sum(held.steps for held in self.cycle)

    @property
    def warnings(self) -> list[str]:
        if self.moving_after is None:
            return []
        return [
            f"The gains still move after {self.moving_after:,} steps. "
            "The decay and the errors are for that step's gains."
        ]

    def mapped(self, convert: Callable[[G], S]) -> GainSchedule[S]:
        """The same schedule with each step's gains converted."""

        def converted(gains: Iterable[HeldGains[G]]) -> Iterator[HeldGains[S]]:
            return (HeldGains(convert(held.gains), held.steps) for held in gains)

        cycle = list(converted(self.cycle))
        return GainSchedule(
            lambda: converted(self.start()), cycle, self.moving_after, self.start_steps, self.start_seconds
        )

    def steady(self, named: Callable[[G], dict[str, Array]]) -> dict[str, Array]:
        """The cycle's matrices by name. If they vary, each gets a first axis with the cycle's steps."""
        each = [named(held.gains) for held in self.cycle]
        if len(each) == 1:
            return each[0]
        zeros = {name: np.zeros_like(gain) for gains in each for name, gain in gains.items()}
        steps = [held.steps for held in self.cycle]
        return {
            name: np.repeat([gains.get(name, zero) for gains in each], steps, axis=0)
            for name, zero in zeros.items()
        }

    def cycle_segments(self, system: Callable[[G], Segment], size: int) -> Iterator[Segment]:
        """The error system, of `size` states, over one cycle."""
        if len(self.cycle) > 1 and len(self.cycle) * size**3 > _MOST_CYCLE_WORK:
            raise too_long_a_cycle(self.period)
        return (system(held.gains)._replace(steps=held.steps) for held in self.cycle)

    def over_run(self, size: int, steps: int) -> Iterator[HeldGains[G]]:
        """The gains from step 0 on, for at least `steps`. `size` is the work of a step's error system."""
        if len(self.cycle) > 1:
            return chain(self.start(), cycle(self.cycle))
        return chain(_thinned(self.start(), size), [HeldGains(self.cycle[0].gains, steps)])

    def run_seconds(self, size: int, steps: int) -> float:
        """Roughly what it takes to follow a dense error system of `size` states over a run."""
        start = int(min(self.start_steps, steps))
        if len(self.cycle) > 1:
            products = start * _products(1) + steps / self.period * sum(
                _products(h.steps) for h in self.cycle
            )
        else:
            thinned = _thinned(repeat(HeldGains(None), min(start, _LONGEST_CYCLE)), size)
            products = sum(_products(held.steps) for held in thinned) + 2 * _products(steps)
        return start * self.start_seconds + products * product_seconds(size)

    def run_segments(self, system: Callable[[G], Segment], size: int, steps: int) -> Iterator[Segment]:
        """The error system, of `size` states, from step 0 on."""
        return (system(held.gains)._replace(steps=held.steps) for held in self.over_run(size, steps))


def sensor_period(sensors: Iterable[Sensor]) -> int:
    """The steps after which the sensors' turns repeat."""
    return math.lcm(*(sensor.every for sensor in sensors if sensor.p))


def too_long_a_cycle(period: int) -> Refused:
    return Refused(
        f"its error dynamics repeat only every {period:,} steps, which is too long to verify at this size. "
        "Values of agents.NAME.every that divide one another would shorten that"
    )


def repeating(gains_at: Callable[[int], G], period: int, after: int = 0) -> GainSchedule[G]:
    """For gains that can be compared with ==, and that repeat with `period` from the step `after`."""
    if period > _LONGEST_CYCLE:
        raise too_long_a_cycle(period)

    def grouped(steps: range) -> list[HeldGains[G]]:
        return [HeldGains(gains, len(list(equal))) for gains, equal in groupby(map(gains_at, steps))]

    return GainSchedule(
        lambda: grouped(range(after)), grouped(range(after, after + period)), start_steps=after
    )


def settle(
    recursion: Callable[[], Iterator[tuple[G, S]]],
    change: Callable[[S, S], float],
    *,
    period: int,
    work: float,
    numbers: int,
    after: int = 0,
) -> GainSchedule[G]:
    """Follows gains that vary until they settle, or for as long as a few seconds allow.

    `recursion` yields each step's gains, and the state that they leave. `change` says how far that moved
    in one `period`. A step takes `work` operations, and its gains hold so many `numbers`. The steps before
    `after` are unlike the rest.
    """
    if period > _LONGEST_VARYING_CYCLE or period * numbers > 10 * _MOST_NUMBERS_KEPT:
        raise too_long_a_cycle(period)
    periods = max(math.ceil((_affordable_steps(work) + after) / period), 20)
    between_tests = max(STEPS_BETWEEN_TESTS // period, 1)
    steps = recursion()
    kept: deque[HeldGains[G]] = deque(maxlen=max(int(_MOST_NUMBERS_KEPT / max(numbers, 1)), period))
    changes = [np.inf]
    state = None
    for count in range(1, periods + 1):
        before = state
        for step in islice(steps, period):
            gains, state = step
            kept.append(HeldGains(gains))
        report(f"Following the gains until they settle: step {count * period:,}")
        is_due = not count % between_tests or count == periods
        if is_due and before is not None and state is not None and (count - 1) * period >= after:
            changes.append(change(before, state))
            if _has_stopped(changes):
                break
    followed = count * period

    def start() -> Iterable[HeldGains[G]]:
        if _has_stopped(changes) and len(kept) == followed:
            return kept
        again = (HeldGains(gains) for gains, _ in recursion())
        return islice(again, followed) if _has_stopped(changes) else again

    moving_after = None if changes[-1] < _NEARLY_SETTLED else followed
    start_steps = followed if _has_stopped(changes) else math.inf
    start_seconds = 0.0 if start_steps == len(kept) else work / MATRIX_FLOPS
    if len(kept) < followed:
        kept = deque(kept, maxlen=period)
    return GainSchedule(start, list(kept)[-period:], moving_after, start_steps, start_seconds)


def _products(steps: int) -> float:
    """The products of matrices that carry a covariance over so many equal steps."""
    return 4 + 7 * math.log2(max(steps, 1))


def _affordable_steps(work: float) -> int:
    return int(max(np.clip(4e10 / work, 30, 3000), min(2e11 / work, 150)))


def _has_stopped(changes: list[float]) -> bool:
    if changes[-1] < SETTLED:
        return True
    return changes[-1] < _AT_ROUNDING and min(changes[-4:]) >= min(changes[:-4], default=np.inf)


def _thinned(start: Iterable[HeldGains[G]], size: int) -> Iterator[HeldGains[G]]:
    """Where following every step would take long, gains are held for a tenth of the steps so far."""
    exact = max(1e11 / size**3, 10)
    step = 0
    until = 0
    for held in start:
        if step + held.steps > until:
            steps = step + held.steps - until
            if step >= exact:
                steps = max(steps, step // 10)
            until += steps
            yield HeldGains(held.gains, steps)
        step += held.steps
