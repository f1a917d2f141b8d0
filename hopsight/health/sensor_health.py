"""A sensor's health, from the kinds of its agent's notices."""

from __future__ import annotations

from .kinds import network, sensors
from .notice import Notice
from .standing import ALARM, GATE, LIARS, SILENCE, TRACK, Standing

HEALTHY = "healthy"
UNKNOWN = "unknown"  # while its agent is not up
OUTVOTED = sensors.outvoted.name
_PASSING = (sensors.outlier, sensors.start)  # say less than that the gate acts


def is_alarm(notice: Notice) -> bool:
    return notice.is_a(*ALARM.raised_by, *TRACK.raised_by, *GATE.raised_by, sensors.outvoted)


def bears_on_health(notice: Notice) -> bool:
    changes = (
        notice.is_a(*matter.raised_by, *matter.ended_by) for matter in (ALARM, TRACK, GATE, LIARS, SILENCE)
    )
    return notice.is_a(network.rejoined) or any(changes)


class SensorHealth(Standing):
    """The health of one agent's sensor. It takes that agent's notices in turn."""

    last_alarm: int | None = None

    @property
    def word(self) -> str:
        """Healthy, silent, or the kind of the gravest notice that stands."""
        if self.on(SILENCE):
            return "silent"
        if any(notice.is_a(sensors.outvoted) for notice in self):
            return OUTVOTED
        alarm = self.on(TRACK) or self.on(ALARM)
        if alarm is None or alarm.is_a(*_PASSING):
            alarm = self.on(GATE) or alarm
        if alarm is None:
            return HEALTHY
        return sensors.stuck.name if alarm.is_a(sensors.saturated) else alarm.kind

    @property
    def left_out(self) -> list[str]:
        """The sensors, its own or another's, that its agent has named as liars."""
        return sorted(str(notice.fields.get("source")) for notice in self if notice.is_a(*LIARS.raised_by))

    def take(self, notice: Notice) -> None:
        if is_alarm(notice):
            self.last_alarm = max(notice.step, self.last_alarm or 0)
        super().take(notice)
