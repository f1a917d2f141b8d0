"""`fit` against statsmodels on the same model and data, and how its time grows with the steps."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from statsmodels.tsa.statespace.mlemodel import MLEModel

import hopsight
from hopsight.util.arrays import Array

from .measuring import Settings, alternate, judged, seconds

_STEPS = 5_000


class DiagonalNoise(MLEModel):
    """statsmodels' side: the diagonals of Q and R are the squares of its parameters, as is usual there."""

    def __init__(self, scenario: hopsight.Scenario, readings: Array) -> None:
        model = scenario.model
        sensors = [spec.info for spec in scenario.agents.values()]
        super().__init__(readings, k_states=model.n)
        self["transition"] = model.A
        self["selection"] = np.eye(model.n)
        self["design"] = np.vstack([sensor.C for sensor in sensors])
        self.ssm.initialize_known(scenario.options.x0, scenario.options.P0)
        self._given = np.concatenate([model.Q.diagonal(), *(sensor.R.diagonal() for sensor in sensors)])

    @property
    def start_params(self) -> Array:
        return self._given

    def transform_params(self, unconstrained: Array) -> Array:
        return unconstrained**2

    def untransform_params(self, constrained: Array) -> Array:
        return np.sqrt(constrained)

    def update(self, params: Array, **options: Any) -> None:
        params = super().update(params, **options)
        self["state_cov"] = np.diag(params[: self.k_states])
        self["obs_cov"] = np.diag(params[self.k_states :])

    def maximum(self) -> float:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return float(self.loglike(self.fit(disp=False, maxiter=500, return_params=True)))


def rows(settings: Settings) -> Iterator[str]:
    for what, steps, gaps in (
        ("300 steps", 300, 0.0),
        ("5,000 steps", _STEPS, 0.0),
        ("30% gaps", _STEPS, 0.3),
    ):
        scenario, readings = _recording(steps, gaps)
        ours, theirs = alternate(
            settings,
            partial(seconds, partial(hopsight.fit, scenario)),
            partial(seconds, DiagonalNoise(scenario, readings).maximum),
        )
        yield judged(f"`fit`, {what}", f"{ours:.2f} s", f"statsmodels: {theirs:.2f} s", ours / theirs, most=3)

    fits = [partial(hopsight.fit, _recording(steps, 0.0)[0]) for steps in (10 * _STEPS, _STEPS)]
    long, short = alternate(settings, *(partial(seconds, fit) for fit in fits))
    yield judged("`fit`, 50,000 steps", f"{long:.1f} s", f"5,000 steps: {short:.2f} s", long / short, most=12)


def _recording(steps: int, gaps: float) -> tuple[hopsight.Scenario, Array]:
    """line3 with its unstable mode made stable, so that it can run for long. Q and R are then guesses."""
    A = hopsight.load("line3").model.A.copy()
    A[3, 3] = 0.99
    true = hopsight.load("line3", {"plant.A": A, "run.steps": steps})
    readings = np.hstack(list(hopsight.simulate(true).readings.values()))
    readings[np.random.default_rng(0).random(readings.shape) < gaps] = np.nan
    guesses = {"plant.Q": 1} | {f"agents.{name}.R": 1 for name in true.agents}
    return hopsight.load(true, guesses | {"plant.source": {"type": "replay", "readings": readings}}), readings
