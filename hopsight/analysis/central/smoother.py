"""The smoother of Rauch, Tung and Striebel.

It goes backwards in each step's own standard coordinates, by the rotations that the filter made. So it
inverts no covariance, and takes a state that is known exactly as well as one of which nothing is known.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from ...util.arrays import Array
from .extended_filter import ExtendedFilter, FilterStep, Link, State

_KEPT_BYTES = 512 * 2**20  # of the filter's steps. Earlier ones are worked out again when their turn comes
_SEGMENTS = 8  # that are kept

_Segment = list[tuple[State, Link]]


def smoothed_states(
    central: ExtendedFilter,
    prior: State,
    y: Array,
    u: Array,
    first: int = 0,
    watch: Callable[[FilterStep], None] = lambda step: None,
) -> tuple[Array, Array]:
    """Each step's estimate given all of y, and its std. `watch` sees each step of the filter."""
    n = len(prior.x)
    length = max(_KEPT_BYTES // (_SEGMENTS * (24 * n * n + 16 * n + 1000)), 1)

    def filtered(start: int, state: State, is_new: bool) -> tuple[_Segment, State]:
        segment = []
        for step in central.run(state, y[start : start + length], u[start : start + length], first + start):
            assert step.link is not None
            segment.append((step.prior, step.link))
            if is_new:
                watch(step)
        return segment, step.following

    priors = {}
    kept: deque[_Segment] = deque(maxlen=_SEGMENTS - 1)
    for start in range(0, len(y), length):
        priors[start] = prior
        segment, prior = filtered(start, prior, is_new=True)
        kept.append(segment)

    estimates = np.empty((len(y), n))
    deviations = np.empty((len(y), n))
    upper = np.triu(np.ones((n, n)))
    standard = State(np.zeros(n), np.eye(n))
    for start in reversed(priors):
        segment = kept.pop() if kept else filtered(start, priors[start], is_new=False)[0]
        for index, (state, link) in reversed(list(enumerate(segment, start))):
            stacked = np.concatenate([standard.root.dot(link.onward), link.rest])
            standard = State(link.shift + standard.x.dot(link.onward), lapack.dgeqrf(stacked)[0][:n] * upper)
            best = State(state.x + standard.x.dot(state.root), standard.root.dot(state.root))
            estimates[index] = best.x
            deviations[index] = best.std
    return estimates, deviations
