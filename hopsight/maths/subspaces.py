"""What sensors can see of a plant, by the orthogonal staircase."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from ..util.arrays import Array
from .linalg import modes_beyond, spectral_radius

ROUNDING = 1e-11
MARGINAL = 1 - 1e-12  # a mode this large does not die out


def new_directions(known: Array, candidates: Array, threshold: float) -> Array:
    """An orthonormal basis of what the columns of `candidates` add to the orthonormal `known`."""
    room = known.shape[0] - known.shape[1]
    if not room or not candidates.shape[1]:
        return known[:, :0]
    for _ in range(2):
        candidates = candidates - known @ (known.T @ candidates)
    vectors, sizes, _ = np.linalg.svd(candidates, full_matrices=False)
    found = vectors[:, sizes > threshold][:, :room]
    # A faint direction carries the rounding of the subtraction, magnified.
    return np.linalg.qr(found - known @ (known.T @ found))[0]


def observable(A: Array, C: Array, known: Array | None = None, tolerance: float = ROUNDING) -> Array:
    """An orthonormal basis of what C sees, beyond the subspace `known`.

    Couplings below `tolerance`, relative to the norm of A and to each row of C, count as zero.
    """
    return _staircase(A, _unit_rows(C), np.zeros((len(A), 0)) if known is None else known, tolerance)


def complement(V: Array) -> Array:
    """An orthonormal basis of all that the orthonormal V leaves out."""
    return np.linalg.qr(V, mode="complete")[0][:, V.shape[1] :]


def leaves_only_stable_modes(A: Array, V: Array) -> bool:
    rest = complement(V)
    return spectral_radius(rest.T @ A @ rest) < MARGINAL


def unseen_modes(A: Array, C: Array) -> tuple[np.ndarray, Array]:
    """The modes on or outside the unit circle that C does not see, and the subspace they move in."""
    if spectral_radius(A) < MARGINAL:
        return np.zeros(0), np.zeros((len(A), 0))
    balanced, (scale, _) = linalg.matrix_balance(A, permute=False, separate=True)
    # Leaving out the clearly stable modes keeps the staircase short, and so accurate.
    T, Z, count = modes_beyond(balanced, 0.999)
    slow, basis = T[:count, :count], Z[:, :count]
    rest = complement(_staircase(slow, _unit_rows(C * scale) @ basis, np.zeros((count, 0)), ROUNDING))
    hidden = rest.T @ slow @ rest
    if spectral_radius(hidden) < MARGINAL:
        return np.zeros(0), np.zeros((len(A), 0))
    T, Z, count = modes_beyond(hidden, 1 - 1e-6)
    return np.linalg.eigvals(T[:count, :count]), scale[:, None] * (basis @ rest @ Z[:, :count])


def involved(subspace: Array) -> list[int]:
    """The states that take a real part in a subspace."""
    weight = np.linalg.norm(np.linalg.qr(subspace)[0], axis=1)
    return [int(state) for state in np.flatnonzero(weight > 0.01 * weight.max(initial=0.0))]


def _unit_rows(C: Array) -> Array:
    norms = np.linalg.norm(C, axis=1)
    return C[norms > 0] / norms[norms > 0, None]


def _staircase(A: Array, C: Array, known: Array, tolerance: float) -> Array:
    before = known.shape[1]
    block = new_directions(known, C.T, tolerance)
    threshold = tolerance * float(np.linalg.norm(A, 2)) if block.size else 0.0
    while block.shape[1]:
        known = np.hstack([known, block])
        block = new_directions(known, A.T @ block, threshold)
    return np.ascontiguousarray(known[:, before:])
