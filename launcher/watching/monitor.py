"""Answers the questions of the page and of the scrapers, from one look at the folders that they all share."""

from __future__ import annotations

import math
import threading
import time
import zlib
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

from hopsight.errors import Refused
from hopsight.network.graph import Link
from hopsight.records.layout import Description
from hopsight.reporting.plots.placement import place

from .curves import curves_of
from .events import newest_events
from .follower import Follower, Snapshot
from .status import Status, status_of, status_of_no_run

_FRESH_SECONDS = 0.1
_EVENTS = 100
_USUAL_STEPS = 300
_MOST_STEPS = 10_000


class Monitor:
    """Any thread may call it."""

    def __init__(self, path: Path, fresh_seconds: float = _FRESH_SECONDS) -> None:
        self._follower = Follower(path)
        self._fresh_seconds = fresh_seconds
        self._lock = threading.Lock()
        self._looked_at = -math.inf
        self._snapshot: Snapshot | None = None
        self._status: Status = {}

    def status(self) -> Status:
        return self._look()[1]

    def view(self, asked: Mapping[str, list[str]]) -> dict[str, Any]:
        """All that one refresh of the page needs. `asked` holds the user's choices."""
        snapshot, status = self._look()
        if snapshot is None:
            return {"status": status}
        try:
            with self._follower.refusing():
                return _view(snapshot, status, asked)
        except Refused as refusal:
            return {"status": status_of_no_run(refusal)}

    def _look(self) -> tuple[Snapshot | None, Status]:
        with self._lock:
            if time.monotonic() - self._looked_at >= self._fresh_seconds:
                try:
                    with self._follower.refusing():
                        self._snapshot = self._follower.look()
                        self._status = status_of(self._snapshot)
                except Refused as refusal:
                    self._snapshot = None
                    self._status = status_of_no_run(refusal)
                self._looked_at = time.monotonic()
            return self._snapshot, self._status


def _view(snapshot: Snapshot, status: Status, asked: Mapping[str, list[str]]) -> dict[str, Any]:
    description = snapshot.description
    choice = {key: values[-1] for key, values in asked.items()}
    agent = choice.get("agent", "")
    if agent not in description.agents:
        agent = next(iter(description.agents))
    length = choice.get("steps", "")
    steps = min(int(length), _MOST_STEPS) if length.isdecimal() and len(length) < 9 else 0
    panels = [panel for panel in asked["panel"] if panel] if "panel" in asked else None
    network = _network(tuple(description.agents), tuple(description.links))
    agents = {name: _without_estimates(one) for name, one in status["agents"].items()}
    return {
        "status": status | {"agents": agents},
        "time": snapshot.time,
        "run": _facts(description),
        "network": None if choice.get("network") == network["id"] else network,
        "curves": curves_of(snapshot, agent, steps or _USUAL_STEPS, panels),
        "newest": {key: status["agents"][agent][key] for key in ("x", "std")},
        "events": newest_events(snapshot.folders, _EVENTS, "warning" if choice.get("warnings") else None),
    }


def _without_estimates(agent: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in agent.items() if key not in ("x", "std")}


def _facts(description: Description) -> dict[str, Any]:
    period = description.period if description.has_period else None
    return {"method": description.method, "period": period, "steps": description.steps}


@lru_cache(maxsize=2)
def _network(names: tuple[str, ...], links: tuple[Link, ...]) -> dict[str, Any]:
    """The page names the `id` that it has drawn, and is not sent that network again."""
    return {
        "id": f"{zlib.crc32(ascii((names, links)).encode()):08x}",
        "names": names,
        "places": place(list(names), list(links)).round(4).tolist(),
        "links": links,
    }
