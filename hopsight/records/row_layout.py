"""The parts of a stored row, in their order. Whatever writes or reads rows takes them from here."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import accumulate

import numpy as np

from ..util.arrays import Array


class RowLayout:
    """Named runs of columns. A part that a process does not have is empty."""

    def __init__(self, sizes: Mapping[str, int]) -> None:
        ends = accumulate(sizes.values())
        self.columns = {
            name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)
        }
        self.width = sum(sizes.values())

    def join(self, count: int, parts: Mapping[str, Array]) -> Array:
        """So many rows. A part that is not given is NaN, and one that these rows lack is left out."""
        rows = np.full((count, self.width), np.nan)
        for name, values in parts.items():
            columns = self.columns[name]
            if columns.stop > columns.start:
                rows[:, columns] = values
        return rows


def readings_part(agent: str) -> str:
    return f"y_{agent}"


def inputs_part(agent: str) -> str:
    """The inputs that it measures, which follow its readings."""
    return f"u_{agent}"


def plant_row(
    samples: Mapping[str, int], inputs: int, states: int, measured: Mapping[str, int] | None = None
) -> RowLayout:
    """`samples` is the number that each agent gets from the plant server, of which `measured` are inputs."""
    sizes: dict[str, int] = {}
    for agent, size in samples.items():
        of_inputs = (measured or {}).get(agent, 0)
        sizes |= {readings_part(agent): size - of_inputs, inputs_part(agent): of_inputs}
    return RowLayout(sizes | {"inputs": inputs, "truth": states})


def agent_row(
    agent: str,
    states: int,
    outputs: int,
    *,
    has_deviations: bool,
    filtered: bool,
    is_linear: bool,
    has_map: bool,
    own_source: bool,
    timed: bool,
    inputs: int = 0,
) -> RowLayout:
    """The outputs' predictions are stored where C times the estimate may not give them."""
    return RowLayout(
        {
            "estimate": states,
            "std": states if has_deviations else 0,
            "output_std": outputs if has_deviations else 0,
            "output_prediction": outputs if filtered or has_map or not is_linear else 0,
            "plane_covariance": 1 if has_map and has_deviations else 0,
            readings_part(agent): outputs if own_source else 0,
            inputs_part(agent): inputs if own_source else 0,
            "latency": 1 if timed else 0,
        }
    )
