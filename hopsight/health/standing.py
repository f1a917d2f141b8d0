"""The notices of one process that still hold: each stands until another on the same matter replaces it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from ..util.serialization import from_plain, to_plain
from .kinds import devices, network, processes, sensors
from .notice import Notice, NoticeKind


class Matter(NamedTuple):
    """The kinds that say what is wrong with something, and those that say that it is over."""

    raised_by: tuple[NoticeKind[...], ...]
    ended_by: tuple[NoticeKind[...], ...]
    per: str = ""  # the field that tells several such matters apart


ALARM = Matter(
    (sensors.outlier, sensors.start, sensors.stuck, sensors.saturated, sensors.biased, sensors.noisy),
    (sensors.healthy,),
)
COARSE = Matter((sensors.coarse,), (), per="sensor")
REPEATS = Matter((sensors.repeating,), (), per="sensor")
TRACK = Matter((sensors.lost,), (sensors.found,))
GATE = Matter((sensors.gated,), (sensors.trusted,))
LIARS = Matter((sensors.outvoted, sensors.left_out), (sensors.taken_back,), per="source")
SILENCE = Matter((sensors.quiet,), (sensors.reading_again,))
RIG = Matter((devices.rig_quiet, devices.source_ended), (devices.rig_back,))
SAFE_INPUT = Matter((processes.safe_input, processes.blind), (processes.loop_closed,))
SIGHT = Matter((processes.steering_blind,), (processes.seeing_again,))
HOLDING = Matter((processes.holding,), (processes.steering, processes.loop_closed))
LINK = Matter(
    (network.link_silent, network.link_late, network.link_withholds), (network.link_back,), per="sender"
)
MODEL = Matter((network.other_model,), (network.same_model,), per="neighbour")
_MATTERS = (LINK, MODEL, COARSE, REPEATS, ALARM, TRACK, GATE, LIARS, SILENCE, RIG, SAFE_INPUT, SIGHT, HOLDING)


class Standing:
    """Takes one process's notices in turn."""

    def __init__(self) -> None:
        self._notices: dict[tuple[Matter, str], Notice] = {}

    def __iter__(self) -> Iterator[Notice]:
        return iter(self._notices.values())

    def on(self, matter: Matter) -> Notice | None:
        return self._notices.get((matter, ""))

    def take(self, notice: Notice) -> None:
        if notice.is_a(network.rejoined):
            self.reset()
        for matter in _MATTERS:
            key = matter, str(notice.fields.get(matter.per, ""))
            if notice.is_a(*matter.raised_by):
                self._notices[key] = notice
            elif notice.is_a(*matter.ended_by):
                self._notices.pop(key, None)

    def reset(self) -> None:
        """A process that starts again has forgotten all, and will notice anew what still holds."""
        self._notices.clear()

    def recap(self) -> Notice:
        """All of it in one notice, for a collector that has just started."""
        return processes.recap([to_plain(notice) for notice in self])


def recapped(recap: Notice) -> list[Notice]:
    """Raises ValueError if it is malformed."""
    return from_plain(list[Notice], recap.fields.get("notices"), "notices")
