"""One Kalman filter on all sensors. It is the extended filter for nonlinear sensors.

It shows the innovations and the outliers, and says where the likelihood is to be linearised.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...filters.choice import roll_for
from ...filters.kalman_updates import Covariance
from ...filters.roll import Belief, Settings
from ...models.readings import Readings
from ...models.sensor import Sensor
from ...util.arrays import Array
from ..central.data import FitData
from .likelihood import LinearProblem

_ALL = "all"  # the name of all sensors as one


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
    """The agents' own filter, over the whole recording in one call."""
    steps, p = data.y.shape
    n = len(data.A)
    outputs = data.outputs
    window = Readings(_ALL, data.model.m)
    window.arrange({_ALL: p}, 0, 0)
    window.begin(0, data.u.tobytes(), steps)
    window.put_batch(data.y[:, :, None], np.zeros(1, int))
    model = replace(data.model, Q=noise.Q, measured=())
    first = Belief(prior.x0[:, None], Covariance(prior.root))
    roll = roll_for(model, {_ALL: Sensor.of(outputs, noise.R, 1)}, 0, first, Settings(gate=gate, own=outputs))
    rows = np.empty((steps, 2 * n + p))
    roll.advance(range(steps), window, rows)
    predictions = rows[:, :n]
    residuals = outputs.difference(data.y.T, outputs.expect(predictions.T, data.u.T)).T
    return Track(predictions, residuals, residuals / np.hypot(rows[:, 2 * n :], np.sqrt(noise.R.diagonal())))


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
