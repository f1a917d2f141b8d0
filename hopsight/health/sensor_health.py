"""A sensor's health, as its agent's notices tell it."""

from __future__ import annotations

from .alarm import condition_of
from .notice import Notice

HEALTHY = "healthy"
_LASTING = ("stuck", "biased", "noisy", "lost")  # these say more than that the gate is at work
_REJOINED = "rejoined"


def is_alarm(notice: Notice) -> bool:
    """A gate also catches a reading now and then by chance, and tells of that only as `info`."""
    condition = condition_of(notice.text)
    if condition == "gated":
        return notice.level == "warning"
    return condition not in (None, HEALTHY, "trusted")


class SensorHealth:
    """The health of one agent's sensor. It takes that agent's notices in turn."""

    def __init__(self, agent: str = "") -> None:
        self.last_alarm: int | None = None
        self._quiet = f"the sensor of {agent} has been quiet"
        self._back = f"readings of {agent} are back"
        self._condition = HEALTHY
        self._gated = False
        self._silent = False

    @property
    def word(self) -> str:
        """One of healthy, silent, gated, outlier, start, stuck, biased, noisy and lost."""
        if self._silent:
            return "silent"
        return "gated" if self._gated and self._condition not in _LASTING else self._condition

    def take(self, notice: Notice) -> None:
        condition = condition_of(notice.text)
        if is_alarm(notice):
            self.last_alarm = max(notice.step, self.last_alarm or 0)
        if condition == "gated":
            self._gated |= is_alarm(notice)
        elif condition == "trusted":
            self._gated = False
        elif condition is not None:
            self._condition = condition
        elif notice.text.startswith((self._quiet, self._back)):
            self._silent = notice.text.startswith(self._quiet)
        elif notice.text.startswith(_REJOINED):
            self.reset()

    def reset(self) -> None:
        """A node that starts again has forgotten what it noticed, and will notice anew what still holds."""
        self._condition = HEALTHY
        self._gated = False
        self._silent = False

    def is_about_it(self, notice: Notice) -> bool:
        beginnings = self._quiet, self._back, _REJOINED
        return condition_of(notice.text) is not None or notice.text.startswith(beginnings)
