"""What the values of an output show alone: steps coarser than R allows, held values, a range's end."""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np

from ..util.arrays import Array

_ROUNDING_VARIANCE = 1 / 12  # of a step of 1
_FIRST_CHANGES = 64  # which settle the size of a step
_MOST_MULTIPLE = 8  # a larger change says nothing of the step
_CHANGES_TO_CONFIRM = 4  # three times as many if the readings never repeat
_LARGEST_UNCONFIRMED = 100.0  # standard deviations of the noise
_HELD_RUNS = 8
_HELD_AMONG = 11  # runs
_CLIPPED_READINGS = 10
_LEAST_PRESENT = 0.2  # of the steps in which it could have read


class Resolution:
    """Finds out whether the readings come in steps whose rounding alone has a larger variance than R.

    `step` is their size while they may, and otherwise 0.
    """

    def __init__(self, noise: float) -> None:
        self.step = 0.0
        self.is_confirmed = False
        self._noise = noise
        self._changes: list[float] = []
        self._repeats = 0
        self._previous = np.nan
        self._is_open = True

    def follow(self, values: Array) -> tuple[Array, np.ndarray] | None:
        """`step` and `is_confirmed` after each of these readings, or None if the readings are fine enough."""
        if not self._is_open and not self.step:
            return None
        steps = np.empty(len(values))
        confirmed = np.empty(len(values), bool)
        done = 0
        while self._is_open and done < len(values):
            self._take(float(values[done]))
            steps[done], confirmed[done] = self.step, self.is_confirmed
            done += 1
        steps[done:], confirmed[done:] = self.step, self.is_confirmed
        return steps, confirmed

    def _take(self, value: float) -> None:
        change = abs(value - self._previous)
        self._previous = value
        if not change > 0:
            self._repeats += change == 0
            return
        self._changes.append(change)
        step = min(self._changes)
        multiples = [one / step for one in self._changes if one < (_MOST_MULTIPLE + 0.5) * step]
        whole = [round(multiple) for multiple in multiples if abs(multiple - round(multiple)) < 0.05]
        is_fine = step * step * _ROUNDING_VARIANCE <= self._noise
        is_likely = not is_fine and len(whole) >= 0.8 * len(multiples)
        if self._repeats:
            self.is_confirmed = is_likely and len(whole) >= _CHANGES_TO_CONFIRM
        else:  # a ramp with no noise moves by one step too
            self.is_confirmed = is_likely and len(whole) >= 3 * _CHANGES_TO_CONFIRM and len(set(whole)) > 2
        self._is_open = not is_fine and len(self._changes) < _FIRST_CHANGES
        is_small = step < _LARGEST_UNCONFIRMED * self._noise**0.5
        may_be = is_likely and self._repeats > 1 and is_small and self._is_open
        self.step = step if self.is_confirmed or may_be else 0.0


class _Run(NamedTuple):
    """Equal readings in a row. `number` counts every change of the value."""

    number: int
    value: float
    length: int
    change: float  # to the next value


class HeldValues:
    """Tells a logger that writes its last value again from a calm sensor that rounds.

    The calm one repeats too, but then moves by its smallest step, and at no regular time.
    """

    def __init__(self) -> None:
        self._runs: deque[_Run] = deque(maxlen=_HELD_RUNS)

    def usual_length(self, number: int, value: float, length: int, following: float) -> int | None:
        """Takes a run of equal readings that has ended. Gives the usual length if the values are held."""
        runs = self._runs
        runs.append(_Run(number, value, length, abs(following - value)))
        if len(runs) < _HELD_RUNS or number - runs[0].number >= _HELD_AMONG:
            return None
        lengths = sorted(run.length for run in runs)
        changes = sorted(run.change for run in runs)
        is_regular = lengths[0] >= 3 and all(one % lengths[0] == 0 for one in lengths)
        is_regular = is_regular and lengths[-1] > lengths[0] and lengths[_HELD_RUNS // 2] == lengths[0]
        jumps = changes[_HELD_RUNS // 2] > 3.5 * changes[0] and len({run.value for run in runs}) > 5
        return lengths[_HELD_RUNS // 2] if jumps or is_regular else None


class RangeEnd:
    """The highest reading so far, or with a `sign` of −1 the lowest, and how the readings pile up there."""

    def __init__(self, sign: int) -> None:
        self._sign = sign
        self._extreme = -np.inf
        self._below = -np.inf  # the highest of the other readings
        self._hits = 0
        self._hits_below = 0

    def hits(self, values: Array, is_usable: np.ndarray) -> np.ndarray | None:
        """For each reading at the extreme, how often it has come, if that is far more than the next value.

        It is 0 for the other readings, and None stands for all 0.
        """
        signed = self._sign * values
        if signed.max() < self._below:
            return None
        hits = np.zeros(len(values), int)
        for index in np.flatnonzero((signed >= self._below) & is_usable).tolist():
            value = signed[index]
            if value > self._extreme:
                self._below, self._hits_below = self._extreme, self._hits
                self._extreme, self._hits = value, 1
            elif value == self._extreme:
                self._hits += 1
                if self._hits >= _CLIPPED_READINGS * max(self._hits_below, 1):
                    hits[index] = self._hits
            elif value >= self._below:
                self._hits_below = self._hits_below + 1 if value == self._below else 1
                self._below = value
        return hits if hits.any() else None


class Presence:
    """Tells an output that is mostly absent, as a mark that a camera sees now and then.

    Its values come in bunches from much the same place, so their repeats say nothing of the sensor.
    """

    def __init__(self) -> None:
        self._first: int | None = None
        self._last = -np.inf
        self._spacing = np.inf  # the least so far
        self._count = 0

    def is_rare(self, steps: np.ndarray) -> np.ndarray:
        """For each of the next readings."""
        if self._first is None:
            self._first = int(steps[0])
        gaps = steps - np.concatenate([[self._last], steps[:-1]])
        spacing = np.minimum.accumulate(np.minimum(gaps, self._spacing))
        counts = self._count + np.arange(1, len(steps) + 1)
        self._last, self._spacing, self._count = steps[-1], spacing[-1], int(counts[-1])
        return np.asarray(counts * spacing < _LEAST_PRESENT * (steps - self._first))


def is_round(value: float, noise: float) -> bool:
    """Whether it ends in a digit well above its noise, as the bound of a range does, and few readings do."""
    unit = 10.0 ** np.ceil(np.log10(10 * noise**0.5))
    return bool(abs(value / unit - np.round(value / unit)) < 1e-9)
