"""The gains of a settled Kalman filter, for people who want to read them."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..maths.linalg import block_diagonal, whitener
from ..models.sensor import Sensor
from ..util.arrays import Array
from .error_bounds import Limits
from .plan import common_period
from .square_root import correct, predictor_of


def steady_gains(limits: Limits, sensors: Mapping[str, Sensor]) -> dict[str, Array]:
    """Of a step whose readings are all in: the predictor's gain K, the filter's Kf, and the prior's P.

    With slow sensors, each has a first axis with the steps of the period.
    """
    model = limits.model
    C = np.vstack([np.zeros((0, model.n)), *(sensor.C for sensor in sensors.values())])
    white = block_diagonal([whitener(sensor.R) for sensor in sensors.values()])
    every = np.array([sensor.every for sensor in sensors.values() for _ in range(sensor.p)], int)
    U = limits.steady(list(sensors.values())).root
    steps = []
    for step in range(common_period(set(every.tolist()))):
        W = white[step % every == 0]
        gain = correct(U, W @ C)[1] @ W
        steps.append({"K": model.A @ gain, "Kf": gain, "P": U.T @ U})
        U, _ = predictor_of(model).advance(U, W @ C)
    if len(steps) == 1:
        return steps[0]
    return {name: np.array([gains[name] for gains in steps]) for name in steps[0]}
