"""Rough seconds of computing. They count operations and time nothing, so they are the same on every try."""

from __future__ import annotations

MATRIX_FLOPS = 15e9  # in products of matrices, on an ordinary core
VECTOR_FLOPS = 2e9  # in products of a matrix with a vector, or of a sparse one
_CALL_SECONDS = 2e-6  # into NumPy
_UPDATE_SECONDS = 30e-6  # of a Kalman update in NumPy, apart from its arithmetic


def product_seconds(size: int) -> float:
    """Of two square matrices."""
    return _CALL_SECONDS + 2 * size**3 / MATRIX_FLOPS


def update_seconds(states: int, outputs: int, compiled: bool = False) -> float:
    """Of a Kalman update's gain and covariance."""
    if compiled:
        return 3 * states**2 * (states + outputs) / MATRIX_FLOPS
    size = states + min(outputs, 2 * states) / 2  # of the joint covariance of an average update
    return _UPDATE_SECONDS + (size**3 / 3 + size**2 * states + 2 * size * states**2) / MATRIX_FLOPS
