"""The covariance that a filter starts from, where the model's linearisation may not settle on one."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..errors import Refused
from ..models.model import Model
from ..models.sensor import Sensor
from ..util.arrays import Array
from .error_bounds import limits_of

_SLOWEST_DECAY = 1 - 1e-6  # the rounding in a function's differences can pass for a faint view of a mode
_DIFFUSE_STD = 1e3


def sees_all(model: Model, sensors: Sequence[Sensor]) -> bool:
    """Whether these sensors have a steady filter on the linearisation at observer.x0."""
    try:
        return limits_of(model).steady(sensors).decay < _SLOWEST_DECAY
    except Refused:
        return False


def root_with_no_steady_filter(model: Model, diffuse: bool) -> Array:
    """Stands in for the default observer.P0, or for `diffuse`."""
    return (_DIFFUSE_STD if diffuse else 1.0) * np.eye(model.n)
