"""What a filter's outliers mean, said once and not for each of them."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from ..errors import listing
from ..filters.gate import Outlier
from ..models.sensor import Sensor
from .notice import Notice

_TRUSTED_AFTER = 10  # readings in a row that pass the gate
_LASTING = 5  # readings that are down-weighted in one episode, from which it is no longer chance
_TOLD_FREELY = 10  # episodes. After them, only the 16th, the 32nd and so on are told


class _Share(NamedTuple):
    """So many outliers among so many of a sensor's last readings."""

    outliers: int
    readings: int


_LOST = _Share(15, 50)  # at several anchors
_TOO_OFTEN = _Share(20, 200)  # at most sensors


class _Record:
    """The outliers among one sensor's recent readings."""

    def __init__(self) -> None:
        self.readings = 0
        self.last_step = -1  # of its newest outlier
        self._outliers: deque[int] = deque(maxlen=_TOO_OFTEN.outliers)  # the count of readings at each

    def add(self, step: int) -> bool:
        """Says whether it is new. A reading is judged again whenever its step is recomputed."""
        if step <= self.last_step:
            return False
        self.last_step = step
        self._outliers.append(self.readings)
        return True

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
        self._weighed_down = 0  # own readings in the present episode
        self._told = False  # of the present episode
        self._is_serious = False
        self._episodes = {"info": 0, "warning": 0}
        self._is_lost = False
        self._next_warning = 0  # the count of own readings before which no trouble is told again

    def repeat(self, first: int, steps: int, sources: list[str], outliers: list[Outlier]) -> None:
        """As `count` and `review` for each of some steps, of which only a single one can have outliers."""
        done = 0
        while done < steps:
            times = 1 if self._weighed_down else steps - done
            self.count(sources, times)
            done += times
            self.review(first + done - 1, outliers)

    def count(self, sources: Iterable[str], times: int = 1) -> None:
        """Notes that readings of these sensors have come."""
        records = self._records
        for source in sources:
            if source in records:
                records[source].readings += times

    def review(self, step: int, outliers: list[Outlier]) -> None:
        """Empties `outliers`, after `step`."""
        own = self._records.get(self._name)
        for outlier in outliers:
            if self._records[outlier.source].add(outlier.step) and outlier.source == self._name:
                if self._gate is not None:
                    self._gated(outlier, self._gate)
                self._look_for_trouble(outlier.step)
        outliers.clear()
        if self._is_lost and own is not None and own.passed >= 2 * _TRUSTED_AFTER:
            self._is_lost = False
            self._notices.append(Notice(step, "info", "healthy: the readings fit the track again"))
        if self._weighed_down and own is not None and own.passed >= _TRUSTED_AFTER:
            if self._told:
                count = (
                    f"{self._weighed_down:,} of its readings were" if self._weighed_down > 1 else "one was"
                )
                text = f"trusted: {self._name} passes the gate again, after {count} down-weighted"
                self._notices.append(Notice(step, "info", text))
            self._weighed_down = 0
            self._told = False
            self._is_serious = False

    def _gated(self, outlier: Outlier, gate: float) -> None:
        """Sound readings exceed the gate now and then by chance, so a slight case is no warning."""
        self._weighed_down += 1
        is_serious = outlier.distance > gate + 3 or self._weighed_down >= _LASTING
        if self._is_serious or not (is_serious or self._weighed_down == 1):
            return
        self._is_serious = is_serious
        level = "warning" if is_serious else "info"
        self._episodes[level] += 1
        episodes = self._episodes[level]
        if episodes > _TOLD_FREELY and episodes.bit_count() > 1:
            return
        text = (
            f"gated: {self._name} is being down-weighted, as its reading of step {outlier.step:,} is "
            f"{outlier.distance:.3g} standard deviations from the prediction"
        )
        if episodes >= _TOLD_FREELY:
            text += (
                f". That has happened {episodes:,} times, and is told again at {1 << episodes.bit_length():,}"
            )
        self._notices.append(Notice(outlier.step, level, text))
        self._told = True

    def _look_for_trouble(self, step: int) -> None:
        """Trouble at several sensors is told by the first of them."""
        own = self._records[self._name]
        if own.readings < self._next_warning:
            return
        anchors = [source for source in self._nonlinear if self._records[source].has(_LOST)]
        gated = [source for source, record in self._records.items() if record.has(_TOO_OFTEN)]
        if len(anchors) >= min(len(self._nonlinear), 2) and self._name in anchors:
            speaks = self._is_lost = self._name == anchors[0]
            text = (
                f"lost: the readings of {listing(anchors)} stay far from their predictions, so the track "
                "may be lost. Check observer.x0 and P0, the anchors' places, scale and offset, and whether "
                "plant.Q allows for the motion"
            )
            if self._gate is not None:
                text += ". With so many readings down-weighted, observer.gate may do harm"
        elif self._gate is not None and 2 * len(gated) > len(self._records) and self._name in gated:
            speaks = self._name == gated[0]
            cause = "The model is the likelier fault" if len(gated) > 1 else "The model may be at fault"
            text = (
                f"the gate down-weights more than a tenth of the recent readings of {listing(gated)}. "
                f"{cause}, and then the gate does harm. Check plant.Q, each R and the sensors' calibration, "
                "or raise observer.gate"
            )
        else:
            return
        self._next_warning = 2 * own.readings + _TOO_OFTEN.readings
        if speaks:
            self._notices.append(Notice(step, "warning", text))
