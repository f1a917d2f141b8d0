"""An agent's `saturates`, and the `repeats` of its source."""

from __future__ import annotations

import numpy as np

from ...models.screen import Screen
from ...util.arrays import Array
from .. import schema
from ..matrices import Matrices


def read_screen(
    matrices: Matrices, name: str, agent: schema.AgentSection, plant: schema.PlantSection, outputs: int
) -> Screen | None:
    """None if it would let every reading through."""
    key = ("agents", name, "saturates")
    has_own = agent.source is not None and agent.source.type != "simulated"
    repeats = (agent.source and agent.source.repeats) or (None if has_own else plant.source.repeats)
    if agent.saturates is not None and not outputs:
        raise matrices.document.refusal(key, "this agent measures nothing. Give it measures or C.")
    if not outputs or (agent.saturates is None and repeats != "gap"):
        return None

    def bound(index: int, default: float) -> Array:
        given = agent.saturates[index] if agent.saturates else None
        values = given if isinstance(given, list) else [given] * outputs
        if len(values) != outputs:
            problem = (
                f"a bound has {len(values)} numbers. Give one, or one for each of the {outputs} outputs."
            )
            raise matrices.document.refusal(key, problem)
        return np.array([default if value is None else value for value in values], float)

    low, high = bound(0, -np.inf), bound(1, np.inf)
    if (low >= high).any():
        raise matrices.document.refusal(key, "low is not below high, so every reading is a gap. Swap them.")
    return Screen(low, high, repeats == "gap")
