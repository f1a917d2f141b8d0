"""Any number of steps, boiled down to a few hundred points as they are read."""

from __future__ import annotations

import numpy as np

from hopsight.util.arrays import Array

_LARGEST = 1e100  # matplotlib overflows on the axes of a run that has diverged much further


def drawable(values: object) -> Array:
    """None becomes NaN, which is left out of a plot."""
    return np.array(values, float).clip(-_LARGEST, _LARGEST)


class Stretches:
    """Cuts `steps` into stretches of `size` steps, `most` at most, and sums up each column in each.

    `low`, `high`, `mean` and `sample` have a row per stretch, and are NaN where nothing is known.
    `sample` holds the first value that is known, so that a sensor that reads now and then is not missed.
    """

    def __init__(self, steps: range, columns: int, most: int) -> None:
        self.size = -(-len(steps) // most)
        self.starts = np.arange(steps.start, steps.stop, self.size)
        self.middles = (self.starts + np.append(self.starts[1:], steps.stop) - 1) / 2
        shape = len(self.starts), columns
        self.low, self.high, self.sample = (np.full(shape, np.nan) for _ in range(3))
        self._total, self._count = np.zeros(shape), np.zeros(shape)

    def add(self, first: int, rows: Array, column: int | None = None) -> None:
        """Takes the rows from step `first` on. With `column`, all their entries count towards that one."""
        rows = drawable(rows)
        stretch, offset = divmod(first - int(self.starts[0]), self.size)
        cuts = np.arange(-offset, len(rows), self.size).clip(0)
        known = ~np.isnan(rows)
        for held, merge, values in (
            (self.low, np.fmin, rows),
            (self.high, np.fmax, rows),
            (self._total, np.add, np.where(known, rows, 0.0)),
            (self._count, np.add, known.astype(float)),
        ):
            found, place = merge.reduceat(values, cuts), held[stretch : stretch + len(cuts)]
            if column is not None:
                found, place = merge.reduce(found, axis=1), place[:, column]
            merge(place, found, out=place)
        if column is None:
            earliest = np.minimum.reduceat(np.where(known, np.arange(len(rows))[:, None], len(rows)), cuts)
            found = np.take_along_axis(rows, earliest.clip(max=len(rows) - 1), axis=0)
            place = self.sample[stretch : stretch + len(cuts)]
            np.copyto(place, found, where=np.isnan(place) & (earliest < len(rows)))

    @property
    def mean(self) -> Array:
        return self._total / np.where(self._count, self._count, np.nan)

    @property
    def late_mean(self) -> Array:
        """Of each column over the second half, as in the summary: a poor first estimate is no fault."""
        total, count = (held[len(held) // 2 :].sum(axis=0) for held in (self._total, self._count))
        return total / np.where(count, count, np.nan)

    @property
    def known(self) -> bool:
        return bool(self._count.any())
