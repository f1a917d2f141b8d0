"""A sensor's health, as its agent's notices tell it."""

from __future__ import annotations

from ..filters.alarm import condition_of
from ..util.notices import Notice

HEALTHY = "healthy"
_PASSING = ("outlier", "start")  # of one moment, unlike a sensor that is stuck
_PASSING_READINGS = 25
_REJOINED = "rejoined"


def is_alarm(notice: Notice) -> bool:
    """A gate also catches a reading now and then by chance, and tells of that only as `info`."""
    condition = condition_of(notice.text)
    if condition == "gated":
        return notice.level == "warning"
    return condition not in (None, HEALTHY, "trusted")


class SensorHealth:
    """The health of one agent's sensor, which reads in `every` so many steps.

    It is healthy, silent, gated, or a condition of the alarm: outlier, start, stuck, biased, noisy or lost.
    """

    def __init__(self, agent: str = "", every: int = 1) -> None:
        self.last_alarm: int | None = None
        self._quiet = f"the sensor of {agent} has been quiet"
        self._back = f"readings of {agent} are back"
        self._every = every
        self._condition = HEALTHY
        self._since = 0
        self._gated = False
        self._silent = False

    @property
    def expiry(self) -> int | None:
        """The step at which a passing condition ends by itself."""
        return self._since + _PASSING_READINGS * self._every if self._condition in _PASSING else None

    def is_about_it(self, notice: Notice) -> bool:
        return condition_of(notice.text) is not None or notice.text.startswith(
            (self._quiet, self._back, _REJOINED)
        )

    def take(self, notice: Notice) -> None:
        condition = condition_of(notice.text)
        if is_alarm(notice):
            self.last_alarm = max(notice.step, self.last_alarm or 0)
        if condition in ("gated", "trusted"):
            self._gated = is_alarm(notice) or (self._gated and condition == "gated")
            if condition == "trusted" and self._condition == "lost":
                self._condition = HEALTHY
        elif condition is not None:
            self._condition = condition
            self._since = notice.step
        elif notice.text.startswith(self._quiet):
            self._silent = True
        elif notice.text.startswith(self._back):
            self._silent = False
        elif notice.text.startswith(_REJOINED):
            self.reset()

    def reset(self) -> None:
        """A node that starts again has forgotten what it noticed, and will notice anew what still holds."""
        self._condition = HEALTHY
        self._gated = False
        self._silent = False

    def at(self, step: int) -> str:
        if self._silent:
            return "silent"
        if self._condition not in (HEALTHY, *_PASSING):
            return self._condition
        if self._gated:
            return "gated"
        return HEALTHY if self.expiry is None or step >= self.expiry else self._condition
