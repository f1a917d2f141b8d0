"""A network's weak points, as a run folder keeps them for its picture.

They stand as JSON in a comment that ends scenario.yaml. A collector of any release stores that text as it is,
whereas it would refuse a new key in its config.
"""

from __future__ import annotations

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from ..network.graph import Link
from ..util.serialization import Key, from_plain, keyed, to_plain
from .layout import SCENARIO

_PREFIX = "# weak points: "


@keyed
@dataclass(frozen=True)
class WeakPoints:
    """The sensors that no other can check, and the nodes and links whose loss blinds an agent."""

    unchecked: Annotated[tuple[str, ...], Key("unchecked")] = ()
    nodes: Annotated[tuple[str, ...], Key("nodes")] = ()
    links: Annotated[tuple[Link, ...], Key("links")] = ()

    def as_comment(self) -> str:
        return "" if self == WeakPoints() else f"{_PREFIX}{json.dumps(to_plain(self))}\n"


def read_weak_points(folder: Path) -> WeakPoints:
    """None are known of a folder that an earlier release wrote, or whose scenario is damaged."""
    try:
        last_line = (folder / SCENARIO).read_text("utf-8").splitlines()[-1]
        return from_plain(WeakPoints, json.loads(last_line.removeprefix(_PREFIX)))
    except (OSError, ValueError, IndexError):
        return WeakPoints()
