"""Objects of python-control, SciPy and NetworkX, as the keys of a scenario. None of them is imported."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import Refused


def plant_keys(plant: Any, more: dict[str, Any]) -> dict[str, Any]:
    if isinstance(plant, Mapping):
        return dict(plant) | more
    if not all(hasattr(plant, name) for name in ("A", "B", "C", "D", "dt")):
        raise Refused(
            f"plant: expected a dict of keys or a StateSpace, but got a {type(plant).__name__}. Convert it."
        )
    keys: dict[str, Any] = {"A": plant.A, "time": "discrete" if plant.dt else "continuous"}
    if plant.dt and plant.dt is not True:
        keys["period"] = plant.dt
    keys |= {name: getattr(plant, name) for name in "BCD" if np.size(getattr(plant, name))}
    for key, attribute, letter in (("states", "state_labels", "x"), ("outputs", "output_labels", "y")):
        labels = list(getattr(plant, attribute, ()))
        if labels != [f"{letter}[{index}]" for index in range(len(labels))]:
            keys[key] = labels
    if "period" in keys and more.get("period", plant.dt) != plant.dt:
        raise Refused(
            f"plant.period: it is {more['period']}, and the system is sampled at dt = {plant.dt}. "
            "Leave period out, or give the continuous system."
        )
    return keys | more


def network_keys(network: Any) -> Any:
    if hasattr(network, "is_directed") and hasattr(network, "edges"):
        arrow = "->" if network.is_directed() else "<->"
        return {"links": [f"{a} {arrow} {b}" for a, b in network.edges() if a != b]}
    if isinstance(network, str):
        return {"topology": network}
    return {"links": list(network)} if isinstance(network, list | tuple) else network
