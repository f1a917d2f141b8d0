"""One Kalman filter on all sensors, step by step. It is the extended filter for ranges and bearings.

It shows the innovations and the outliers, and says where the likelihood is to be linearised.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ...maths.linalg import root
from ...models.range_bearing import wrapped
from ...util.arrays import Array
from .data import FitData
from .likelihood import LinearProblem


class Noise(NamedTuple):
    """The sampled plant's Q, and the R of all sensors together."""

    Q: Array
    R: Array


class FirstState(NamedTuple):
    """What is known of the first state: its mean, and U with U'U = P0."""

    x0: Array
    root: Array


class Track(NamedTuple):
    """For each step: x̂(k|k−1), and each output's innovation as it is and normalised. NaN is a gap."""

    predictions: Array
    residuals: Array
    innovations: Array


def run_filter(data: FitData, noise: Noise, prior: FirstState, gate: float | None) -> Track:
    """In square-root form, so that a wide prior does no harm."""
    steps, p = data.y.shape
    n = len(data.A)
    process_root = root(noise.Q)
    sensor_root = np.linalg.cholesky(noise.R).T
    predictions = np.empty((steps, n))
    innovations = np.full((steps, p), np.nan)
    residuals = np.empty((steps, p))
    upper = np.triu(np.ones((n, n)))
    x = prior.x0
    U = prior.root
    for step, y in enumerate(data.y):
        predictions[step] = x
        C, residuals[step] = _linearised_at(data, x, y)
        taken = np.flatnonzero(~np.isnan(y))
        count = len(taken)
        innovation = residuals[step, taken]
        # Rows are independent noises. Columns are this step's readings, and then the next state.
        joint = np.zeros((p + len(U) + len(process_root) + count + n, count + n))
        joint[:p, :count] = sensor_root[:, taken]
        joint[p : p + len(U), :count] = U @ C[taken].T
        joint[p : p + len(U), count:] = U @ data.A.T
        joint[p + len(U) : -count - n, count:] = process_root
        variances = np.square(joint[:, :count]).sum(axis=0)
        innovations[step, taken] = innovation / np.sqrt(variances)
        if gate is not None:
            excess = np.maximum(np.square(innovation / gate) - variances, 0.0)
            joint[-count - n : -n, :count] = np.diag(np.sqrt(excess))
        triangle = lapack.dgeqrf(joint, overwrite_a=1)[0]
        x = data.A @ x + data.drive[step]
        if count:
            whitened = lapack.dtrtrs(triangle[:count, :count], innovation, trans=1)[0]
            x = x + whitened @ triangle[:count, count:]
        U = triangle[count : count + n, count:] * upper
    return Track(predictions, residuals, innovations)


def linear_problem(data: FitData, prior: FirstState, predictions: Array | None = None) -> LinearProblem:
    """Linearised at the extended filter's predictions, its likelihood is that filter's."""
    if not data.anchored or predictions is None:
        return LinearProblem(data.A, data.C, data.drive, data.y, *prior)
    steps, p = data.y.shape
    linear = [column for column in range(p) if column not in data.anchored]
    position = sorted({state for output in data.anchored.values() for state in output.states})
    basis = np.vstack([data.C[linear], np.eye(len(data.A))[position]])
    mixing = np.zeros((steps, p, len(basis)))
    mixing[:, linear, np.arange(len(linear))] = 1.0
    y = data.y.copy()
    for column, output in data.anchored.items():
        taken = np.flatnonzero(~np.isnan(y[:, column]))
        at = predictions[taken]
        gradients = np.array([output.gradient(x) for x in at]).reshape(at.shape)
        innovations = wrapped((y[taken, column] - output.value(at.T))[None], [output])[0]
        mixing[taken, column, len(linear) :] = gradients[:, position]
        y[taken, column] = innovations + np.sum(gradients * at, axis=1)
    return LinearProblem(data.A, basis, data.drive, y, *prior, mixing)


def _linearised_at(data: FitData, x: Array, y: Array) -> tuple[Array, Array]:
    """The outputs' Jacobian, and the innovation."""
    innovation = y - data.C @ x
    if not data.anchored:
        return data.C, innovation
    C = data.C.copy()
    for column, output in data.anchored.items():
        if not np.isnan(y[column]):
            C[column] = output.gradient(x)
            innovation[column] = wrapped((y[column] - output.value(x[:, None]))[None], [output]).item()
    return C, innovation
