"""Which states are positions on a map, as far as their names tell."""

from __future__ import annotations

from collections.abc import Sequence

_AXES = (("x", "y"), ("X", "Y"), ("east", "north"), ("East", "North"))
_NOT_POSITIONS = ("v", "a", "d", "w", "b")  # as in vx, ax, dx and bias_x


def named_positions(states: Sequence[str]) -> list[tuple[int, int]]:
    """Pairs such as x and y, x2 and y2, px and py, or robot_east and robot_north."""
    pairs = []
    for first, name in enumerate(states):
        for across, up in _AXES:
            if name.startswith(across) and "dot" not in name:
                partner = up + name.removeprefix(across)
            elif name.endswith(across) and not name.lower().startswith(_NOT_POSITIONS):
                partner = name.removesuffix(across) + up
            else:
                continue
            if partner in states:
                pairs.append((first, states.index(partner)))
    return pairs
