"""Any number of steps, reduced to a few hundred points as they are read."""

from __future__ import annotations

import numpy as np

from ..util.arrays import Array

_LARGEST = 1e100  # matplotlib overflows on the axes of a run that has diverged much further


def drawable(values: object) -> Array:
    """None becomes NaN, which is left out of a plot."""
    return np.array(values, float).clip(-_LARGEST, _LARGEST)


class Bins:
    """Steps in bins of `size` steps, `most` bins at most, with a summary of each column in each.

    `low`, `high`, `mean` and `sample` have a row per bin, and are NaN where nothing is known.
    `sample` holds the first value that is known, so that a sensor that reads now and then is not missed.
    """

    def __init__(self, steps: range, columns: int, most: int) -> None:
        self.size = -(-len(steps) // most)
        self.starts = np.arange(steps.start, steps.stop, self.size)
        self.middles = (self.starts + np.append(self.starts[1:], steps.stop) - 1) / 2
        shape = len(self.starts), columns
        self.low = np.full(shape, np.nan)
        self.high = np.full(shape, np.nan)
        self.sample = np.full(shape, np.nan)
        self._total = np.zeros(shape)
        self._count = np.zeros(shape)

    def add(self, first: int, rows: Array, column: int | None = None) -> None:
        """Takes the rows from step `first` on. With `column`, all their entries count towards that one."""
        rows = drawable(rows)
        first_bin, offset = divmod(first - int(self.starts[0]), self.size)
        cuts = np.arange(-offset, len(rows), self.size).clip(0)
        bins = slice(first_bin, first_bin + len(cuts))
        known = ~np.isnan(rows)
        for held, merge, values in (
            (self.low, np.fmin, rows),
            (self.high, np.fmax, rows),
            (self._total, np.add, np.where(known, rows, 0.0)),
            (self._count, np.add, known.astype(float)),
        ):
            found = merge.reduceat(values, cuts)
            place = held[bins]
            if column is not None:
                found = merge.reduce(found, axis=1)
                place = place[:, column]
            merge(place, found, out=place)
        if column is None:
            earliest = np.minimum.reduceat(np.where(known, np.arange(len(rows))[:, None], len(rows)), cuts)
            found = np.take_along_axis(rows, earliest.clip(max=len(rows) - 1), axis=0)
            place = self.sample[bins]
            np.copyto(place, found, where=np.isnan(place) & (earliest < len(rows)))

    @property
    def mean(self) -> Array:
        return self._total / np.where(self._count, self._count, np.nan)

    @property
    def late_mean(self) -> Array:
        """Of each column over the second half, as in the summary: a poor first estimate is no fault."""
        half = len(self.starts) // 2
        count = self._count[half:].sum(axis=0)
        return self._total[half:].sum(axis=0) / np.where(count, count, np.nan)

    @property
    def known(self) -> bool:
        return bool(self._count.any())
