"""A roll that leaves out the sensors which the others contradict.

An ordinary roll over the trusted sensors gives the estimate. The bank follows `lag` steps behind, where all
readings are due to be in. It looks at the newer steps only while one of their readings is a surprise. When
another filter leads, a new ordinary roll sets out from that filter's prior, which holds none of the lies.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hopsight.models.model import Model
from hopsight.models.readings import Readings
from hopsight.models.sensor import Sensor
from hopsight.util.arrays import Array

from ..choice import roll_for
from ..kalman_updates import Covariance
from ..roll import Belief, PythonRoll, Roll, Settings
from .bank import Bank
from .hypotheses import Hypotheses

_SURPRISE = 3.5  # standard deviations from the prediction
_MOST_AT_ONCE = 512  # steps


class _Window(NamedTuple):
    """The outputs of the steps from `first` on, and the step in which each came."""

    first: int
    y: Array
    arrived: np.ndarray
    u: Array

    def known(self, steps: range, by: int | np.ndarray) -> tuple[Array, Array]:
        """The readings of these steps that had come by then, and the inputs."""
        rows = slice(steps.start - self.first, steps.stop - self.first)
        return np.where(self.arrived[rows] <= by, self.y[rows], np.nan), self.u[rows]


class OutvotingRoll(Roll):
    """Its numbers follow from the window alone, however the steps are cut into calls."""

    def __init__(
        self,
        model: Model,
        sensors: Mapping[str, Sensor],
        step: int,
        prior: Belief,
        settings: Settings,
        hypotheses: Hypotheses,
        named: Mapping[str, int],
    ) -> None:
        super().__init__(model, sensors, step, settings)
        if prior.x.shape[1] > 1:
            raise ValueError("with liars, each run needs a filter of its own")
        self._sensors = sensors
        x = prior.x[:, 0]
        self._bank = Bank(model, sensors, hypotheses, step, x, prior.covariance.root, settings.gate, named)
        self._is_linear = model.is_linear and self.table.function.is_linear
        self._lag = max(settings.lag, 1)
        self._chosen = self._bank.standing(step).leader  # the filter that `_trusting` set out from
        self._trusting = self._new_roll(step, prior)
        self._named = dict(named)
        # For each step since the bank's, the range of each output that is no surprise. NaN allows nothing.
        self._expected = np.empty((0, 2, len(self.table.C)))

    @property
    def predicted(self) -> Belief:
        return self._trusting.predicted

    @property
    def filtered(self) -> Belief:
        return self._trusting.filtered

    @property
    def steps_at_once(self) -> int:
        return self._trusting.steps_at_once

    @property
    def filtered_std(self) -> Array:
        return self._trusting.filtered_std

    @property
    def deviations(self) -> Array:
        return self._trusting.deviations

    def advance(self, steps: range, readings: Readings, rows: Array | None = None) -> None:
        if rows is None:
            rows = np.empty((len(steps), 4 * self.model.n + self.own.p))
        most = _MOST_AT_ONCE if self._is_linear and not self.model.measured else 1
        step = steps.start
        while step < steps.stop:
            part = range(step, min(step + most, steps.stop))
            window = self._window(part, readings)
            part = self._up_to_late_reading(part, window)
            self._advance(part, readings, window, rows[step - steps.start : part.stop - steps.start])
            step = part.stop

    def skip(self, steps: range, readings: Readings) -> None:
        last = steps[-1]
        window = self._window(steps, readings)
        self._trusting.skip(steps, readings)
        self._roll_bank(steps.start, range(last, last + 1), readings, window)
        self._expected = np.full((self._lag, *self._expected.shape[1:]), np.nan)
        if self._has_switched(last, readings, window):
            self._trusting.skip(range(last, last + 1), readings)
        self._finish(steps, readings)

    def _advance(self, steps: range, readings: Readings, window: _Window, rows: Array) -> None:
        """Goes through all the steps on trust, and again from each in which another filter takes the lead."""
        self._trusting.advance(steps, readings, rows)
        self._roll_bank(steps.start, steps, readings, window)
        earlier = self._expected
        self._expected = np.concatenate([earlier, self._foreseen(rows)])
        doubtful = self._doubtful(steps, steps.start, window)
        while doubtful:
            step = doubtful.pop()
            if not self._has_switched(step, readings, window):
                continue
            rest = rows[step - steps.start :]
            # The prediction was given out before this step's readings came.
            given_out = rest[0, : 2 * self.model.n + self.own.p if self.settings.filtered else None].copy()
            self._trusting.advance(range(step, steps.stop), readings, rest)
            rest[0, : len(given_out)] = given_out
            self._expected[len(self._expected) - len(rest) + 1 :] = self._foreseen(rest[1:])
            doubtful = self._doubtful(steps, step + 1, window)
        self._finish(steps, readings)

    def _window(self, steps: range, readings: Readings) -> _Window:
        first = max(steps.start - max(readings.reach, self._lag), self._bank.oldest, readings.origin)
        rows = slice(first - readings.origin, steps.stop - readings.origin)
        columns, sources = self.places(readings)
        y = readings.values[rows, :, 0].take(columns, axis=1)
        return _Window(first, y, readings.arrived[rows].take(sources, axis=1), readings.inputs[rows, :, 0])

    def _up_to_late_reading(self, steps: range, window: _Window) -> range:
        """A reading that comes after it was due sends the bank back, so it begins a part of its own."""
        if len(steps) == 1:
            return steps
        due = np.arange(window.first, steps.stop)[:, None] + self._lag
        late = window.arrived[(window.arrived > np.maximum(due, steps.start))]
        return range(steps.start, int(late.min(initial=steps.stop)))

    def _roll_bank(self, since: int, steps: range, readings: Readings, window: _Window) -> None:
        """Up to the last step whose readings are due. What came from `since` on is new."""
        bank = self._bank
        first = bank.step
        if first > window.first:
            # Of every source, since a measured input may come late too.
            arrived = readings.arrived[window.first - readings.origin : first - readings.origin]
            is_new = (arrived >= since) & (arrived <= steps.start)
            first = window.first + int(np.append(is_new.any(axis=1), True).argmax())
        due = range(first, self._front(steps[-1]))
        if due:
            by = np.maximum(np.arange(due.start, due.stop) + self._lag, steps.start)[:, None]
            bank.roll(first, *window.known(due, by), self._chosen, self._anchors(due))

    def _anchors(self, steps: range) -> dict[int, Array]:
        """The ordinary roll takes more care over a nonlinear model, so its filter in the bank follows it."""
        if self._is_linear or not isinstance(self._trusting, PythonRoll):
            return {}
        priors = self._trusting.priors
        return {step: priors[step].x[:, 0] for step in steps if step in priors}

    def _front(self, step: int) -> int:
        """The oldest step whose readings are not all due by `step`."""
        return max(step + 1 - self._lag, self.first_step)

    def _foreseen(self, rows: Array) -> Array:
        """From the predictions in these rows, each output's expected value, and how far off it may be."""
        table = self.table
        n = self.model.n
        foreseen = np.full((len(rows), 2, len(table.C)), np.nan)
        if self._is_linear:
            left_out = self._bank.hypotheses.sets[self._chosen]
            foreseen[:, 0] = rows[:, :n] @ table.C.T
            foreseen[:, 1] = _SURPRISE * np.sqrt(rows[:, n : 2 * n] ** 2 @ table.C.T**2 + table.variances)
            if left_out:
                foreseen[:, 1, [owner in left_out for owner in table.owners]] = np.inf
        return foreseen

    def _doubtful(self, steps: range, since: int, window: _Window) -> list[int]:
        """Those of the steps from `since` on in which another filter may lead, the latest first."""
        first = self._front(since)
        y = window.y[first - window.first : steps.stop - window.first]
        expected = self._expected[len(self._expected) - len(y) :]
        surprises = ~(np.abs(y - expected[:, 0]) <= expected[:, 1]) & (y == y)
        found: set[int] = set()
        for row in np.flatnonzero(surprises.any(axis=1)).tolist():
            came = int(window.arrived[first + row - window.first][surprises[row]].min())
            found.update(range(came, first + row + self._lag))
        for fronts, standing in self._bank.verdicts(first):
            if standing.leader != self._chosen:
                earliest = since if fronts.start == first else fronts.start + self._lag - 1
                found.update(range(earliest, fronts.stop + self._lag - 1))
        return sorted((step for step in found if since <= step < steps.stop), reverse=True)

    def _has_switched(self, step: int, readings: Readings, window: _Window) -> bool:
        """If another filter leads in `step`, a new roll stands before that step."""
        front = self._front(step)
        best = self._bank.best_after(front, *window.known(range(front, step + 1), step))
        if best == self._chosen:
            return False
        self.outliers += [(found, outlier) for found, outlier in self._trusting.outliers if found < step]
        standing = self._bank.standing(front)
        prior = Belief(standing.x[best, :, None].copy(), Covariance(standing.roots.U[best].copy()))
        prior.covariance.is_wide = not self._is_linear  # so that its first update is looked at
        self._chosen = best
        self._trusting = self._new_roll(front, prior)
        if front < step:
            self._trusting.skip(range(front, step), readings)
        return True

    def _new_roll(self, step: int, prior: Belief) -> Roll:
        left_out = self._bank.hypotheses.sets[self._chosen]
        trusted = {name: sensor for name, sensor in self._sensors.items() if name not in left_out}
        return roll_for(self.model, trusted, step, prior, self.settings)

    def _finish(self, steps: range, readings: Readings) -> None:
        self.outliers += self._trusting.outliers
        self._trusting.outliers.clear()
        self._expected = self._expected[-self._lag :]
        for fronts, standing in self._bank.verdicts(self._front(steps.start)):
            if standing.named.keys() != self._named.keys():
                self._named = standing.named
                self.verdicts.append((max(fronts.start + self._lag - 1, steps.start), self._named))
        self._bank.forget_before(steps.stop - readings.depth - self._lag)
