"""The spectral radius of an error system, found block by block where the system is a cascade.

That is quick, and it is exact where a cascade repeats a pole, which scatters a dense solver's result.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...maths.linalg import spectral_radius
from ...util.arrays import Array

_ROUNDING_SHARE = 1e-13  # of the largest entry: what is smaller is left over from rounding
_LARGEST_PLAIN_ENTRY = 1e4  # beside a larger one, a tiny entry may still matter
_PLAINLY_COUPLED = 1e-9  # in natural units
_WIDEST_MIX = 1e10
_LARGEST_BLOCK = 2_500
_POWER_STEPS = 2_000


class Coordinates(NamedTuple):
    """Two guesses at the coordinates in which an error system is a cascade.

    One is the states themselves, each divided by its entry of `scales`. The other is a block diagonal of
    orthonormal `bases`, which hold for the states once they are divided by `units`.
    """

    scales: Array
    bases: Sequence[Array] = ()
    units: Array | float = 1.0

    @property
    def scales_in_units(self) -> Array:
        return self.scales / self.units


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
    if not np.isfinite(abs(F).max()):
        return Decay(np.inf)
    plain = rescaled(F, coordinates.scales)
    cascade = _blocks_of(plain, abs(plain) > negligible(plain))
    sizes = coordinates.scales_in_units
    # Bases that mix states of very different sizes would round the small ones away.
    if coordinates.bases and sizes.max() < _WIDEST_MIX * sizes.min():
        # A sparse system that is already cut finely would only be filled in.
        fine_enough = 1 if isinstance(F, np.ndarray) else len(coordinates.bases[0])
        if cascade.largest > fine_enough:
            cascade = min(_by_bases(F, coordinates), cascade, key=lambda found: found.largest)
    radius = max(_radius(cascade.F, block) for block in cascade.blocks)
    return Decay(radius, isinstance(F, np.ndarray) or cascade.largest <= _LARGEST_BLOCK)


def _by_bases(F: Any, coordinates: Coordinates) -> _Cascade:
    from scipy.sparse import block_diag, csr_array

    T = csr_array(block_diag(coordinates.bases))
    units = np.broadcast_to(coordinates.units, len(coordinates.scales))
    turned = (T.T @ (T.T @ rescaled(F, units)).T).T
    sizes = abs(turned)
    # An entry may be tiny only for its units.
    natural = rescaled(sizes, np.sqrt(T.power(2).T @ coordinates.scales_in_units**2))
    return _blocks_of(turned, (sizes > _ROUNDING_SHARE * sizes.max()) + (natural > _PLAINLY_COUPLED))


def rescaled(F: Any, scales: Array) -> Any:
    """A dense or sparse F, once each state is divided by its scale."""
    scaled = F * scales / scales[:, None]
    return scaled if isinstance(F, np.ndarray) else scaled.tocsr()


def negligible(F: Any) -> float:
    """The size up to which an entry of a balanced F counts as zero."""
    largest = float(abs(F).max())
    return _ROUNDING_SHARE * largest if largest < _LARGEST_PLAIN_ENTRY else 0.0


def _blocks_of(F: Any, coupled: Any) -> _Cascade:
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    _, labels = connected_components(csr_array(coupled), connection="strong")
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
