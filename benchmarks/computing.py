"""The work that needs no sockets: simulating, comparing and designing."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from filterpy.kalman import KalmanFilter
from scipy.linalg import block_diag, solve_discrete_are

import hopsight

from . import command, plants
from .measuring import Settings, alternate, judged, seconds

_FILTERPY_STEPS = 500


def rows(settings: Settings) -> Iterator[str]:
    ours, theirs = alternate(
        settings,
        lambda: 1e6 / command.summary("simulate", "ring11", {})["steps_per_second"],
        lambda: 1e6 * _filterpy_seconds_per_step(hopsight.load("ring11")),
    )
    baseline = f"eleven FilterPy filters: {theirs:,.0f} µs"
    yield judged("A step of `simulate`, ring11", f"{ours:,.0f} µs", baseline, theirs / ours, least=2)

    # Over all methods most of the time goes into designs, so the default method is also timed alone.
    for label, words in {"every method": [], "`relay-kalman`": ["--methods", "relay-kalman"]}.items():
        many, one = alternate(settings, *(partial(_compare_seconds, runs, words) for runs in (50, 1)))
        what = f"`compare --runs 50`, ring11, {label}"
        yield judged(what, f"{many:.1f} s", f"`--runs 1`: {one:.1f} s", many / one, most=3)

    large = settings.large or plants.flexible_structure()
    ours, theirs = alternate(settings, partial(_design_seconds, large), partial(_scipy_seconds, large))
    baseline = f"`solve_discrete_are` per agent: {theirs:.2f} s"
    yield judged(f"Designing `relay-kalman`, {large.stem}", f"{ours:.2f} s", baseline, theirs / ours, least=5)


def _all_sensors(scenario: hopsight.Scenario) -> tuple[np.ndarray, np.ndarray]:
    """In these networks every agent comes to use every sensor."""
    infos = [agent.info for agent in scenario.agents.values()]
    return np.vstack([info.C for info in infos]), block_diag(*(info.R for info in infos))


def _filterpy_seconds_per_step(scenario: hopsight.Scenario) -> float:
    C, R = _all_sensors(scenario)
    filters = [KalmanFilter(dim_x=C.shape[1], dim_z=len(C)) for _ in scenario.agents]
    for kalman in filters:
        kalman.F, kalman.Q, kalman.H, kalman.R = scenario.model.A, scenario.model.Q, C, R
    readings = np.random.default_rng(0).standard_normal((_FILTERPY_STEPS, len(C)))

    def run() -> None:
        for y in readings:
            for kalman in filters:
                kalman.update(y)
                kalman.predict()

    return seconds(run) / _FILTERPY_STEPS


def _compare_seconds(runs: int, more: list[str]) -> float:
    words = [*command.words("compare", "ring11", {}), "--runs", str(runs), *more]
    return seconds(partial(command.output, words))


def _design_seconds(path: Path) -> float:
    """With verification, and with nothing kept from an earlier turn."""
    return seconds(partial(hopsight.check, hopsight.load(path)))


def _scipy_seconds(path: Path) -> float:
    scenario = hopsight.load(path)
    model, (C, R) = scenario.model, _all_sensors(scenario)
    return seconds(lambda: [solve_discrete_are(model.A.T, C.T, model.Q, R) for _ in scenario.agents])
