"""Outputs that are one probe read twice. The filter takes them for two, so its std is too small."""

from __future__ import annotations

from collections import Counter

import numpy as np

from ...errors import listing
from ...util.reserved_names import PLANT
from ..data_files import DataFiles
from ..row_layout import readings_part

_MOST_STEPS = 5_000  # that are compared
_FEWEST_CHANGES = 20
_LEAST_SHARE = 0.9


def twin_warnings(stored: DataFiles, steps: range) -> list[str]:
    """Only readings that differ from the one before count, since two coarse sensors often agree at rest."""
    description = stored.description
    sensors = {name: len(agent.C) for name, agent in description.agents.items() if len(agent.C)}
    labels = [
        name if size == 1 else f"output {row + 1} of {name}"
        for name, size in sensors.items()
        for row in range(size)
    ]
    if len(labels) < 2 or description.model_is_exact:
        return []
    changes = np.zeros(len(labels), int)
    equal: Counter[tuple[int, int]] = Counter()
    for chunk in stored.chunks(steps[-_MOST_STEPS:], len(labels)):
        plant = stored.rows(PLANT, chunk)
        holders = {
            name: plant if description.holder(name) == PLANT else stored.rows(name, chunk) for name in sensors
        }
        readings = np.hstack([rows[readings_part(name)] for name, rows in holders.items()])
        changed = np.where(readings[1:] == readings[:-1], np.nan, readings[1:])
        changes += np.isfinite(changed).sum(axis=0)
        order = np.argsort(changed, axis=1, kind="stable")
        ordered = np.take_along_axis(changed, order, axis=1)
        ties = ordered[:, 1:] == ordered[:, :-1]
        equal.update(zip(order[:, :-1][ties].tolist(), order[:, 1:][ties].tolist(), strict=True))
    groups: dict[int, list[str]] = {}  # by the last output of each
    for (first, second), count in sorted(equal.items()):
        if count >= max(_FEWEST_CHANGES, _LEAST_SHARE * min(changes[first], changes[second])):
            groups[second] = [*groups.pop(first, [labels[first]]), labels[second]]
    return [
        f"The readings of {listing(group[:-1], 6)} and {group[-1]} are the same, digit for digit, so they "
        "are one probe that is read twice. They count as independent, which makes std too small. "
        "Keep one of these agents' sensors, and take `measures` or `C` out of the others."
        for group in groups.values()
    ]
