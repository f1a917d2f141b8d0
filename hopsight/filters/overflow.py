"""Keeps a filter finite while an unstable mode goes unseen."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..maths.linalg import spectral_radius
from ..models.model import Model
from ..util.arrays import Array
from .outputs import OutputTable

_DIGITS = 1e10  # a root this much larger than the noise still leaves the other directions six digits
_FEW_STATES = 64  # of a larger plant, the eigenvalues are worked out only when they matter


class OverflowGuard:
    """Holds the covariance at a ceiling, in directions where nothing is known of the state anyway.

    It acts only on a plant that grows exponentially. A prediction that grows as a power of time is sound.
    """

    def __init__(self, model: Model, table: OutputTable, prior_root: Array) -> None:
        self._model = model
        noise = np.sqrt(np.abs(model.Q.diagonal()))
        for _ in range(2):  # a state may have its noise from others, and be in much smaller units
            noise = np.maximum(noise, np.abs(model.A) @ noise)
        sensitivity = (np.abs(table.C) / np.sqrt(table.variances)[:, None]).max(initial=0.0)
        resolution = 1 / sensitivity if sensitivity else 0.0
        self._ceiling = max(_DIGITS * max(noise.max(), resolution), 1e3 * np.abs(prior_root).max()) or 1.0
        self._is_harmless = model.n <= _FEW_STATES and not self._grows

    @property
    def ceiling(self) -> float:
        """The largest entry that a root may have."""
        return self._ceiling if self._grows else np.inf

    def must_hold(self, U: Array) -> bool:
        if self._is_harmless:
            return False
        entries = U.ravel("K")
        if entries.dot(entries) <= self._ceiling**2:
            return False
        return self._grows and bool(np.abs(entries).max() > self._ceiling)

    def held(self, x: Array, U: Array) -> tuple[Array, Array]:
        """The estimate and the root, shrunk alike along each direction that is past the ceiling."""
        _, sizes, directions = np.linalg.svd(U)
        kept = np.minimum(1.0, self._ceiling / np.maximum(sizes, 1e-300))
        shrunk = x - directions.T @ ((1 - kept)[:, None] * (directions @ x))
        return shrunk, (sizes * kept)[:, None] * directions

    @cached_property
    def _grows(self) -> bool:
        return spectral_radius(self._model.A) > 1 + 1e-5
