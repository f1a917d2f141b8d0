"""The two halves of a square-root Kalman step, for a filter whose matrices change from step to step."""

from __future__ import annotations

from functools import cache
from types import ModuleType

import numpy as np

from ..util.arrays import Array
from . import kernel
from .kalman_updates import SMALL_PLANT
from .square_root import compress, correct


def corrected(U: Array, H: Array, innovation: Array) -> tuple[Array, Array]:
    """The change of the estimate, as a vector, and the new root. H and the innovation have unit noise."""
    n = len(U)
    if n > SMALL_PLANT or (compiled := _compiled()) is None:
        root, gain = correct(U, H)
        return gain.dot(innovation), root
    change = np.empty(n)
    root = np.empty((n, n))
    compiled.correct(*map(np.ascontiguousarray, (U, H, innovation)), change, root)
    return change, root


def predicted_root(U: Array, F: Array, noise: Array) -> Array:
    """The root of F U'U F' + noise' noise."""
    n = len(U)
    rows = np.concatenate([U.dot(F.T), noise])
    if n > SMALL_PLANT or (compiled := _compiled()) is None:
        return compress(rows)
    root = np.empty((n, n))
    compiled.triangle(np.ascontiguousarray(rows), root)
    return root


@cache
def _compiled() -> ModuleType | None:
    if kernel.why_unused():
        return None
    from .kernel import _roll

    return _roll
