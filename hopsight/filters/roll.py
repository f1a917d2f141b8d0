"""The exact Kalman filter for readings that arrive late, out of order or not at all.

It keeps the prior of every recent step. In each step it goes back to the oldest one that got something new,
and rolls forward over the window from there.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..models.model import Model
from ..models.readings import Readings
from ..models.sensor import OutputFunction, Sensor
from ..util.arrays import Array
from .gate import Outlier
from .kalman_updates import Covariance
from .outputs import OutputTable

MANY_STEPS = 2**20
_CYCLE_BYTES = 64 * 2**20  # for the updates of one period


class Settings(NamedTuple):
    """What a filter is asked for, and what it can expect."""

    filtered: bool = False  # also work out x̂(k|k)
    gate: float | None = None
    diffuse: bool = False
    lag: int = 0  # the greatest age at which a reading is due
    own: OutputFunction | None = None  # the outputs whose deviations it gives
    plane: tuple[int, int] | None = None  # the states whose covariance a `FunctionRoll` puts last in a row


class Belief(NamedTuple):
    """An estimate, with a column per run, and the covariance of its error."""

    x: Array
    covariance: Covariance


class Stage(NamedTuple):
    """One update of a roll: that of the step `taken`, with what has come of it by `step`."""

    taken: int
    step: int
    prior: Belief
    present: bytes  # for each output of the table, whether it has come
    y: Array  # a row for each output of the table, and a column per run
    u: Array


class Roll(ABC):
    """A filter over an agent's window, which it only reads. Its first step is `step`."""

    def __init__(self, model: Model, sensors: Mapping[str, Sensor], step: int, settings: Settings) -> None:
        self.model = model
        self.settings = settings
        self.table = OutputTable(sensors, model.n)
        self.own = settings.own or OutputFunction(np.zeros((0, model.n)))
        self.first_step = step
        # Each with the step in which it was found, perhaps more than once. The caller empties the list.
        self.outliers: list[tuple[int, Outlier]] = []
        # Each step in which it named other liars, with the step since which each is left out. Likewise.
        self.verdicts: list[tuple[int, Mapping[str, int]]] = []
        self.update_bytes = 8 * 3 * model.n * (model.n + len(self.table.C)) + 1000
        self.period = math.lcm(*(sensor.every for sensor in sensors.values()))
        if self.period * (settings.lag + 2) * self.update_bytes > _CYCLE_BYTES:
            self.period = 1
        self._input = np.zeros(model.m)  # the newest, in place of that of the coming step
        self._places: tuple[np.ndarray, np.ndarray] | None = None

    @property
    @abstractmethod
    def predicted(self) -> Belief:
        """After step k, x̂(k+1|k)."""

    @property
    @abstractmethod
    def filtered(self) -> Belief:
        """After step k, x̂(k|k), if the settings ask for it."""

    @property
    @abstractmethod
    def steps_at_once(self) -> int:
        """How many steps it is worth saving up for one call, which should not take long."""

    @abstractmethod
    def advance(self, steps: range, readings: Readings, rows: Array | None = None) -> None:
        """Takes the next steps. Each gets a row, which is laid out as `Observer.advance` says."""

    @abstractmethod
    def skip(self, steps: range, readings: Readings) -> None:
        """As `advance`, with only one roll, in the last of the steps."""

    @property
    def filtered_std(self) -> Array:
        return self.filtered.covariance.std

    @property
    def deviations(self) -> Array:
        """Of the prediction's error in each state, and then in each own output."""
        x, covariance = self.predicted
        if self.own.picks:  # a user's function is linearised only where there is a reading to judge
            return np.append(covariance.std, np.full(self.own.p, np.nan))
        if covariance.deviations is None or not self.own.is_linear:
            U = covariance.root
            mapped = np.concatenate([U, U.dot(self.own.jacobian(x[:, 0], self._input).T)], axis=1)
            mapped *= mapped
            covariance.deviations = np.sqrt(np.add.reduce(mapped))
        return covariance.deviations

    def places(self, readings: Readings) -> tuple[np.ndarray, np.ndarray]:
        """For each output of the table, its column of the window's `values` and of its `arrived`."""
        if self._places is None:
            sizes = {name: place.size for name, place in self.table.places.items()}
            columns = [column for name, size in sizes.items() for column in readings.columns[name][:size]]
            sources = [readings.sources[name] for name in self.table.owners]
            self._places = np.array(columns, np.intp), np.array(sources, np.intp)
        return self._places


class PythonRoll(Roll):
    """The roll as a loop in Python. A subclass says how one update is done."""

    def __init__(
        self, model: Model, sensors: Mapping[str, Sensor], step: int, prior: Belief, settings: Settings
    ) -> None:
        super().__init__(model, sensors, step, settings)
        self.priors = {step: prior}  # of the recent steps, and of the coming one
        self._predicted = prior
        self._filtered = prior

    @property
    def predicted(self) -> Belief:
        return self._predicted

    @property
    def filtered(self) -> Belief:
        return self._filtered

    def advance(self, steps: range, readings: Readings, rows: Array | None = None) -> None:
        n = self.model.n
        middle = 2 * n + self.own.p
        for index, step in enumerate(steps):
            if rows is not None:
                rows[index, :n] = self._predicted.x[:, 0]
                rows[index, n:middle] = self.deviations
            self._roll(step, step, readings)
            if rows is not None and self.settings.filtered:
                rows[index, middle : middle + n] = self._filtered.x[:, 0]
                rows[index, middle + n : middle + 2 * n] = self.filtered_std

    def skip(self, steps: range, readings: Readings) -> None:
        self._roll(steps.start, steps[-1], readings)

    @abstractmethod
    def _update(self, stage: Stage, is_oldest: bool) -> tuple[Belief, Belief | None]:
        """The next prior, and in the newest step the filtered estimate if it is asked for."""

    def _roll(self, since: int, step: int, readings: Readings) -> None:
        """What came from `since` on is new."""
        priors = self.priors
        first = max(since - readings.reach, next(iter(priors)), readings.origin)
        rows = slice(first - readings.origin, step + 1 - readings.origin)
        columns, sources = self.places(readings)
        y = readings.values[rows].take(columns, axis=1)
        arrived = readings.arrived[rows].take(sources, axis=1)
        new_input = readings.fill_inputs(since, step)
        inputs = readings.inputs[rows]
        present = (arrived <= step) & ~np.isnan(y[:, :, 0])
        oldest = first
        if first < since:
            is_new = np.logical_or.reduce(present & (arrived >= since), axis=1)
            is_new[max(new_input - first, 0)] = True
            oldest += int(is_new.argmax())
        belief = priors[oldest]
        for taken in range(oldest, step + 1):
            row = taken - first
            stage = Stage(taken, step, belief, present[row].tobytes(), y[row], inputs[row])
            belief, filtered = self._update(stage, taken == oldest)
            priors[taken + 1] = belief
        self._predicted = belief
        self._filtered = filtered or belief
        self._input = inputs[-1, :, 0].copy()
        while len(priors) > readings.depth + 1:
            del priors[next(iter(priors))]
