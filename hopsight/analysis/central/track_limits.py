"""The limits of a nonlinear model along a track, where one linearisation says too little.

The central filter goes through the start of the recording, or of a run of the model with no noise. With its
Jacobians the model is linear, though it changes from step to step, and each agent's error follows from the
readings that have reached it.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ...errors import Refused, RunFailed
from ...filters.square_root import correct
from ...maths.linalg import root, whitener
from ...models.sensor import stacked
from ...plant.control import InputLaw
from ...progress.reports import report
from ...scenario import Scenario
from ...util.arrays import Array
from .data import from_recordings
from .extended_filter import ExtendedFilter, FilterStep
from .first_state import first_state, sensor_noise

_MOST_WORK = 1200  # steps × states
_FEWEST_STEPS = 60
_INTEGRATION_COST = 8
_SAMPLES = 24  # of the steps of the second half
_LARGEST_STD = 1e100


class _Linearised(NamedTuple):
    """One step: each sensor's outputs with unit noise, the dynamics' Jacobian, and the root of its noise."""

    outputs: dict[str, Array]
    F: Array
    noise_root: Array


class NominalTrack:
    """`name` says for a message what it runs along."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        model = scenario.model
        self._sensors = {name: spec.info.sensor for name, spec in scenario.agents.items()}
        self._outputs = stacked(self._sensors.values(), model.n)
        self._owners = np.repeat(list(self._sensors), [sensor.p for sensor in self._sensors.values()])
        self._R = sensor_noise(scenario)
        self._prior = first_state(scenario)
        cost = model.n * (1 if model.intensity is None else _INTEGRATION_COST)
        self._length = min(max(_MOST_WORK // cost, _FEWEST_STEPS), scenario.steps or _MOST_WORK)
        self._priors: dict[frozenset[str], list[Array]] = {}
        report("Linearising along a track")
        try:
            data = from_recordings(scenario, self._length)
            self._steps = self._linearised(data.y, data.u)
            source = "the recording"
        except Refused:
            self._steps = self._linearised(*self._without_noise())
            source = "a run of the model from observer.x0"
        self.name = f"the first {len(self._steps):,} steps of {source}"

    def errors(self, ages: Mapping[str, int]) -> tuple[float, float]:
        """The mean squared errors of x̂(k|k−1) and x̂(k|k), if each sensor's readings arrive at this age."""
        priors = self._priors_with(frozenset(ages))
        count = len(self._steps)
        errors = []
        for now in np.unique(np.linspace(count // 2, count - 1, _SAMPLES).astype(int)).tolist():
            first = max(now - max(ages.values(), default=0), 0)
            U = priors[first]
            for taken in range(first, now + 1):
                arrived = {name for name, age in ages.items() if age <= now - taken}
                filtered, U = self._advance(U, self._steps[taken], arrived)
            errors.append([np.vdot(U, U), np.vdot(filtered, filtered)])
        predicted_error, filtered_error = np.mean(errors, axis=0).tolist()
        return predicted_error, filtered_error

    def _priors_with(self, sensors: frozenset[str]) -> list[Array]:
        if sensors not in self._priors:
            roots = self._priors[sensors] = [self._prior.root]
            for step in self._steps:
                roots.append(self._advance(roots[-1], step, sensors)[1])
        return self._priors[sensors]

    def _advance(self, U: Array, step: _Linearised, sensors: Collection[str]) -> tuple[Array, Array]:
        if outputs := [H for name, H in step.outputs.items() if name in sensors]:
            U = correct(U, np.concatenate(outputs))[0]
        following = lapack.dgeqrf(np.concatenate([U.dot(step.F.T), step.noise_root]))[0][: len(U)]
        return U, np.triu(following).clip(-_LARGEST_STD, _LARGEST_STD)

    def _linearised(self, y: Array, u: Array) -> list[_Linearised]:
        """As far as the functions work. It is for the run to end where they fail, and to keep its steps."""
        model = self._scenario.model
        central = ExtendedFilter(model, self._outputs, self._R, self._scenario.asked_options.own.get("gate"))
        steps = []
        with suppress(RunFailed), np.errstate(all="ignore"):
            for step in central.run(self._prior, y, u):
                if not step.following.std.max() < _LARGEST_STD:
                    break
                steps.append(_Linearised(self._whitened(step), step.F, step.noise_root))
        return steps or [_Linearised({}, model.A, root(model.Q))]

    def _whitened(self, step: FilterStep) -> dict[str, Array]:
        rows = step.innovation.rows
        if not len(rows):
            return {}
        H = whitener(self._R.take(rows, axis=0).take(rows, axis=1)) @ step.innovation.H
        owners = self._owners[rows]
        return {name: H[owners == name] for name in set(owners.tolist())}

    def _without_noise(self) -> tuple[Array, Array]:
        """The readings and the inputs of the model itself, under plant.input."""
        scenario = self._scenario
        model = scenario.model
        law = InputLaw(scenario.plant.input, model.period, 1, lambda notice: None)
        every = np.repeat(
            [sensor.every for sensor in self._sensors.values()],
            [sensor.p for sensor in self._sensors.values()],
        )
        y = np.full((self._length, self._outputs.p), np.nan)
        u = np.zeros((self._length, model.m))
        x = self._prior.x
        with suppress(RunFailed):
            for step in range(self._length):
                law.take(step, x[:, None])
                u[step] = law.at(step)[:, 0] - model.u0
                y[step] = np.where(step % every, np.nan, self._outputs.expect(x, u[step]))
                x = model.predict(x, u[step])
        return y, u
