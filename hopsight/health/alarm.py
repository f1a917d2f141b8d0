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
from typing import NamedTuple

import numpy as np

from ..util.arrays import Array
from .notice import Notice

OUTLIER_DEVIATIONS = 6.0
_WINDOW = 50  # readings
_EVEN_WEIGHTS = np.full(_WINDOW, 1 / _WINDOW)
_CLIP = 3.0  # so that a few outliers do not make a sensor biased or noisy
_FIRST_READINGS = 2
_LONG_GAP = 8  # times the gap before it
_CONVERGED = 200  # readings in a row within four of the steady state's standard deviations
_EARLY_READINGS = 10
_ECHO = 5  # after an outlier the estimate is off, so more follow within this many readings
_FIRST_WARNINGS = 5  # of each output; after them, each has to wait twice as long as the last
_CONDITIONS = ("outlier", "start", "stuck", "biased", "noisy", "healthy", "gated", "trusted", "lost")


def condition_of(text: str) -> str | None:
    """What a notice says of its sender's sensor, if anything. Such a notice begins with that word."""
    word = text.partition(":")[0]
    return word if word in _CONDITIONS else None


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
        wild: set[int] = set()
        for column, output in enumerate(self._outputs):
            off = innovations[:, column]
            std = np.full(len(off), np.nan) if output_std is None else output_std[:, column]
            if output.scale is not None and np.isfinite(std).any():
                output.scale = None
            rows = np.flatnonzero(np.isfinite(off + std if output.scale is None else off))
            if len(rows):
                variance = std[rows] ** 2 + self._noise[column]
                notices += output.watch(first + rows, readings[rows, column], off[rows], variance, wild)
        self.outliers += len(wild)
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
        self._condition = "healthy"
        self._last_trouble = -_WINDOW
        self._last_outlier = -_WINDOW
        self._echo_ends = 0  # until then, the window may still hold the wake of one outlier
        self._warnings = 0
        self._quiet_until = 0
        self._told = "healthy"  # the condition of the last notice
        self._withheld: tuple[int, str] | None = None  # when a lasting one is to be told after all, and how

    def watch(
        self, steps: np.ndarray, values: Array, innovations: Array, variance: Array, wild: set[int]
    ) -> list[Notice]:
        """Adds the steps of its outliers to `wild`."""
        with np.errstate(all="ignore"):
            if self.scale is not None:
                variance = self.scale.of(steps, innovations)
            deviations = innovations / np.sqrt(variance)
            mean, mean_square = self._lasting(innovations, deviations)
        outlier = np.abs(deviations) > OUTLIER_DEVIATIONS
        repeated = values == np.concatenate([[self._previous], values[:-1]])
        self._previous = values[-1]
        lasting = (np.abs(mean) > 1) | (mean_square > 3)
        if self._condition == "healthy" and not (self._repeats or (outlier | repeated | lasting).any()):
            self._seen += len(values)
            self._varied += len(values)
            return []
        notices: list[Notice] = []
        columns = (steps, values, deviations, repeated, mean, mean_square)
        for observed in zip(*(column.tolist() for column in columns), strict=True):
            notices += self._judge(_Observed(*observed), wild)
            self._seen += 1
        return notices

    def _lasting(self, innovations: Array, deviations: Array) -> tuple[Array, Array]:
        """The mean and the mean square of the window that each reading ends."""
        if self.scale is not None:
            deviations = self.scale.against_steady_state(innovations)
        recent = np.concatenate([self._window, deviations.clip(-_CLIP, _CLIP)])
        self._window = recent[1 - _WINDOW :]
        return np.correlate(recent, _EVEN_WEIGHTS), np.correlate(recent**2, _EVEN_WEIGHTS)

    def _judge(self, observed: _Observed, wild: set[int]) -> Iterator[Notice]:
        step, value, off, repeated, mean, mean_square = observed
        stuck = self._is_stuck(repeated)
        outlier = abs(off) > OUTLIER_DEVIATIONS
        lasting = "biased" if abs(mean) > 1 else "noisy" if mean_square > 3 else None
        if not (stuck or outlier or lasting):
            if self._condition != "healthy" and self._seen - self._last_trouble >= _WINDOW // 2:
                self._condition = "healthy"
                self._withheld = None
                if self._told != "healthy":
                    self._told = "healthy"
                    yield Notice(step, "info", f"healthy: {self._sensor} agrees with its predictions again")
            return
        self._last_trouble = self._seen
        if self._withheld and self._seen >= self._withheld[0]:
            yield Notice(step, "info", self._withheld[1])
            self._told = self._condition
            self._withheld = None
        if outlier:
            yield from self._judge_outlier(step, value, off, wild)
        if stuck and self._condition != "stuck":
            text = f"{self._sensor} has read exactly {value:.9g} {self._repeats + 1} times in a row"
            yield from self._warn(step, "stuck", f"{text}. Check the sensor and its link")
        elif lasting and self._condition in ("healthy", "outlier") and self._seen >= self._echo_ends:
            yield from self._warn(step, lasting, self._lasting_text(lasting, mean, value))

    def _lasting_text(self, condition: str, mean: float, value: float) -> str:
        if condition == "biased":
            found = f"has stayed {'above' if mean > 0 else 'below'} its predictions"
            causes = "a bias, a wrong y0 or model"
        else:
            found = "has scattered too widely about its predictions"
            causes = "a fault, too small an R or Q"
        return (
            f"{self._sensor} {found} over its last {_WINDOW} readings, and now reads {value:.9g}. "
            f"The cause may be {causes}, or another sensor's fault"
        )

    def _judge_outlier(self, step: int, value: float, off: float, wild: set[int]) -> Iterator[Notice]:
        follows = self._seen - self._last_outlier <= _ECHO
        self._last_outlier = self._seen
        if self._condition == "start" and follows:
            return
        distance = f"{abs(off):,.{0 if abs(off) >= 100 else 1}f}" if abs(off) < 1e9 else f"{abs(off):.2g}"
        distance += " standard deviations"
        if self._from_start and self._seen < _FIRST_READINGS:
            yield from self._warn(
                step,
                "start",
                f"its reading of step {step}, {value:.9g}, is {distance} from the first estimates. "
                "Unless that reading is wrong, set observer.x0 near the true state, or widen observer.P0, "
                "which may be diffuse",
            )
            return
        wild.add(step)
        if self._condition == "healthy":
            self._echo_ends = self._seen + 2 * _WINDOW
        if not follows:
            text = f"{self._sensor} read {value:.9g} in step {step}, which is {distance} from its prediction"
            if self._from_start and self._seen < _EARLY_READINGS:
                text += ". So early in a run, observer.x0 or P0 may be the cause"
            yield from self._warn(step, "outlier", text)

    def _is_stuck(self, repeated: bool) -> bool:
        if not repeated:
            if self._condition != "stuck":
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

    def _warn(self, step: int, condition: str, text: str) -> Iterator[Notice]:
        self._condition = condition
        if self._seen < self._quiet_until:
            if condition != "outlier":
                self._withheld = self._seen + 4 * _WINDOW, f"{condition}: {text}"
            return
        self._told = condition
        self._withheld = None
        self._warnings += 1
        if self._warnings >= _FIRST_WARNINGS:
            pause = _WINDOW * 2 ** min(self._warnings - _FIRST_WARNINGS + 1, 12)
            self._quiet_until = self._seen + pause
            text += f". Its alarms of the next {pause:,} readings are only counted"
        yield Notice(step, "warning", f"{condition}: {text}")
