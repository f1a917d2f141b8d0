"""One Kalman filter on all sensors, step by step. It is the extended filter for nonlinear sensors.

It shows the innovations and the outliers, and says where the likelihood is to be linearised.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ...maths.linalg import root
from ...util.arrays import Array
from ..central.data import FitData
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
    residuals = np.full((steps, p), np.nan)
    upper = np.triu(np.ones((n, n)))
    x = prior.x0
    U = prior.root
    dynamics = data.model.dynamics
    for step, (y, u) in enumerate(zip(data.y, data.u, strict=True)):
        predictions[step] = x
        taken = np.flatnonzero(~np.isnan(y))
        count = len(taken)
        outputs = data.outputs.select(taken)
        innovation = residuals[step, taken] = outputs.difference(y[taken], outputs.expect(x, u))
        # Rows are independent noises. Columns are this step's readings, and then the next state.
        joint = np.zeros((p + len(U) + len(process_root) + count + n, count + n))
        joint[:p, :count] = sensor_root[:, taken]
        joint[p : p + len(U), :count] = U @ outputs.jacobian(x, u).T
        joint[p : p + len(U), count:] = U @ dynamics.jacobian(x, u).T
        joint[p + len(U) : -count - n, count:] = process_root
        variances = np.square(joint[:, :count]).sum(axis=0)
        innovations[step, taken] = innovation / np.sqrt(variances)
        if gate is not None:
            excess = np.maximum(np.square(innovation / gate) - variances, 0.0)
            joint[-count - n : -n, :count] = np.diag(np.sqrt(excess))
        triangle = lapack.dgeqrf(joint, overwrite_a=1)[0]
        x = dynamics.predict(x, u)
        if count:
            whitened = lapack.dtrtrs(triangle[:count, :count], innovation, trans=1)[0]
            x = x + whitened @ triangle[:count, count:]
        U = triangle[count : count + n, count:] * upper
    return Track(predictions, residuals, innovations)


def linear_problem(data: FitData, prior: FirstState, predictions: Array | None = None) -> LinearProblem:
    """Linearised at the extended filter's predictions, its likelihood is that filter's."""
    outputs = data.outputs
    if outputs.is_linear or predictions is None:
        return LinearProblem(data.A, data.C, data.drive, data.y, *prior)
    steps, p = data.y.shape
    linear = outputs.linear_rows
    involved = sorted({state for output in outputs.nonlinear.values() for state in output.states})
    basis = np.vstack([data.C[linear], np.eye(len(data.A))[involved]])
    mixing = np.zeros((steps, p, len(basis)))
    mixing[:, linear, np.arange(len(linear))] = 1.0
    y = data.y.copy()
    innovations = outputs.difference(y.T, outputs.expect(predictions.T, data.u.T)).T
    for column, output in outputs.nonlinear.items():
        taken = np.flatnonzero(~np.isnan(y[:, column]))
        at = predictions[taken]
        gradients = np.array([output.gradient(predictions[k], data.u[k]) for k in taken]).reshape(at.shape)
        mixing[taken, column, len(linear) :] = gradients[:, involved]
        y[taken, column] = innovations[taken, column] + np.sum(gradients * at, axis=1)
    return LinearProblem(data.A, basis, data.drive, y, *prior, mixing)
