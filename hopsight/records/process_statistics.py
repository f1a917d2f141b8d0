"""What is known of each process of a run."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from ..health.sensor_health import SensorHealth
from ..network.counts import Counts
from ..util.serialization import to_plain

Totals = dict[str, int]  # the keys of Counts, and restarts

_LIVES_KEPT = 8


@dataclass
class ProcessStatistics:
    """What is known of one process over all its lives. `state` is its phase, as a word for the live view."""

    sources: dict[str, dict[str, Any]] = field(default_factory=dict)
    pid: int | None = None
    state: str = "starting"
    restarts: int = 0
    lives: dict[str, Counts] = field(default_factory=dict)
    health: SensorHealth = field(default_factory=SensorHealth)
    _earlier: Totals = field(default_factory=lambda: to_plain(Counts()))

    def totals(self) -> Totals:
        lives = [self._earlier, *map(to_plain, self.lives.values())]
        return {key: sum(life[key] for life in lives) for key in self._earlier} | {"restarts": self.restarts}

    def merge_old_lives(self) -> None:
        """Keeps memory flat, however often the process starts again."""
        for life in list(self.lives)[:-_LIVES_KEPT]:
            for key, count in to_plain(self.lives.pop(life)).items():
                self._earlier[key] += count
