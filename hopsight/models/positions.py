"""Which states are positions on a map, as far as their names tell."""

from __future__ import annotations

import re
from collections.abc import Sequence

_AXES = (("x", "y"), ("X", "Y"), ("east", "north"), ("East", "North"))
_NO_POSITION = re.compile(r"^[vadwb]_?[xy]$|^[vadwb]_|dot|vel|speed|acc|bias|rate", re.IGNORECASE)


def named_positions(states: Sequence[str]) -> list[tuple[int, int]]:
    """Pairs such as x and y, x2 and y2, px and py, or robot_east and robot_north."""
    pairs = []
    for first, name in enumerate(states):
        for across, up in _AXES:
            if name.startswith(across):
                partner = up + name.removeprefix(across)
            elif name.endswith(across):
                partner = name.removesuffix(across) + up
            else:
                continue
            if partner in states and not _NO_POSITION.search(name):
                pairs.append((first, states.index(partner)))
    return pairs
