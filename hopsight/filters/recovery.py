"""Finding the track again when a filter keeps rejecting readings.

Either the sensor is wrong, or the estimate is. A challenger starts from the same estimate
with a covariance so wide that the readings fit. It takes over only if every sensor then agrees with it, so a
sensor that others contradict never gets in. The more readings the estimate rests on, the later that is tried.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from ..models.readings import Readings
from ..models.sensor import Sensor
from ..util.arrays import Array
from .gate import Outlier, spreads
from .kalman_updates import Covariance
from .roll import Belief, Roll

_FEW = 10  # readings. An estimate that rests on fewer is doubted once so many are rejected
_DOUBTED_BY_TWO = 20  # rejected readings of each of two sensors
_MOST_PATIENCE = 300
_FORGIVEN = 3  # rejected readings, for each that passes
_SILENT_TURNS = 20  # of a sensor, and at least _SILENT_STEPS. After that, its earlier readings say little
_SILENT_STEPS = 50
_FEWEST_OF_OTHERS = 2  # readings with which each other sensor must agree
_MOST_WIDENING = 1e8
_LONGEST_PAUSE = 500  # steps between two challengers


@dataclass
class _GateHistory:
    """One sensor's readings, counting one for each step in which any came."""

    silence: int
    heard: int
    passed: int = 0
    rejected: int = 0
    newest: Outlier | None = None

    @property
    def patience(self) -> int:
        return _FEW if self.passed < _FEW else min(3 * self.passed, _MOST_PATIENCE)

    def note(self, step: int, outlier: Outlier | None) -> None:
        if step - self.heard > self.silence:
            self.passed = 0
        self.heard = step
        # A reading is judged again whenever its step is recomputed.
        if outlier is not None and (self.newest is None or outlier.step > self.newest.step):
            self.newest = outlier
            self.rejected += 1
        else:
            self.passed += 1
            self.rejected = max(self.rejected - _FORGIVEN, 0)


@dataclass
class _Trial:
    roll: Roll
    suspect: str
    readings: Counter[str] = field(default_factory=Counter)
    outliers: set[tuple[str, int]] = field(default_factory=set)


class Recovery:
    """Follows one filter step by step. `new_roll` starts another at a step, from a belief."""

    def __init__(
        self, sensors: Mapping[str, Sensor], step: int, new_roll: Callable[[int, Belief], Roll]
    ) -> None:
        self._sensors = sensors
        self._new_roll = new_roll
        self._records = {
            name: _GateHistory(max(_SILENT_TURNS * sensor.every, _SILENT_STEPS), step)
            for name, sensor in sensors.items()
        }
        self._doubting: set[str] = set()  # the sensors with rejected readings that are not yet forgiven
        self._trial: _Trial | None = None
        self._pause = _FEW
        self._next_trial = step

    @property
    def steps_at_once(self) -> int:
        """For how many steps the filter may run ahead of `review`, as it cannot be looked at before."""
        if self._trial is not None:
            return 1
        records = (self._records[name] for name in self._doubting)
        return max(min([_FEW, *(_FEW - record.rejected for record in records)]), 1)

    def review(
        self, step: int, sources: Iterable[str], outliers: list[Outlier], roll: Roll, readings: Readings
    ) -> tuple[Roll, str] | None:
        """`sources` came in this step. Returns the filter that takes over, with the sensor that was right."""
        newest = {outlier.source: outlier for outlier in sorted(outliers, key=lambda outlier: outlier.step)}
        came = self._records.keys() & sources
        for name in came:
            record = self._records[name]
            record.note(step, newest.get(name))
            (self._doubting.add if record.rejected else self._doubting.discard)(name)
        if self._trial is not None:
            return self._go_on(self._trial, step, came, readings)
        if self._doubting and step >= self._next_trial and (suspect := self._suspect(came)):
            widened = self._widened(roll.predicted, suspect, readings.input(step)[:, 0])
            self._trial = _Trial(self._new_roll(step + 1, widened), suspect)
        return None

    def skip(self) -> None:
        """Steps have gone by without `review`, which a challenger cannot make up for."""
        self._trial = None

    def _suspect(self, came: set[str]) -> str | None:
        rejected = {name: self._records[name].rejected for name in sorted(self._doubting)}
        are_two = sum(count >= _DOUBTED_BY_TWO for count in rejected.values()) >= 2
        for name, count in rejected.items():
            if name in came and (
                count >= self._records[name].patience or (are_two and count >= _DOUBTED_BY_TWO)
            ):
                return name
        return None

    def _widened(self, belief: Belief, suspect: str, u: Array) -> Belief:
        """So that the suspect's newest outlier would be within a third of a standard deviation."""
        sensor = self._sensors[suspect]
        outlier = self._records[suspect].newest
        assert outlier is not None
        U = belief.covariance.root
        spread = spreads(U, sensor.jacobian(belief.x[:, 0], u))
        with np.errstate(all="ignore"):
            shares = spread / np.hypot(spread, np.sqrt(sensor.R.diagonal()))
            factor = 3 * outlier.distance / shares[shares > 0].min(initial=1.0)
        return Belief(belief.x, Covariance(min(factor, _MOST_WIDENING) * U))

    def _go_on(self, trial: _Trial, step: int, came: set[str], readings: Readings) -> tuple[Roll, str] | None:
        trial.roll.advance(range(step, step + 1), readings)
        trial.readings.update(came)
        trial.outliers.update((outlier.source, outlier.step) for _, outlier in trial.roll.outliers)
        trial.roll.outliers.clear()
        suspect = self._records[trial.suspect]
        is_over = suspect.rejected < _FEW or step - suspect.heard > suspect.silence
        if is_over or len(trial.outliers) > 1 + trial.readings.total() // 50:
            self._trial = None
            self._next_trial = step + self._pause
            self._pause = min(2 * self._pause, _LONGEST_PAUSE)
            return None
        # Readings that were on their way when it started are too old for it.
        on_their_way = trial.roll.settings.lag
        for name, record in self._records.items():
            needed = _FEW if name == trial.suspect else _FEWEST_OF_OTHERS
            is_heard = record.passed + record.rejected > 0 and step - record.heard <= record.silence
            if is_heard and trial.readings[name] < needed + on_their_way // self._sensors[name].every:
                return None
        for record in self._records.values():
            record.passed = record.rejected = 0
        self._doubting.clear()
        self._trial = None
        self._pause = _FEW
        return trial.roll, trial.suspect
