"""The only code that reads sentences: those of version 0.1.0, whose nodes and run folders have no kinds.

The wording here is that release's, and never changes.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

from .kinds import network, processes, sensors
from .notice import WARNING, Notice, NoticeKind

OTHER = "other"  # the kind of a sentence that no judgement depends on
_SUSPECTS = ("plant.B", "plant.period", "byte_order", "number_type", "rename", "observer.window")
_LINK = re.compile(r"the link from (\S+) (has gone silent|is back|is \d+ steps late)")
_DIAGNOSIS = "The normalised innovations should have a mean square of 1"


def with_kind(process: str, notice: Notice) -> Notice:
    """The notice itself, if it has a kind."""
    if notice.kind:
        return notice
    beginnings: dict[str, NoticeKind[...]] = {
        "outlier:": sensors.outlier,
        "start:": sensors.start,
        "stuck:": sensors.stuck,
        "biased:": sensors.biased,
        "noisy:": sensors.noisy,
        "healthy:": sensors.healthy,
        "gated:": sensors.gated if notice.level == WARNING else sensors.gated_by_chance,
        "trusted:": sensors.trusted,
        "lost:": sensors.lost,
        f"the sensor of {process} has been quiet": sensors.quiet,
        f"readings of {process} are back": sensors.reading_again,
        "rejoined": network.rejoined,
        "overloaded:": processes.overloaded,
        "no estimate from ": processes.safe_input,
        "estimates from ": processes.loop_closed,
    }
    if link := _LINK.fullmatch(notice.text):
        endings = {"has gone silent": network.link_silent.name, "is back": network.link_back.name}
        return replace(notice, kind=endings.get(link[2], network.link_late.name), fields={"sender": link[1]})
    kinds = (kind.name for beginning, kind in beginnings.items() if notice.text.startswith(beginning))
    suspects = suspects_in([notice.text])
    fields = {"suspect": suspects[0]} if suspects else {}
    return replace(notice, kind=next(kinds, OTHER), fields=fields)


def suspects_in(warnings: Sequence[str]) -> list[str]:
    return [key for key in _SUSPECTS if any(key in text for text in warnings)]


def diagnoses_in(warnings: Iterable[str]) -> list[str]:
    return [text for text in warnings if text.startswith(_DIAGNOSIS)]
