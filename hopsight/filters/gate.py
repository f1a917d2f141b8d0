"""The gate, and the judgement of a step's readings that it rests on.

Each output is judged at the prior: ν is its innovation, and S the variance of that. If ν² / S > g², the
output's noise is raised until ν² / S = g². An outlier then has next to no effect, and a filter that has
drifted can still come back.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..util.arrays import Array

# A prediction that is this many times vaguer than a reading cannot judge it.
NOTHING_KNOWN = 1e6


class Outlier(NamedTuple):
    """A reading that was far from its prediction."""

    source: str
    step: int
    distance: float  # in standard deviations


def spreads(U: Array, C: Array) -> Array:
    """The standard deviation of each output's prediction, with no sensor noise."""
    mapped = U.dot(C.T)
    return np.asarray(np.sqrt(np.einsum("ij,ij->j", mapped, mapped)))


def distances(innovation: Array, spread: Array, noise: Array) -> Array:
    """How many standard deviations each output is from its prediction."""
    return np.asarray(np.abs(innovation) / np.hypot(spread, noise))


def raised_noise(innovation: Array, spread: Array, gate: float) -> Array:
    """The standard deviation of the noise that puts each innovation on the gate. Nothing is squared."""
    needed = np.abs(innovation) / gate
    return np.asarray(needed * np.sqrt(1 - (spread / needed) ** 2))
