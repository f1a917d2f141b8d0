"""Differences of angles, taken the short way round the circle."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..util.arrays import Array

FULL_TURN = 2 * np.pi


def short_way(angles: Array, full_turn: float = FULL_TURN) -> Array:
    """The same angles, within half a turn of 0."""
    return (angles + full_turn / 2) % full_turn - full_turn / 2


def state_errors(estimates: Array, truth: Array, angles: Sequence[int]) -> Array:
    """Estimates less the truth, with the states along the last axis."""
    errors = estimates - truth
    if angles:
        errors[..., angles] = short_way(errors[..., angles])
    return errors
