"""The outliers of a stored run, found by the same alarm that its nodes had."""

from __future__ import annotations

import numpy as np

from ...health.alarm import Alarm
from ..data_files import StoredRows
from ..layout import Description
from .innovations import innovations_of, readings_of


class OutlierCount:
    """Counts one agent's outliers. It takes consecutive chunks of steps, from the folder's first."""

    def __init__(self, description: Description, name: str) -> None:
        self._description = description
        self._name = name
        agent = description.agents[name]
        is_known = not description.has_deviations and not np.isnan(agent.prediction_variance).any()
        steady = agent.prediction_variance if is_known else None
        self._alarm = Alarm(name, agent.noise_variance, steady, description.first_step)

    @property
    def total(self) -> int:
        return self._alarm.outliers

    @property
    def episodes(self) -> int:
        return self._alarm.episodes

    def add(self, steps: range, plant: StoredRows, rows: StoredRows) -> None:
        readings = readings_of(self._description, self._name, plant, rows)
        innovations = innovations_of(self._description, self._name, plant, rows)
        output_std = rows["output_std"] if self._description.has_deviations else None
        self._alarm.watch(steps.start, readings, innovations, output_std)
