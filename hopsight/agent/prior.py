"""What an observer starts from when it begins again in the middle of a run."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..maths.linalg import root as covariance_root
from ..maths.lyapunov import repeat
from ..models.model import Model
from ..observers.base import Observer
from ..util.arrays import LARGEST_VALUE, Array


class Prior(NamedTuple):
    """An estimate to start from. Its covariance is root' root, or unknown."""

    estimate: Array
    root: Array | None


def predicted_over_gap(model: Model, observer: Observer, inputs: Sequence[Array]) -> Prior:
    """A step on by the model alone, for each input. A covariance that outgrows the numbers is given up."""
    with np.errstate(all="ignore"):
        transition, noise, _ = repeat(model.A, model.Q, model.Q, len(inputs))
        driven = np.zeros_like(observer.estimate)
        for u in inputs if model.m else ():
            driven = model.predict(driven, u)
        estimate = transition @ observer.estimate + driven
        if observer.root is None:
            return Prior(estimate, None)
        covariance = transition @ observer.root.T @ observer.root @ transition.T + noise
    return Prior(estimate, covariance_root(covariance) if np.abs(covariance).max() < LARGEST_VALUE else None)
