"""Readings that say nothing, and so are gaps: those at the end of a sensor's range, and held values."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from ..util.arrays import Array
from ..util.serialization import Key, keyed


@keyed
@dataclass(frozen=True, eq=False)
class Screen:
    """A sensor's `saturates`, with a bound for each output, and its source's `repeats: gap`."""

    low: Annotated[Array, Key("low")]
    high: Annotated[Array, Key("high")]
    drops_repeats: Annotated[bool, Key("drops_repeats")]

    def drop_saturated(self, readings: Array) -> None:
        """In place. `readings` have a row per output."""
        readings[(readings <= self.low[:, None]) | (readings >= self.high[:, None])] = np.nan

    def apply_to_recording(self, recording: Array) -> None:
        """In place. It has a row per step."""
        for column in recording.T if self.drops_repeats else ():
            steps = np.flatnonzero(~np.isnan(column))
            column[steps[1:][column[steps[1:]] == column[steps[:-1]]]] = np.nan
        self.drop_saturated(recording.T)


class RepeatDropper:
    """Makes a gap of each reading that equals that output's last one."""

    def __init__(self) -> None:
        self._last = np.array(np.nan)
        self._last_step = np.array(-1)

    def apply(self, step: int, readings: Array) -> None:
        """In place. A reading that comes after a newer one is kept, as the one before it is not known."""
        is_newest = ~np.isnan(readings) & (step > self._last_step)
        is_repeat = is_newest & (readings == self._last)
        self._last = np.where(is_newest, readings, self._last)
        self._last_step = np.where(is_newest, step, self._last_step)
        readings[is_repeat] = np.nan
