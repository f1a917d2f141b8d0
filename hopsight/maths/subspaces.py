"""What sensors can see of a plant, by the orthogonal staircase."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..util.arrays import Array
from .linalg import modes_beyond, spectral_radius
from .units import balanced, natural_scales

ROUNDING = 1e-11
MARGINAL = 1 - 1e-12  # a mode this large does not die out


class Modes(NamedTuple):
    """Some eigenvalues of A, and a basis of the subspace in which they move."""

    values: np.ndarray
    subspace: Array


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


def observable(
    A: Array, C: Array, known: Array | None = None, tolerance: float = ROUNDING, norm: float | None = None
) -> Array:
    """An orthonormal basis of what C sees, beyond the subspace `known`.

    Couplings below `tolerance`, relative to the norm of A and to each row of C, count as zero.
    A caller with many sensors can save time by giving that `norm`.
    """
    known = np.zeros((len(A), 0)) if known is None else known
    return _staircase(A, _unit_rows(C), known, tolerance, norm)


def complement(V: Array) -> Array:
    """An orthonormal basis of all that the orthonormal V leaves out."""
    return np.linalg.qr(V, mode="complete")[0][:, V.shape[1] :]


def leaves_only_stable_modes(A: Array, V: Array) -> bool:
    rest = complement(V)
    return spectral_radius(rest.T @ A @ rest) < MARGINAL


def unseen_modes(A: Array, C: Array, Q: Array | None = None) -> Modes:
    """The modes on or outside the unit circle that C does not see.

    The states are balanced by the process noise Q, so a coupling that is small only for its units counts.
    """
    if spectral_radius(A) < MARGINAL:
        return _no_modes(A)
    scales = natural_scales(A, np.zeros_like(A) if Q is None else Q, C)
    return _unseen_in_any_units(A, C, scales)


def unreached_modes(A: Array, Q: Array) -> Modes:
    """The modes on or outside the unit circle that get no process noise."""
    if spectral_radius(A) < MARGINAL:
        return _no_modes(A)
    return _unseen_in_any_units(A.T, Q, 1 / natural_scales(A, Q))


def involved(subspace: Array, scales: Array | None = None) -> list[int]:
    """The states that take a real part in a subspace, when each is divided by its scale."""
    if scales is not None:
        subspace = subspace / scales[:, None]
    weight = np.linalg.norm(np.linalg.qr(subspace)[0], axis=1)
    return [int(state) for state in np.flatnonzero(weight > 0.01 * weight.max(initial=0.0))]


def _unseen_in_any_units(A: Array, C: Array, scales: Array) -> Modes:
    unseen = _unseen(A, C, scales)
    if not unseen.values.size:
        return unseen
    # A state with next to no noise is too small in natural units, though it may be seen plainly.
    _, (given, _) = linalg.matrix_balance(A, permute=False, separate=True)
    return min(unseen, _unseen(A, C, given), key=lambda modes: modes.values.size)


def _unseen(A: Array, C: Array, scales: Array) -> Modes:
    # Leaving out the clearly stable modes keeps the staircase short, and so accurate.
    T, Z, count = modes_beyond(balanced(A, scales), 0.999)
    slow = T[:count, :count]
    basis = Z[:, :count]
    rest = complement(_staircase(slow, _unit_rows(C * scales) @ basis, np.zeros((count, 0)), ROUNDING))
    hidden = rest.T @ slow @ rest
    if spectral_radius(hidden) < MARGINAL:
        return _no_modes(A)
    T, Z, count = modes_beyond(hidden, 1 - 1e-6)
    return Modes(np.linalg.eigvals(T[:count, :count]), scales[:, None] * (basis @ rest @ Z[:, :count]))


def _no_modes(A: Array) -> Modes:
    return Modes(np.zeros(0), np.zeros((len(A), 0)))


def _unit_rows(C: Array) -> Array:
    norms = np.linalg.norm(C, axis=1)
    return C[norms > 0] / norms[norms > 0, None]


def _staircase(A: Array, C: Array, known: Array, tolerance: float, norm: float | None = None) -> Array:
    before = known.shape[1]
    block = new_directions(known, C.T, tolerance)
    if norm is None:
        norm = float(np.linalg.norm(A, 2)) if block.size else 0.0
    while block.shape[1]:
        known = np.hstack([known, block])
        block = new_directions(known, A.T @ block, tolerance * norm)
    return np.ascontiguousarray(known[:, before:])
