"""A small filter's roll over a long recording, where there is no kernel: NumPy takes many steps side by side.

A filter forgets how it began. So the recording is cut into lanes that all start from a guess, and are then
taken again, each from the end of the one before it, until those ends no longer move. The arithmetic is the
kernel's, with the lanes along the last axis of every array.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..models.readings import Readings
from ..util.arrays import Array
from .kalman_updates import Covariance
from .linear_roll import LinearRoll
from .roll import Belief
from .square_root import predictor_of, upper_triangular

MOST_WORK = 1_000  # states² × (states + outputs), beyond which one step at a time is as quick
_FEWEST_STEPS = 4_096
_LANE_STEPS = 128
_MOST_PASSES = 16
_SETTLED = 1e-13
_NEGLIGIBLE = 1e-280  # a variance whose digits are about to underflow


class _Lanes(NamedTuple):
    x: Array  # by state and lane
    U: Array  # an upper triangle for each lane

    def at(self, lanes: slice) -> _Lanes:
        return _Lanes(self.x[:, lanes], self.U[:, :, lanes])

    def belief(self, lane: int) -> Belief:
        return Belief(self.x[:, lane, None].copy(), Covariance(self.U[:, :, lane].copy()))


class LaneRoll(LinearRoll):
    """For one run with no gate. Whatever does not suit the lanes is taken step by step."""

    _forgets = True

    def advance(self, steps: range, readings: Readings, rows: Array | None = None) -> None:
        count = (len(steps) - readings.reach - 1) // _LANE_STEPS * _LANE_STEPS
        is_plain = not self.table.correlated and self._extended.guard.ceiling == np.inf
        if rows is None or count < _FEWEST_STEPS or not (is_plain and self._forgets):
            return super().advance(steps, readings, rows)
        super().advance(steps[:-count], readings, rows)
        self._forgets = self._side_by_side(steps[-count:], readings, rows[-count:])
        if not self._forgets:
            super().advance(steps[-count:], readings, rows[-count:])

    def _side_by_side(self, steps: range, readings: Readings, rows: Array) -> bool:
        """False, with nothing done, if the filter forgets too slowly."""
        reach = readings.reach
        first = steps.start - reach
        window = slice(first - readings.origin, steps.stop - readings.origin)
        columns, sources = self.places(readings)
        y = readings.values[window, :, 0].T[columns] / np.sqrt(self.table.variances)[:, None]
        ages = readings.arrived[window].T[sources] - np.arange(first, steps.stop)
        driven = self.model.B @ readings.inputs[window, :, 0].T
        count = len(steps)
        lanes = self._priors_of(self.priors[first], y[:, :count], driven[:, :count])
        if lanes is None:
            return False
        n = self.model.n
        middle = 2 * n + self.own.p
        rows[0, :n] = self.predicted.x[:, 0]
        rows[0, n:middle] = self.deviations
        # Now each step has a lane, which goes on from the newest step of which it has every reading.
        self.priors = {steps[-1] - reach: lanes.belief(-1)}
        for age in range(reach, -1, -1):
            taken = slice(reach - age, reach - age + count)
            filtered = self._corrected(lanes, np.where(ages[:, taken] <= age, y[:, taken], np.nan))
            lanes = self._next(filtered, driven[:, taken])
            self.priors[steps.stop - age] = lanes.belief(-1)
        self._predicted = self.priors[steps.stop]
        self._filtered = filtered.belief(-1)
        rows[1:, :n] = lanes.x[:, :-1].T
        rows[1:, n:middle] = _norms(np.concatenate([lanes.U, self.own.C @ lanes.U], axis=1))[:, :-1].T
        if self.settings.filtered:
            rows[:, middle : middle + 2 * n] = np.vstack([filtered.x, _norms(filtered.U)]).T
        return True

    def _priors_of(self, first: Belief, y: Array, driven: Array) -> _Lanes | None:
        """The prior of each step, given all the readings before it."""
        n = self.model.n
        count = y.shape[1] // _LANE_STEPS
        y, driven = (values.reshape(len(values), count, _LANE_STEPS) for values in (y, driven))
        priors = _Lanes(np.empty((n, count, _LANE_STEPS)), np.empty((n, n, count, _LANE_STEPS)))
        U = upper_triangular(first.covariance.root)
        starts = _Lanes(np.repeat(first.x, count, axis=1), np.repeat(U[:, :, None], count, axis=2))
        for _ in range(_MOST_PASSES):
            lanes = starts
            for step in range(_LANE_STEPS):
                priors.x[..., step], priors.U[..., step] = lanes
                lanes = self._next(self._corrected(lanes, y[..., step]), driven[..., step])
            ends = lanes.at(slice(-1))
            if _are_alike(ends, starts.at(slice(1, None))):
                return _Lanes(priors.x.reshape(n, -1), priors.U.reshape(n, n, -1))
            starts.x[:, 1:], starts.U[:, :, 1:] = ends
        return None

    def _corrected(self, lanes: _Lanes, y: Array) -> _Lanes:
        """By Givens rotations. `y` has unit noise, and NaN for a gap."""
        x, U = lanes
        is_present = ~np.isnan(y)
        y = np.where(is_present, y, 0.0)
        variances = np.ones((len(x) + 1, x.shape[1]))
        sums = np.zeros((len(x) + 1, *x.shape))
        for h, value, present in zip(
            self.table.C / np.sqrt(self.table.variances)[:, None], y, is_present, strict=True
        ):
            f = (h @ U) * present
            for row in reversed(range(len(x))):
                variances[row] = variances[row + 1] + f[row] * f[row]
                sums[row] = sums[row + 1] + f[row] * U[row]
            roots = np.sqrt(variances)
            both = 1 / (roots[:-1] * roots[1:])
            U = (variances[1:] * both)[:, None] * U - (f * both)[:, None] * sums[1:]
            x = x + sums[0] * ((value - h @ x) / variances[0])
        return _Lanes(x, U)

    def _next(self, lanes: _Lanes, driven: Array) -> _Lanes:
        """By Householder reflections."""
        A = self.model.A
        W = A @ lanes.U
        T = np.repeat(predictor_of(self.model).noise_triangle[:, :, None], W.shape[2], axis=2)
        for j, row in enumerate(T):
            dots = np.einsum("rl,rcl->cl", W[:, j], W[:, j:])
            pivot = row[j]
            norm = np.sqrt(np.maximum(pivot * pivot + dots[0], _NEGLIGIBLE))
            reflected = (pivot * row[j:] + dots) / norm
            W[:, j + 1 :] -= W[:, j, None] * ((row[j + 1 :] + reflected[1:]) / (pivot + norm))
            row[j:] = reflected
        return _Lanes(A @ lanes.x + driven, T)


def _norms(U: Array) -> Array:
    return np.asarray(np.sqrt(np.einsum("rcl,rcl->cl", U, U)))


def _are_alike(new: _Lanes, old: _Lanes) -> bool:
    std = _norms(new.U)
    same_roots = (np.abs(new.U - old.U) <= _SETTLED * std).all()
    return bool(same_roots and (np.abs(new.x - old.x) <= _SETTLED * (np.abs(new.x) + std)).all())
