"""A long recording with gaps, beside statsmodels' compiled filter."""

from __future__ import annotations

import shutil
import warnings
from collections.abc import Iterator
from functools import partial
from unittest import mock

import numpy as np
from scipy.linalg import block_diag
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import hopsight

from .measuring import Settings, alternate, judged, seconds

_STEPS = 100_000
_RING_STEPS = 20_000  # for eleven agents, whose rows fill 77 MB even so
_GAPS = 0.1


def rows(settings: Settings) -> Iterator[str]:
    track = {"A": np.kron(np.eye(2), [[0.99, 0.1], [0, 0.95]]), "Q": 0.1}
    alone = partial(
        hopsight.Scenario, agents={"a": {"measures": ["x1", "x3"], "R": 0.5}}, run={"steps": _STEPS}
    )
    readings = _with_gaps(alone(track))
    replay = alone(track | {"source": {"type": "replay", "readings": readings}})
    ours, in_numpy, theirs = alternate(
        settings,
        partial(_simulated, replay, "compiled"),
        partial(_simulated, replay, "numpy"),
        partial(_by_statsmodels, replay, readings),
    )
    baseline = f"statsmodels' filter: {theirs:.2f} s"
    what = f"Replay of {_STEPS:,} steps, 4 states, {_GAPS:.0%} gaps"
    yield judged(what, f"{ours:.2f} s", baseline, ours / theirs, most=2)
    yield judged("The same with no compiler", f"{in_numpy:.2f} s", baseline, in_numpy / theirs, most=5)

    changes = {"run.steps": _RING_STEPS}
    readings = _with_gaps(hopsight.load("ring11", changes))
    replay = hopsight.load("ring11", changes | {"plant.source": {"type": "replay", "readings": readings}})
    ours, one = alternate(
        settings, partial(_simulated, replay, "compiled"), partial(_by_statsmodels, replay, readings)
    )
    what = f"The same for {_RING_STEPS:,} steps of ring11"
    yield judged(what, f"{ours:.2f} s", f"eleven such filters: {11 * one:.2f} s", ours / (11 * one), most=5)


def _with_gaps(scenario: hopsight.Scenario) -> np.ndarray:
    """Its simulated readings, of which each single number may be missing."""
    readings = np.hstack(list(hopsight.simulate(scenario, out="out").readings.values()))
    shutil.rmtree("out")
    readings[np.random.default_rng(0).random(readings.shape) < _GAPS] = np.nan
    return readings


def _simulated(scenario: hopsight.Scenario, kernel: str) -> float:
    """With the design, the alarms and the run folder."""
    with mock.patch.dict("os.environ", HOPSIGHT_KERNEL=kernel), warnings.catch_warnings(action="ignore"):
        taken = seconds(partial(hopsight.simulate, scenario, out="out"))
    shutil.rmtree("out")
    return taken


def _by_statsmodels(scenario: hopsight.Scenario, readings: np.ndarray) -> float:
    infos = [agent.info for agent in scenario.agents.values()]
    n = scenario.model.n
    other = KalmanFilter(
        readings.shape[1],
        n,
        design=np.vstack([info.C for info in infos]),
        obs_cov=block_diag(*(info.R for info in infos)),
        transition=scenario.model.A,
        selection=np.eye(n),
        state_cov=scenario.model.Q,
    )
    other.bind(readings.copy())
    other.initialize_known(np.zeros(n), np.eye(n))
    return seconds(other.filter)
