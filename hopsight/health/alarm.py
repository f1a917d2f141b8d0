"""Watches one sensor's readings against their predictions, and says when they go wrong.

It changes no number. It looks at whole batches of steps, and its verdicts do not depend on how the steps are
cut into batches, so a stored run gives the count that its nodes had.

    outlier   one reading is over six standard deviations from its prediction
    start     so is one of the first two, for which the first estimate is the likelier cause
    stuck     the same value comes far more often in a row than it ever did
    biased    the mean of the last 50 innovations is seven of its standard deviations from zero
    noisy     their mean square is three times what the model says
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..util.arrays import Array
from .kinds import sensors
from .notice import INFO, NOTICE_KINDS, Notice, NoticeKind
from .rate_limit import RateLimit

OUTLIER_DEVIATIONS = 6.0
_WINDOW = 50  # readings
_EVEN_WEIGHTS = np.full(_WINDOW, 1 / _WINDOW)
_CLIP = 3.0  # so that a few outliers do not make a sensor biased or noisy
_FIRST_READINGS = 2
_LONG_GAP = 8  # times the gap before it
_CONVERGED = 200  # readings in a row within four of the steady state's standard deviations
_EARLY_READINGS = 10
_ECHO = 5  # after an outlier the estimate is off, so more follow within this many readings
_FIRST_WARNINGS = 5  # of each output, before their rate is limited


class Alarm:
    """The alarm of one agent's sensor. `outliers` counts the steps in which a reading set it off.

    `noise` holds each output's variance. A method that keeps a covariance gives the standard deviation of
    each prediction to `watch`. For another, `steady` is the variance of each prediction in the steady state,
    and `first` that of the very first, if they are known.
    """

    def __init__(
        self, agent: str, noise: Array, steady: Array | None, first_step: int = 0, first: Array | None = None
    ) -> None:
        self.outliers = 0
        self._noise = noise
        self._outputs = []
        for row, variance in enumerate(noise):
            sensor = f"the sensor of {agent}" if len(noise) == 1 else f"output {row + 1} of {agent}'s sensor"
            scale = _Scale(variance, *(None if known is None else known[row] for known in (steady, first)))
            self._outputs.append(_OutputWatch(sensor, variance, scale, from_start=not first_step))

    def watch(
        self, first: int, readings: Array, innovations: Array, output_std: Array | None
    ) -> list[Notice]:
        """Takes the steps from `first` on, with a row for each and NaN for what is unknown."""
        notices: list[Notice] = []
        outliers: set[int] = set()
        for column, output in enumerate(self._outputs):
            off = innovations[:, column]
            std = np.full(len(off), np.nan) if output_std is None else output_std[:, column]
            if output.scale is not None and np.isfinite(std).any():
                output.scale = None
            rows = np.flatnonzero(np.isfinite(off + std if output.scale is None else off))
            if len(rows):
                variance = std[rows] ** 2 + self._noise[column]
                notices += output.watch(first + rows, readings[rows, column], off[rows], variance, outliers)
        self.outliers += len(outliers)
        return sorted(notices, key=lambda notice: notice.step)


class _Scale:
    """The innovations' variance for a method that keeps no covariance.

    Its error is larger than in the steady state for a while after the start or a fault. So a reading is
    judged against the recent innovations too, and the first few after a long gap are not judged at all.
    """

    def __init__(self, noise: float, steady: float | None, first: float | None) -> None:
        self._least = noise + (steady or 0.0)
        # Such a method's error may stay on one side for long, so it is allowed for in full.
        self._lasting_std = np.inf if steady is None else np.sqrt(noise + OUTLIER_DEVIATIONS**2 * steady)
        self._calm = 0  # readings in a row, until the method has converged
        self._first = None if first is None else max(noise + first, self._least)
        self._recent = np.zeros(0)
        self._last_step = np.nan
        self._last_gap = np.nan

    def of(self, steps: np.ndarray, innovations: Array) -> Array:
        gaps = steps - np.concatenate([[self._last_step], steps[:-1]])
        usual = np.concatenate([[self._last_gap], gaps[:-1]])
        self._last_step = steps[-1]
        self._last_gap = gaps[-1]
        long_gaps = (gaps > _LONG_GAP * usual).nonzero()[0]
        continued, *others = np.split(innovations, long_gaps) if len(long_gaps) else [innovations]
        pieces = [self._unbroken(continued)] if len(continued) else []
        for piece in others:
            self._recent = np.zeros(0)
            pieces.append(self._unbroken(piece))
        variance = np.concatenate(pieces)
        if self._first is not None:
            variance[0] = self._first
            self._first = None
        return variance

    def against_steady_state(self, innovations: Array) -> Array:
        """Normalised for finding a lasting fault. They count as zero until the method has converged."""
        deviations: Array = innovations / self._lasting_std
        for index in range(len(deviations)):
            if self._calm == _CONVERGED:
                break
            self._calm = self._calm + 1 if innovations[index] ** 2 < 16 * self._least else 0
            deviations[index] = 0.0
        return deviations

    def _unbroken(self, innovations: Array) -> Array:
        before = len(self._recent)
        squares = np.concatenate([self._recent, np.minimum(innovations**2, 1e300 / _WINDOW)])
        self._recent = squares[-_WINDOW:]
        if squares[before:].max() < OUTLIER_DEVIATIONS**2 * self._least:
            return np.full(len(innovations), self._least)  # even against this, none is an outlier
        sums = np.convolve(squares, np.ones(_WINDOW))[: len(squares)]
        earlier = np.concatenate([[0.0], sums])[before:-1]
        counts = np.minimum(np.arange(before, len(squares)), _WINDOW)
        # A variance from few samples is uncertain, and the margin allows for that.
        margin = 1 + (60 if self._lasting_std == np.inf else 20) / np.maximum(counts, 1)
        recent = earlier / np.maximum(counts, 1) * margin
        return np.where(counts < 3, np.inf, np.maximum(recent, self._least))


class _Observed(NamedTuple):
    """One reading, with its window. `off` and the means count in standard deviations."""

    step: int
    value: float
    off: float
    repeated: bool
    mean: float
    mean_square: float


class _OutputWatch:
    """The history of one output, counted in its own readings, so that gaps and slow sensors do not matter."""

    def __init__(self, sensor: str, noise: float, scale: _Scale, from_start: bool) -> None:
        self._sensor = sensor
        self._noise = noise
        self.scale: _Scale | None = scale  # until the method gives a standard deviation
        self._from_start = from_start
        self._seen = 0
        self._window = np.zeros(_WINDOW - 1)  # the latest normalised innovations
        self._previous = np.nan
        self._repeats = 0  # of the previous reading
        self._most_repeats = 0  # in any earlier run of equal readings
        self._varied = 0  # how many readings differed from the one before
        self._condition: NoticeKind[...] = sensors.healthy
        self._last_trouble = -_WINDOW
        self._last_outlier = -_WINDOW
        self._echo_ends = 0  # until then, the window may still hold the wake of one outlier
        self._limit = RateLimit(_FIRST_WARNINGS, 2 * _WINDOW)
        self._reported = self._condition  # the kind of the last notice
        # When a lasting condition that the limit held back is reported after all, and how.
        self._withheld: tuple[int, Notice] | None = None

    def watch(
        self, steps: np.ndarray, values: Array, innovations: Array, variance: Array, outliers: set[int]
    ) -> list[Notice]:
        """Adds the steps of its outliers to `outliers`."""
        with np.errstate(all="ignore"):
            if self.scale is not None:
                variance = self.scale.of(steps, innovations)
            deviations = innovations / np.sqrt(variance)
            mean, mean_square = self._lasting(innovations, deviations)
        outlier = np.abs(deviations) > OUTLIER_DEVIATIONS
        repeated = values == np.concatenate([[self._previous], values[:-1]])
        self._previous = values[-1]
        lasting = (np.abs(mean) > 1) | (mean_square > 3)
        if self._condition is sensors.healthy and not (self._repeats or (outlier | repeated | lasting).any()):
            self._seen += len(values)
            self._varied += len(values)
            return []
        notices: list[Notice] = []
        columns = (steps, values, deviations, repeated, mean, mean_square)
        for observed in zip(*(column.tolist() for column in columns), strict=True):
            notices += self._judge(_Observed(*observed), outliers)
            self._seen += 1
        return notices

    def _lasting(self, innovations: Array, deviations: Array) -> tuple[Array, Array]:
        """The mean and the mean square of the window that each reading ends."""
        if self.scale is not None:
            deviations = self.scale.against_steady_state(innovations)
        recent = np.concatenate([self._window, deviations.clip(-_CLIP, _CLIP)])
        self._window = recent[1 - _WINDOW :]
        return np.correlate(recent, _EVEN_WEIGHTS), np.correlate(recent**2, _EVEN_WEIGHTS)

    def _judge(self, observed: _Observed, outliers: set[int]) -> Iterator[Notice]:
        step, value, off, repeated, mean, mean_square = observed
        stuck = self._is_stuck(repeated)
        outlier = abs(off) > OUTLIER_DEVIATIONS
        biased = abs(mean) > 1
        noisy = mean_square > 3
        if not (stuck or outlier or biased or noisy):
            if self._condition is not sensors.healthy and self._seen - self._last_trouble >= _WINDOW // 2:
                self._condition = sensors.healthy
                self._withheld = None
                if self._reported is not sensors.healthy:
                    self._reported = sensors.healthy
                    yield sensors.healthy(self._sensor).at(step)
            return
        self._last_trouble = self._seen
        if self._withheld and self._seen >= self._withheld[0]:
            yield self._withheld[1].at(step)
            self._reported = self._condition
            self._withheld = None
        if outlier:
            yield from self._judge_outlier(step, value, off, outliers)
        may_last = self._condition in (sensors.healthy, sensors.outlier) and self._seen >= self._echo_ends
        if stuck and self._condition is not sensors.stuck:
            yield from self._warn(step, sensors.stuck(self._sensor, value, self._repeats + 1))
        elif may_last and biased:
            yield from self._warn(step, sensors.biased(self._sensor, value, _WINDOW, mean > 0))
        elif may_last and noisy:
            yield from self._warn(step, sensors.noisy(self._sensor, value, _WINDOW))

    def _judge_outlier(self, step: int, value: float, off: float, outliers: set[int]) -> Iterator[Notice]:
        follows = self._seen - self._last_outlier <= _ECHO
        self._last_outlier = self._seen
        if self._condition is sensors.start and follows:
            return
        if self._from_start and self._seen < _FIRST_READINGS:
            yield from self._warn(step, sensors.start(value, step, abs(off)))
            return
        outliers.add(step)
        if self._condition is sensors.healthy:
            self._echo_ends = self._seen + 2 * _WINDOW
        if not follows:
            is_early = self._from_start and self._seen < _EARLY_READINGS
            yield from self._warn(step, sensors.outlier(self._sensor, value, step, abs(off), is_early))

    def _is_stuck(self, repeated: bool) -> bool:
        if not repeated:
            if self._condition is not sensors.stuck:
                self._most_repeats = max(self._most_repeats, self._repeats)
            self._repeats = 0
            self._varied += 1
            return False
        self._repeats += 1
        # A coarse sensor repeats itself in good health. Its past tells how often.
        known = self._varied >= 20
        return self._repeats >= max(
            10 if known and not self._most_repeats else _WINDOW, 4 * self._most_repeats
        )

    def _warn(self, step: int, notice: Notice) -> Iterator[Notice]:
        self._condition = NOTICE_KINDS[notice.kind]
        if passed := self._limit.passed(notice, self._seen):
            self._reported = self._condition
            self._withheld = None
            yield passed.at(step)
        elif not notice.is_a(sensors.outlier):
            self._withheld = self._seen + 4 * _WINDOW, replace(notice, level=INFO)
