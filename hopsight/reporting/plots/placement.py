"""Where to draw the agents, so that distance on the page follows distance in hops."""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import shortest_path

from ...network.graph import Link
from ...util.arrays import Array

_LONGEST_STRAIGHT = 9
_ROUNDS = 80


def place(names: list[str], links: list[Link]) -> Array:
    """A point for each name. The longer side of the whole is level."""
    count = len(names)
    index = {name: i for i, name in enumerate(names)}
    joined = np.zeros((count, count), bool)
    for sender, receiver in links:
        joined[index[sender], index[receiver]] = joined[index[receiver], index[sender]] = True
    angles = np.pi - 2 * np.pi * np.arange(count) / count
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    degrees = joined.sum(axis=1)
    hops = shortest_path(joined, unweighted=True)
    ends = np.flatnonzero(degrees == 1)
    if degrees.max() <= 2 and len(ends) == 2 and np.isfinite(hops).all():
        order = hops[ends[0]].astype(int)
        # A long line is bent into a ring with a gap.
        return circle[order] if count > _LONGEST_STRAIGHT else np.column_stack([order, 0.0 * order])
    pairs = degrees.sum() // 2
    agents = np.arange(count)
    is_ring = pairs == count and joined[agents, agents - 1].all()
    if is_ring or not pairs or degrees.mean() > 0.6 * count:
        return circle
    if degrees.max() == pairs == count - 1:  # a star
        turns = 2 * np.pi * np.cumsum(degrees == 1) / (count - 1)
        return np.column_stack([np.cos(turns), np.sin(turns)]) * (degrees == 1)[:, None]
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1
    return _least_stress(hops, circle)


def _least_stress(hops: Array, nudge: Array) -> Array:
    """Classical scaling for a start, and then stress majorisation, in which near pairs count most."""
    squares = hops**2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1)[:, None] + squares.mean()
    values, vectors = np.linalg.eigh(-centred / 2)
    # The nudge parts agents that have the same distance to all others.
    points = vectors[:, [-1, -2]] * np.sqrt(values[[-1, -2]].clip(0)) + 0.1 * nudge
    weights = np.divide(1, squares, out=np.zeros_like(squares), where=squares > 0)
    inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights, hermitian=True)
    for _ in range(_ROUNDS):
        apart = np.hypot(*(np.subtract.outer(axis, axis) for axis in points.T))
        pull = weights * hops / apart.clip(1e-9)
        points = inverse @ (pull.sum(axis=1)[:, None] * points - pull @ points)
    return points @ np.linalg.svd(points, full_matrices=False)[2].T
