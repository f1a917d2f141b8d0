"""An observer.P0 that is too wide for floating point."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...errors import Refused
from ...filters.error_bounds import limits_of
from ...models.model import Model
from ...models.sensor import Sensor
from ...network.view import Options

_WIDEST = 1e4  # times a diffuse standard deviation. Beyond that, rounding nears the sensors' noise
_SURELY_FINE = 1e16  # times the least variance of the model


def within_precision(options: Options, model: Model, sensors: Sequence[Sensor]) -> Options:
    """A state whose P0 says even less than `diffuse` starts as it does with that."""
    P0 = options.P0
    variances = np.concatenate([model.Q.diagonal(), *(sensor.R.diagonal() for sensor in sensors)])
    if P0 is None or P0.max() < _SURELY_FINE * variances[variances > 0].min(initial=1.0):
        return options
    try:
        diffuse = limits_of(model).diffuse_root(sensors).diagonal()
    except Refused:
        return options  # the check says why
    given = np.sqrt(P0.diagonal().clip(min=0))
    is_too_wide = given > _WIDEST * diffuse
    if is_too_wide.all():
        return replace(options, P0=None, diffuse=True)
    shrink = np.divide(diffuse, given, out=np.ones(model.n), where=is_too_wide)
    return replace(options, P0=P0 * shrink * shrink[:, None])
