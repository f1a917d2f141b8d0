"""The sets of sensors that may be lying, one for each filter of a bank."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import lru_cache
from itertools import combinations

import numpy as np

from hopsight.errors import Refused
from hopsight.maths.redundancy import Redundancy
from hopsight.models.model import Model
from hopsight.models.sensor import Sensor

MOST_FILTERS = 500
_MOST_BYTES = 2**29


class Hypotheses:
    """Every set of up to `liars` sensors that the others can check. The first is the empty set.

    `leaves_out` has a row for each set, and a column for each of the `sensors`.
    """

    def __init__(self, model: Model, sensors: Mapping[str, Sensor], liars: int, depth: int) -> None:
        self.sensors = sorted(sensors)
        redundancy = _redundancy_of(model, tuple((name, sensors[name]) for name in self.sensors))
        # One linearisation says little of what sensors see of a nonlinear plant, so all may be suspected.
        unchecked = set(redundancy.unchecked() if model.is_linear else ())
        checked = [name for name in self.sensors if name not in unchecked]
        sizes = range(min(liars, len(checked), max(len(sensors) - 1, 0)) + 1)
        outputs = sum(sensor.p for sensor in sensors.values())
        _require_room(sum(math.comb(len(checked), size) for size in sizes), model.n, outputs, depth)
        candidates = (frozenset(names) for size in sizes for names in combinations(checked, size))
        self.sets = [
            names
            for names in candidates
            if len(names) < 2 or not model.is_linear or redundancy.can_spare(names)
        ]
        self.leaves_out = np.array([[name in names for name in self.sensors] for names in self.sets], bool)

    def __len__(self) -> int:
        return len(self.sets)


def _require_room(filters: int, n: int, outputs: int, depth: int) -> None:
    size = 8 * filters * n * (3 * n + 2 * outputs) * (depth + 1)
    if filters > MOST_FILTERS:
        raise Refused(f"a bank of {filters:,} filters, and {MOST_FILTERS} fit")
    if size > _MOST_BYTES:
        raise Refused(
            f"a bank of {filters:,} filters of {n:,} states, which takes {size / 2**20:,.0f} MiB over a "
            f"window of {depth:,} steps, and {_MOST_BYTES // 2**20} MiB fit"
        )


@lru_cache(maxsize=2)  # in a rehearsal, most agents ask about the same sensors
def _redundancy_of(model: Model, sensors: tuple[tuple[str, Sensor], ...]) -> Redundancy:
    return Redundancy(model.A, model.Q, {name: sensor.C for name, sensor in sensors})
