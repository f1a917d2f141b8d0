"""Inputs that were recorded or measured, and have gaps."""

from __future__ import annotations

import numpy as np

from ..util.arrays import Array


def held_inputs(inputs: Array, first: Array) -> Array:
    """With a row per step. In a gap, an input keeps its last value."""
    padded = np.vstack([first, inputs])
    rows = np.arange(len(padded))[:, None]
    last_known = np.maximum.accumulate(np.where(np.isnan(padded), 0, rows))
    return np.take_along_axis(padded, last_known, axis=0)[1:]
