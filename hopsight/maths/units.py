"""The natural size of each state, by which a plant is balanced so that its units do not matter."""

from __future__ import annotations

import numpy as np

from ..util.arrays import Array
from .linalg import spectral_radius

_SMALLEST = 1e-100
_LARGEST = 1e100


def natural_scales(A: Array, Q: Array, C: Array | None = None) -> Array:
    """How far the process noise moves each state in about as many steps as there are states.

    A state that gets no noise is sized so that its strongest coupling, through A or C, is 1. The scales
    are powers of two, so dividing by them rounds nothing.
    """
    n = len(A)
    outputs = np.zeros((0, n)) if C is None else C
    scales = np.concatenate([_noise_driven(A, Q), np.zeros(len(outputs))])
    if not scales[:n].all():
        couplings = np.zeros((len(scales), len(scales)))
        couplings[:, :n] = np.abs(np.vstack([A, outputs]))
        _fill_in(scales, couplings)
    return power_of_two(scales[:n])


def power_of_two(sizes: Array) -> Array:
    """The nearest one to each size, and 1 for a size of zero."""
    sizes = np.where(sizes > 0, sizes, 1.0).clip(_SMALLEST, _LARGEST)
    return np.exp2(np.round(np.log2(sizes)))


def balanced(A: Array, scales: Array) -> Array:
    """A map from states to states, once each state is divided by its scale."""
    return A * scales / scales[:, None]


def _noise_driven(A: Array, Q: Array) -> Array:
    transition = A / max(spectral_radius(A), 1.0)
    covariance = Q
    with np.errstate(all="ignore"):
        for _ in range((len(A) - 1).bit_length()):
            covariance = covariance + transition @ covariance @ transition.T
            transition = transition @ transition
    return np.sqrt(np.nan_to_num(np.diag(covariance), posinf=0.0).clip(min=0))


def _fill_in(scales: Array, couplings: Array) -> None:
    """Gives each scale of zero a size, outwards from those that have one."""
    newest = scales > 0
    while not scales.all():
        if not newest.any():
            newest[np.argmin(scales)] = True
            scales[newest] = 1.0
        effect = (couplings[newest] / scales[newest, None]).max(axis=0)
        drive = (couplings[:, newest] * scales[newest]).max(axis=1)
        sizes = np.divide(1.0, effect, out=drive, where=effect > _SMALLEST)
        newest = (scales == 0) & (sizes > 0)
        scales[newest] = sizes[newest].clip(_SMALLEST, _LARGEST)
