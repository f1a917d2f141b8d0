"""Which of the sensors that a bank leaves out are named as liars. A spike, or mere chance, names nobody."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import NamedTuple

_NAMED_AFTER = 8  # readings, since it was first left out
_CLEARED_AFTER = 16  # readings in a row that were used again


class Suspect(NamedTuple):
    """A sensor that is left out, or was just now. The readings are counted from the bank's start."""

    since: int  # the step
    first_reading: int
    last_reading: int  # that is known to have been left out
    is_sure: bool = False  # the evidence against it has been as strong as it can get
    is_named: bool = False


def reviewed(
    suspects: Mapping[str, Suspect],
    step: int,
    left_out: Collection[str],
    refuted: Collection[str],
    readings: Mapping[str, int],
) -> dict[str, Suspect]:
    """The suspects now. `refuted` are those of `left_out` against which the evidence is at its strongest."""
    now = {
        name: suspect._replace(is_sure=False)
        for name, suspect in suspects.items()
        if suspect.is_named and readings[name] - suspect.last_reading < _CLEARED_AFTER
    }
    for name in sorted(left_out):
        count = readings[name]
        suspect = suspects.get(name, Suspect(step, count, count))
        has_lasted = count - suspect.first_reading >= _NAMED_AFTER
        now[name] = suspect._replace(
            last_reading=count,
            is_sure=suspect.is_sure or name in refuted,
            is_named=suspect.is_named or (has_lasted and name in refuted),
        )
    return now
