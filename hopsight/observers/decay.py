"""The spectral radius of an error system, found block by block where the system is a cascade.

That is quick, and it is exact where a cascade repeats a pole, which scatters a dense solver's result.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..maths.linalg import spectral_radius
from ..util.arrays import Array

ROUNDING_SHARE = 1e-13  # of the largest entry: what is smaller is left over from rounding
_LARGEST_PLAIN_ENTRY = 1e4  # beside a larger one, a tiny entry may still matter
_LARGEST_BLOCK = 2_500
_POWER_STEPS = 2_000


class Coordinates(NamedTuple):
    """Two guesses at the coordinates in which an error system is a cascade.

    One is the states themselves, each divided by its entry of `scales`. The other is a block diagonal of
    orthonormal `bases`, which hold for the states once they are divided by `units`.
    """

    scales: Array
    bases: Sequence[Array] = ()
    units: Array | None = None


class Decay(NamedTuple):
    """A spectral radius. It is not `exact` if a block was too large, and was simulated."""

    radius: float
    exact: bool = True


class _Cascade(NamedTuple):
    F: Any
    blocks: list[np.ndarray]

    @property
    def largest(self) -> int:
        return max(map(len, self.blocks))


def cascade_decay(F: Any, coordinates: Coordinates) -> Decay:
    """F is dense or sparse. The coordinates that give the smaller blocks are used."""
    from scipy.sparse import block_diag, issparse

    if not np.isfinite(abs(F).max()):
        return Decay(np.inf)
    plain = rescaled(F, coordinates.scales)
    cascade = _blocks_of(plain, negligible(plain))
    if coordinates.bases and cascade.largest > 1:
        T = block_diag(coordinates.bases, format="csr")
        if coordinates.units is not None:
            F = rescaled(F, coordinates.units)
        # A sparse system that is already cut finely would only be filled in.
        if not issparse(F) or cascade.largest > len(coordinates.bases[0]):
            turned = (T.T @ (T.T @ F).T).T
            by_bases = _blocks_of(turned, ROUNDING_SHARE * abs(turned).max())
            cascade = min(by_bases, cascade, key=lambda found: found.largest)
    radius = max(_radius(cascade.F, block) for block in cascade.blocks)
    return Decay(radius, cascade.largest <= _LARGEST_BLOCK)


def rescaled(F: Any, scales: Array) -> Any:
    """A dense or sparse F, once each state is divided by its scale."""
    scaled = F * scales / scales[:, None]
    return scaled if isinstance(F, np.ndarray) else scaled.tocsr()


def negligible(F: Any) -> float:
    """The size up to which an entry of a balanced F counts as zero."""
    largest = float(abs(F).max())
    return ROUNDING_SHARE * largest if largest < _LARGEST_PLAIN_ENTRY else 0.0


def _blocks_of(F: Any, zero: float) -> _Cascade:
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    _, labels = connected_components(csr_array(abs(F) > zero), connection="strong")
    ends = np.cumsum(np.bincount(labels))
    blocks = np.split(np.argsort(labels, kind="stable"), ends[:-1])
    return _Cascade(F if isinstance(F, np.ndarray) else F.tocsr(), blocks)


def _radius(F: Any, block: np.ndarray) -> float:
    if isinstance(F, np.ndarray):
        return spectral_radius(F[np.ix_(block, block)])
    part = F[block][:, block]
    return spectral_radius(part.toarray()) if len(block) <= _LARGEST_BLOCK else _simulated_radius(part)


def _simulated_radius(F: Any) -> float:
    """The rate at which a random error shrinks, once the quick modes are gone."""
    error = np.random.default_rng(0).standard_normal(F.shape[0])
    growth = []
    for _ in range(_POWER_STEPS):
        error = F @ error
        size = float(np.linalg.norm(error))
        if not size:
            return 0.0
        error /= size
        growth.append(np.log(size))
    return float(np.exp(np.mean(growth[_POWER_STEPS // 2 :])))
