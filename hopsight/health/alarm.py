"""Watches one sensor's readings against their predictions, and says when they go wrong.

It changes no number. It looks at whole batches of steps, and its verdicts do not depend on how the steps are
cut into batches, so a stored run gives the count that its nodes had.

    outlier   one reading is over six standard deviations from its prediction
    start     so is one of the first two, for which the first estimate is the likelier cause
    stuck     the same value comes far more often in a row than it ever did
    biased    the mean of the last 50 innovations is seven of its standard deviations from zero
    noisy     their mean square is three times what the model says

It also names the key that mends a sensor which saturates, holds its values, or is coarser than its R.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..util.arrays import Array
from .kinds import sensors
from .notice import INFO, NOTICE_KINDS, Notice, NoticeKind
from .prediction_scale import OUTLIER_DEVIATIONS, WINDOW, PredictionScale
from .rate_limit import RateLimit
from .reading_patterns import HeldValues, Presence, RangeEnd, Resolution, is_round

_EVEN_WEIGHTS = np.full(WINDOW, 1 / WINDOW)
_CLIP = 3.0  # so that a few outliers do not make a sensor biased or noisy
_FIRST_READINGS = 2
_EARLY_READINGS = 10
_KNOWN_CHANGES = 20  # of its value, after which a sensor's habits are known
_ECHO = 5  # after an outlier the estimate is off, so more follow within this many readings
_FIRST_WARNINGS = 5  # of each output, before their rate is limited


class Alarm:
    """The alarm of one agent's sensor. `outliers` counts the steps in which a reading set it off.

    `episodes` counts those in which an alarm began, whether it was reported or not.

    `noise` holds each output's variance. A method that keeps a covariance gives the standard deviation of
    each prediction to `watch`. For another, `steady` is the variance of each prediction in the steady state,
    and `first` that of the very first, if they are known.
    """

    def __init__(
        self, agent: str, noise: Array, steady: Array | None, first_step: int = 0, first: Array | None = None
    ) -> None:
        self.outliers = 0
        self.episodes = 0
        self._noise = noise
        self._outputs = []
        for row, variance in enumerate(noise):
            sensor = f"the sensor of {agent}" if len(noise) == 1 else f"output {row + 1} of {agent}'s sensor"
            scale = PredictionScale(
                variance, *(None if known is None else known[row] for known in (steady, first))
            )
            self._outputs.append(_OutputWatch(agent, sensor, variance, scale, not first_step))

    def watch(
        self, first: int, readings: Array, innovations: Array, output_std: Array | None
    ) -> list[Notice]:
        """Takes the steps from `first` on, with a row for each and NaN for what is unknown."""
        notices: list[Notice] = []
        found = _Findings(set(), set())
        for column, output in enumerate(self._outputs):
            off = innovations[:, column]
            std = np.full(len(off), np.nan) if output_std is None else output_std[:, column]
            if output.scale is not None and np.isfinite(std).any():
                output.scale = None
            rows = np.flatnonzero(np.isfinite(off + std if output.scale is None else off))
            if len(rows):
                variance = std[rows] ** 2 + self._noise[column]
                steps = first + rows.astype(np.int64)  # an index may have only 32 bits
                notices += output.watch(steps, readings[rows, column], off[rows], variance, found)
        self.outliers += len(found.outliers)
        self.episodes += len(found.episodes)
        return sorted(notices, key=lambda notice: notice.step)


class _Findings(NamedTuple):
    """The steps of a batch with an outlier, and those in which an alarm began."""

    outliers: set[int]
    episodes: set[int]


class _Observed(NamedTuple):
    """One reading, with its window. `off` and the means count in standard deviations."""

    step: int
    value: float
    off: float
    repeated: bool
    mean: float
    mean_square: float
    unrounded_off: float  # `off` allows for a `step_size` that the readings seem to have, and this does not
    step_size: float
    is_coarse: bool
    at_highest: int  # how often this value has come, if the readings pile up there
    at_lowest: int
    is_rare: bool


class _OutputWatch:
    """The history of one output, counted in its own readings, so that gaps and slow sensors do not matter."""

    def __init__(
        self, agent: str, sensor: str, noise: float, scale: PredictionScale, from_start: bool
    ) -> None:
        self._agent = agent
        self._sensor = sensor
        self._noise = noise
        self.scale: PredictionScale | None = scale  # until the method gives a standard deviation
        self._from_start = from_start
        self._seen = 0
        self._window = np.zeros(WINDOW - 1)  # the latest normalised innovations
        self._previous = np.nan
        self._repeats = 0  # of the previous reading
        self._most_repeats = 0  # in any earlier run of equal readings
        self._varied = 0  # how many readings differed from the one before
        self._condition: NoticeKind[...] = sensors.healthy
        self._last_trouble = -WINDOW
        self._last_outlier = -WINDOW
        self._echo_ends = 0  # until then, the window may still hold the wake of one outlier
        self._limit = RateLimit(_FIRST_WARNINGS, 2 * WINDOW)
        self._reported = self._condition  # the kind of the last notice
        # When a lasting condition that the limit held back is reported after all, and how.
        self._withheld: tuple[int, Notice] | None = None
        self._resolution = Resolution(noise)
        self._is_coarse = False
        self._deferred_outlier: tuple[int, _Observed] | None = (
            None  # an outlier that may be a step, and until when
        )
        self._held: HeldValues | None = HeldValues()  # until that has been reported
        self._presence = Presence()
        self._ends = (RangeEnd(1), RangeEnd(-1))

    def watch(
        self, steps: np.ndarray, values: Array, innovations: Array, variance: Array, found: _Findings
    ) -> list[Notice]:
        nothing = np.zeros(len(values))
        coarseness = self._resolution.follow(values)
        with np.errstate(all="ignore"):
            if self.scale is not None:
                variance = self.scale.of(steps, innovations)
            deviations = unrounded = innovations / np.sqrt(variance)
            if coarseness is not None:
                innovations = innovations - innovations.clip(-coarseness[0], coarseness[0])
                deviations = innovations / np.sqrt(variance)
            mean, mean_square = self._lasting(innovations, deviations)
        outlier = np.abs(deviations) > OUTLIER_DEVIATIONS
        before = np.concatenate([[self._previous], values[:-1]])
        repeated = values == before
        self._previous = values[-1]
        hits = [end.hits(values, ~outlier) for end in self._ends]
        rare = self._presence.is_rare(steps)
        lasting = (np.abs(mean) > 1) | (mean_square > 3)
        is_plain = (
            coarseness is None and self._deferred_outlier is None and hits[0] is None and hits[1] is None
        )
        is_plain = is_plain and self._condition is sensors.healthy and not self._repeats
        if is_plain and not (outlier | repeated | lasting).any():
            self._seen += len(values)
            self._varied += len(values)
            return []
        notices: list[Notice] = []
        columns = [steps, values, deviations, repeated, mean, mean_square, unrounded]
        columns += coarseness or (nothing, nothing)
        columns += [nothing if counts is None else counts for counts in hits]
        columns.append(rare)
        rows = zip(*(column.tolist() for column in columns), strict=True)
        for previous, observed in zip(before.tolist(), map(_Observed._make, rows), strict=True):
            notices += self._judge_steps(observed, found)
            notices += self._judge_holding(observed, previous)
            notices += self._judge(observed, found)
            self._seen += 1
        return notices

    def _judge_steps(self, observed: _Observed, found: _Findings) -> Iterator[Notice]:
        """The first steps of a coarse sensor look like outliers. One is reported late if no more follow."""
        if observed.is_coarse:
            self._deferred_outlier = None
            if not self._is_coarse:
                self._is_coarse = True
                notice = sensors.coarse(self._agent, self._sensor, observed.step_size, self._noise)
                yield notice.at(observed.step)
        elif self._deferred_outlier is None:
            if abs(observed.unrounded_off) > OUTLIER_DEVIATIONS >= abs(observed.off):
                self._deferred_outlier = self._seen + 4 * WINDOW, observed
        elif not observed.step_size or self._seen >= self._deferred_outlier[0]:
            _, deferred = self._deferred_outlier
            self._deferred_outlier = None
            self._last_trouble = self._seen
            yield from self._judge_outlier(deferred.step, deferred.value, deferred.unrounded_off, found)

    def _judge_holding(self, observed: _Observed, previous: float) -> Iterator[Notice]:
        if self._held is None or observed.is_rare or observed.repeated or not self._repeats:
            return
        if length := self._held.usual_length(self._varied, previous, self._repeats + 1, observed.value):
            self._held = None
            yield sensors.repeating(self._sensor, length).at(observed.step)

    def _saturation(self, observed: _Observed) -> Notice | None:
        """A value that the readings have reached only once may as well be where the sensor got stuck."""
        hits = int(observed.at_highest or observed.at_lowest)
        if not hits or observed.is_rare or self._varied < _KNOWN_CHANGES:
            return None
        if hits <= (self._repeats + 1 if observed.repeated else 1) and not is_round(
            observed.value, self._noise
        ):
            return None
        return sensors.saturated(self._agent, self._sensor, observed.value, observed.at_highest > 0)

    def _lasting(self, innovations: Array, deviations: Array) -> tuple[Array, Array]:
        """The mean and the mean square of the window that each reading ends."""
        if self.scale is not None:
            deviations = self.scale.against_steady_state(innovations)
        recent = np.concatenate([self._window, deviations.clip(-_CLIP, _CLIP)])
        self._window = recent[1 - WINDOW :]
        return np.correlate(recent, _EVEN_WEIGHTS), np.correlate(recent**2, _EVEN_WEIGHTS)

    def _judge(self, observed: _Observed, found: _Findings) -> Iterator[Notice]:
        step, value, off, repeated, mean, mean_square, *_ = observed
        stuck = self._is_stuck(repeated, is_coarse=observed.step_size > 0)
        saturation = self._saturation(observed)
        outlier = abs(off) > OUTLIER_DEVIATIONS
        biased = abs(mean) > 1
        noisy = mean_square > 3
        if not (stuck or saturation or outlier or biased or noisy):
            if self._condition is not sensors.healthy and self._seen - self._last_trouble >= WINDOW // 2:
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
            yield from self._judge_outlier(step, value, off, found)
        may_last = self._condition in (sensors.healthy, sensors.outlier) and self._seen >= self._echo_ends
        if saturation:
            if self._condition is not sensors.saturated:
                yield from self._warn(step, saturation, found)
        elif stuck and self._condition is not sensors.stuck:
            at_end = self._agent if observed.at_highest or observed.at_lowest else None
            at_end = at_end if self._varied >= _KNOWN_CHANGES else None
            yield from self._warn(step, sensors.stuck(self._sensor, value, self._repeats + 1, at_end), found)
        elif may_last and biased:
            yield from self._warn(step, sensors.biased(self._sensor, value, WINDOW, mean > 0), found)
        elif may_last and noisy:
            yield from self._warn(step, sensors.noisy(self._sensor, value, WINDOW), found)

    def _judge_outlier(self, step: int, value: float, off: float, found: _Findings) -> Iterator[Notice]:
        follows = self._seen - self._last_outlier <= _ECHO
        self._last_outlier = self._seen
        if self._condition is sensors.start and follows:
            return
        if self._from_start and self._seen < _FIRST_READINGS:
            yield from self._warn(step, sensors.start(value, step, abs(off)), found)
            return
        found.outliers.add(step)
        if self._condition is sensors.healthy:
            self._echo_ends = self._seen + 2 * WINDOW
        if not follows:
            is_early = self._from_start and self._seen < _EARLY_READINGS
            yield from self._warn(step, sensors.outlier(self._sensor, value, step, abs(off), is_early), found)

    def _is_stuck(self, repeated: bool, is_coarse: bool) -> bool:
        if not repeated:
            if self._condition not in (sensors.stuck, sensors.saturated):
                self._most_repeats = max(self._most_repeats, self._repeats)
            self._repeats = 0
            self._varied += 1
            return False
        self._repeats += 1
        # A coarse sensor repeats itself in good health. Its past tells how often.
        if is_coarse:
            return self._repeats >= 10 * max(WINDOW // 2, self._most_repeats)
        known = self._varied >= _KNOWN_CHANGES
        return self._repeats >= max(
            10 if known and not self._most_repeats else WINDOW, 4 * self._most_repeats
        )

    def _warn(self, step: int, notice: Notice, found: _Findings) -> Iterator[Notice]:
        found.episodes.add(step)
        self._condition = NOTICE_KINDS[notice.kind]
        if passed := self._limit.passed(notice, self._seen):
            self._reported = self._condition
            self._withheld = None
            yield passed.at(step)
        elif not notice.is_a(sensors.outlier):
            self._withheld = self._seen + 4 * WINDOW, replace(notice, level=INFO)
