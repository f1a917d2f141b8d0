"""A sensor's health, from the kinds of its agent's notices."""

from __future__ import annotations

from .kinds import network, sensors
from .notice import Notice

HEALTHY = "healthy"
_LASTING = (sensors.stuck, sensors.biased, sensors.noisy, sensors.lost)  # say more than that the gate acts
_CONDITIONS = (sensors.outlier, sensors.start, *_LASTING)  # the health is then the name of the kind
_RECOVERIES = (sensors.healthy, sensors.found)


def is_alarm(notice: Notice) -> bool:
    return notice.is_a(*_CONDITIONS, sensors.gated)


def bears_on_health(notice: Notice) -> bool:
    changes = (sensors.trusted, sensors.quiet, sensors.reading_again, network.rejoined)
    return is_alarm(notice) or notice.is_a(*_RECOVERIES, *changes)


class SensorHealth:
    """The health of one agent's sensor. It takes that agent's notices in turn."""

    def __init__(self) -> None:
        self.last_alarm: int | None = None
        self._condition: Notice | None = None
        self._gated = False
        self._silent = False

    @property
    def word(self) -> str:
        """One of healthy, silent, gated, outlier, start, stuck, biased, noisy and lost."""
        if self._silent:
            return "silent"
        if self._gated and not (self._condition and self._condition.is_a(*_LASTING)):
            return sensors.gated.name
        return self._condition.kind if self._condition else HEALTHY

    def take(self, notice: Notice) -> None:
        if is_alarm(notice):
            self.last_alarm = max(notice.step, self.last_alarm or 0)
        if notice.is_a(*_CONDITIONS):
            self._condition = notice
        elif notice.is_a(*_RECOVERIES):
            self._condition = None
        elif notice.is_a(sensors.gated, sensors.trusted):
            self._gated = notice.is_a(sensors.gated)
        elif notice.is_a(sensors.quiet, sensors.reading_again):
            self._silent = notice.is_a(sensors.quiet)
        elif notice.is_a(network.rejoined):
            self.reset()

    def reset(self) -> None:
        """A node that starts again has forgotten what it noticed, and will notice anew what still holds."""
        self._condition = None
        self._gated = False
        self._silent = False
