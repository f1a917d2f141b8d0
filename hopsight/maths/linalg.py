"""Small matrix helpers that tolerate empty, singular and badly scaled input."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from ..util.arrays import Array

_MOST_CLIPPED = 1e-8  # of a variance


def symmetric(M: Array) -> Array:
    return (M + M.T) / 2


def spectral_radius(M: Array) -> float:
    if not np.isfinite(M).all():
        return np.inf
    return float(np.abs(np.linalg.eigvals(M)).max(initial=0.0))


def unit_diagonal(P: Array) -> tuple[Array, Array]:
    """A symmetric matrix with its units divided out, and the scale of each row."""
    scale = np.sqrt(np.abs(np.diag(P)))
    scale[scale == 0] = 1.0
    return symmetric(P) / np.outer(scale, scale), scale


def root(P: Array) -> Array:
    """A square U with U'U = P, for a covariance that may be singular to rounding."""
    U, least = clipped_root(P)
    # A variance that is only rounding magnifies the rounding beside it into correlations beyond 1.
    return U if least > -_MOST_CLIPPED else _pivoted_root(P)


def clipped_root(P: Array) -> tuple[Array, float]:
    """A root of P with the negative eigenvalues of its correlations taken as 0, and the least of those."""
    scaled, scale = unit_diagonal(P)
    values, vectors = np.linalg.eigh(scaled)
    scale[P.diagonal() == 0] = 0.0
    return np.sqrt(values.clip(min=0))[:, None] * vectors.T * scale, float(values.min(initial=0.0))


def _pivoted_root(P: Array) -> Array:
    """Cholesky's, from the largest variance down. No state may take more than the variance that it has."""
    left = symmetric(P)
    negligible = len(P) * np.finfo(float).eps * np.abs(P.diagonal())
    U = np.zeros_like(left)
    for row in U:
        variances = np.where(left.diagonal() > negligible, left.diagonal(), 0.0)
        pivot = variances.argmax()
        if not variances[pivot]:
            break
        deviations = np.sqrt(variances)
        row[:] = (left[pivot] / deviations[pivot]).clip(-deviations, deviations)
        left -= np.outer(row, row)
    return U


def condition(P: Array) -> float:
    """The condition number of a symmetric positive matrix, apart from its units."""
    if not np.isfinite(P).all():
        return np.inf
    values = np.linalg.eigvalsh(unit_diagonal(P)[0])
    if not values.size:
        return 1.0
    return float(values[-1] / values[0]) if values[0] > 0 else np.inf


def relative_change(old: Array, new: Array) -> float:
    """How far a covariance moved, with each entry measured against its own variances."""
    variances = np.abs(np.diag(new))
    scale = np.sqrt(variances + 1e-24 * variances.max(initial=0.0) + 1e-300)
    return float((np.abs(new - old) / np.outer(scale, scale)).max(initial=0.0))


def whitener(R: Array) -> Array:
    """W with W R W' = I."""
    return np.linalg.inv(np.linalg.cholesky(R))


def block_diagonal(blocks: list[Array]) -> Array:
    """As SciPy's block_diag, which costs ten times as much on small blocks."""
    result = np.zeros((sum(b.shape[0] for b in blocks), sum(b.shape[1] for b in blocks)))
    row = column = 0
    for block in blocks:
        result[row : row + block.shape[0], column : column + block.shape[1]] = block
        row += block.shape[0]
        column += block.shape[1]
    return result


def decouple(T: Array, count: int) -> Array:
    """S such that S⁻¹ T S is block diagonal, for a Schur form T that is cut after `count` modes."""
    S = np.eye(len(T))
    if 0 < count < len(T):
        S[:count, count:] = linalg.solve_sylvester(T[:count, :count], -T[count:, count:], -T[:count, count:])
    return S


def modes_beyond(A: Array, radius: float) -> tuple[Array, Array, int]:
    """The Schur form T = Z' A Z with the modes of at least `radius` first, and how many they are."""
    T, Z, count = linalg.schur(A, sort=lambda real, imaginary: np.hypot(real, imaginary) >= radius)
    return T, Z, int(count)
