"""How much worse than the model says even the best filter of a bank has lately fitted its readings.

With too small a Q, every filter lags behind the plant, and the one that leaves out the most precise sensor
is the least surprised by that. Dividing the scores by this factor keeps such a sensor from being blamed.
"""

from __future__ import annotations

import numpy as np

from hopsight.util.arrays import Array

_MEMORY = 15 / 16  # of each step
_MOST_SQUARED = 25.0  # for each number, so that one spike has little weight


def running_sums(before: Array, squares: Array, counts: Array) -> Array:
    """After each of some steps, the fading sums of the filters' squared innovations and of their counts."""
    added = np.empty((len(squares), *before.shape))
    added[:, 0] = np.minimum(squares, _MOST_SQUARED * counts)
    added[:, 1] = counts
    fading = _MEMORY ** np.arange(1, len(squares) + 1)[:, None, None]
    return np.asarray(fading * (before + (added / fading).cumsum(axis=0)))


def misfit(sums: Array) -> Array:
    """At least 1. It has an axis of length 1 in place of the filters'."""
    means = (sums[..., 0, :] + 1) / (sums[..., 1, :] + 1)
    return np.asarray(np.maximum(means.min(axis=-1, keepdims=True), 1.0))
