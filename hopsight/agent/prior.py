"""What an observer starts from when it begins again in the middle of a run."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..filters.square_root import compress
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
    if not model.is_linear:
        return _step_by_step(model, observer, inputs)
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


def _step_by_step(model: Model, observer: Observer, inputs: Sequence[Array]) -> Prior:
    x = observer.estimate[:, 0]
    U = np.zeros_like(model.Q) if observer.root is None else observer.root
    usual_noise = covariance_root(model.Q)
    for u in inputs:
        x, F, noise = model.dynamics.linearise(x, u[:, 0], np.linalg.norm(U, axis=0))
        U = compress(np.concatenate([U @ F.T, usual_noise if noise is None else noise]))
    return Prior(x[:, None], None if observer.root is None else U)
