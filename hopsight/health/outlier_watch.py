"""What a filter's outliers mean, said once and not for each of them."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from ..filters.gate import Outlier
from ..models.sensor import Sensor
from .kinds import sensors as kinds
from .notice import Notice
from .rate_limit import RateLimit

_TRUSTED_AFTER = 10  # readings in a row that pass the gate
_LASTING = 5  # readings that are down-weighted in one episode, from which it is no longer chance
_FIRST_EPISODES = 10  # before their rate is limited


class _Share(NamedTuple):
    """So many outliers among so many of a sensor's last readings."""

    outliers: int
    readings: int


_LOST = _Share(15, 50)  # at several nonlinear sensors
_SHUT_OUT = _Share(95, 100)  # at every sensor
_TOO_OFTEN = _Share(20, 200)  # at most sensors


class _Record:
    """The outliers among one sensor's recent readings."""

    def __init__(self) -> None:
        self.readings = 0
        self.last_step = -1  # of its newest outlier
        self._outliers: deque[int] = deque(maxlen=_SHUT_OUT.outliers)  # the count of readings at each

    def add(self, step: int) -> bool:
        """Says whether it is new. A reading is judged again whenever its step is recomputed."""
        if step <= self.last_step:
            return False
        self.last_step = step
        self._outliers.append(self.readings)
        return True

    def forgive(self) -> None:
        """All but the newest, from which `passed` counts."""
        while len(self._outliers) > 1:
            self._outliers.popleft()

    @property
    def passed(self) -> int:
        """The readings since the newest outlier."""
        return self.readings - self._outliers[-1]

    def has(self, share: _Share) -> bool:
        outliers = self._outliers
        return len(outliers) >= share.outliers and outliers[-share.outliers] > self.readings - share.readings


class OutlierWatch:
    """Every agent judges every reading, but only a sensor's own agent speaks of it."""

    def __init__(
        self, name: str, sensors: Mapping[str, Sensor], gate: float | None, notices: list[Notice]
    ) -> None:
        self._name = name
        self._gate = gate
        self._notices = notices
        self._records = {source: _Record() for source in sorted(sensors)}
        self._nonlinear = [source for source in self._records if not sensors[source].is_linear]
        self._down_weighted = 0  # own readings in the present episode
        self._reported = False  # of the present episode
        self._is_serious = False
        # The limits count time in own readings. Slight episodes and serious ones each have one.
        self._episode_limits = [RateLimit(_FIRST_EPISODES, _TOO_OFTEN.readings) for _ in range(2)]
        self._is_lost = False
        self._harm_limit = RateLimit(1, 2 * _TOO_OFTEN.readings)

    def review(self, step: int, sources: Iterable[str], outliers: list[Outlier]) -> None:
        """Takes the sources whose readings came in this step, and the outliers that were found in it."""
        for source in sources:
            if source in self._records:
                self._records[source].readings += 1
        own = self._records.get(self._name)
        for outlier in outliers:
            if self._records[outlier.source].add(outlier.step) and outlier.source == self._name:
                if self._gate is not None:
                    self._gated(outlier, self._gate)
                self._look_for_trouble(outlier.step)
        if self._is_lost and own is not None and own.passed >= 2 * _TRUSTED_AFTER:
            self._is_lost = False
            self._notices.append(kinds.found().at(step))
        if self._down_weighted and own is not None and own.passed >= _TRUSTED_AFTER:
            if self._reported:
                self._notices.append(kinds.trusted(self._name, self._down_weighted).at(step))
            self._down_weighted = 0
            self._reported = False
            self._is_serious = False

    def start_anew(self, step: int, source: str) -> None:
        """The filter has given up its estimate for one that fits the readings of `source`."""
        for record in self._records.values():
            record.forgive()
        if source == self._name:
            self._notices.append(kinds.started_anew(source).at(step))

    def _gated(self, outlier: Outlier, gate: float) -> None:
        self._down_weighted += 1
        is_serious = outlier.distance > gate + 3 or self._down_weighted >= _LASTING
        if self._is_serious or not (is_serious or self._down_weighted == 1):
            return
        self._is_serious = is_serious
        kind = kinds.gated if is_serious else kinds.gated_by_chance
        notice = kind(self._name, outlier.step, outlier.distance).at(outlier.step)
        if passed := self._episode_limits[is_serious].passed(notice, self._records[self._name].readings):
            self._notices.append(passed)
            self._reported = True

    def _look_for_trouble(self, step: int) -> None:
        """Trouble at several sensors is reported by the first of them."""
        astray = [source for source in self._nonlinear if self._records[source].has(_LOST)]
        if len(astray) < min(len(self._nonlinear), 2) or not astray:
            heard = [source for source, record in self._records.items() if record.readings]
            astray = heard if all(self._records[source].has(_SHUT_OUT) for source in heard) else []
        if self._name in astray:
            if self._name == astray[0] and not self._is_lost:
                self._is_lost = True
                self._notices.append(
                    kinds.lost(astray, self._gate is not None, bool(self._nonlinear)).at(step)
                )
            return
        gated = [source for source, record in self._records.items() if record.has(_TOO_OFTEN)]
        does_harm = self._gate is not None and 2 * len(gated) > len(self._records) and self._name == gated[0]
        if does_harm and self._harm_limit.admit(self._records[self._name].readings):
            self._notices.append(kinds.gate_does_harm(gated).at(step))
