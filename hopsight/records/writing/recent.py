"""The newest rows of a run, kept in memory for the live table."""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np

from ...models.inputs import held_inputs
from ...util.arrays import Array
from ...util.reserved_names import PLANT
from ..data_files import StoredRows, split_rows
from ..judging.innovations import normalised_innovations
from ..layout import Description
from ..row_layout import inputs_part

_PLANT_BATCHES = 16  # in lockstep the plant runs several batches ahead of the agents


class Batch(NamedTuple):
    """Rows of one process, from `step` on."""

    process: str
    step: int
    data: bytes


class RecentRows:
    """Each agent's newest batch of rows, and the plant's that may go with it."""

    def __init__(self, description: Description) -> None:
        self._description = description
        self._agents: dict[str, deque[Batch]] = {name: deque(maxlen=2) for name in description.agents}
        self._plant: deque[Batch] = deque(maxlen=_PLANT_BATCHES)

    def add(self, batch: Batch) -> None:
        batches = self._plant if batch.process == PLANT else self._agents[batch.process]
        batches.append(batch)

    def clear(self) -> None:
        for batches in (self._plant, *self._agents.values()):
            batches.clear()

    def error(self, agent: str) -> float | None:
        """The mean squared error over some of the agent's newest rows."""
        if (shared := self._with_plant(agent)) is None:
            return None
        plant, rows = shared
        with np.errstate(all="ignore"):
            return _mean(np.sum(self._description.errors(rows["estimate"], plant["truth"]) ** 2, axis=1))

    def innovations(self, agent: str) -> float | None:
        """The mean square of the normalised innovations in some of the agent's newest rows."""
        if (shared := self._with_plant(agent)) is None:
            return None
        with np.errstate(all="ignore"):
            return _mean(normalised_innovations(self._description, agent, *shared) ** 2)

    def inputs(self) -> list[float]:
        """The newest input. It is empty until the plant has given one."""
        if not self._plant:
            return []
        plant = self._rows(self._plant[-1], self._steps(self._plant[-1]))
        inputs = plant["inputs"][-1].copy()
        for name, agent in self._description.agents.items():
            if agent.inputs:  # NaN unless the newest rows have a value
                own = self._agents[name] if agent.own_source else ()
                rows = self._rows(own[-1], self._steps(own[-1])) if own else plant
                none = np.full(len(agent.inputs), np.nan)
                values = rows[inputs_part(name)]
                inputs[list(agent.inputs)] = held_inputs(values, none)[-1] if values.size else none
        newest: list[float] = inputs.tolist()
        return newest

    def _with_plant(self, agent: str) -> tuple[StoredRows, StoredRows] | None:
        """The plant's and the agent's rows of the newest steps that both have."""
        for own in reversed(self._agents[agent]):
            own_steps = self._steps(own)
            for plant in reversed(self._plant):
                plant_steps = self._steps(plant)
                steps = range(max(own_steps.start, plant_steps.start), min(own_steps.stop, plant_steps.stop))
                if steps:
                    return self._rows(plant, steps), self._rows(own, steps)
        return None

    def _steps(self, batch: Batch) -> range:
        count = len(batch.data) // (8 * self._description.widths[batch.process])
        return range(batch.step, batch.step + count)

    def _rows(self, batch: Batch, steps: range) -> StoredRows:
        rows = np.frombuffer(batch.data).reshape(-1, self._description.widths[batch.process])
        chosen = rows[steps.start - batch.step : steps.stop - batch.step]
        return split_rows(self._description, batch.process, chosen)


def _mean(values: Array) -> float | None:
    known = values[np.isfinite(values)]
    return float(known.mean()) if known.size else None
