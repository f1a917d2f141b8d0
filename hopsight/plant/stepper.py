"""The plant's step, which the plant server and the simulator share: choose u(k), get y(k), apply u(k)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import accumulate

import numpy as np

from ..network.faults import SensorFault, Span, covers
from ..sources import source_class
from ..sources.base import Channel, SourceSpec
from ..util.arrays import Array
from ..util.serialization import keyed
from .control import InputLaw, InputSpec


@keyed("n", "period", "sizes", "source", "input", "sensor_off", "steps", added=("sensor_faults", "every"))
@dataclass(frozen=True, eq=False)
class PlantSpec:
    """`sizes` is the number of readings that each agent gets from the plant, in the scenario's order."""

    n: int
    period: float
    sizes: dict[str, int]
    source: SourceSpec
    input: InputSpec
    sensor_off: dict[str, list[Span]]
    steps: int | None
    sensor_faults: dict[str, list[SensorFault]] = field(default_factory=dict)
    every: dict[str, int] = field(default_factory=dict)  # of the sensors that do not read in every step


class Plant:
    """Each step gives a record: the readings, then the input, then the truth, with one column per run."""

    def __init__(self, spec: PlantSpec, realtime: bool, warn: Callable[[str], None], runs: int = 1) -> None:
        self.spec, self.step, self._runs = spec, 0, runs
        ends = list(accumulate(spec.sizes.values()))
        self.rows = {
            name: slice(end - size, end) for (name, size), end in zip(spec.sizes.items(), ends, strict=True)
        }
        self.input_rows = slice(ends[-1], ends[-1] + len(spec.input.safe))
        self.law = InputLaw(spec.input, spec.period, runs, warn)
        channel = Channel(ends[-1], len(spec.input.safe), spec.n, spec.period, realtime, warn, runs)
        self.source = source_class(spec.source.type)(spec.source, channel)

    @property
    def finished(self) -> bool:
        return self.step == self.spec.steps

    def advance(self) -> Array | None:
        """The record of the next step, or None if the source has ended. Call it once the source is ready."""
        u = self.law.at(self.step)
        sample = self.source.step(u)
        if sample is None:
            return None
        record = np.empty((self.input_rows.stop + self.spec.n, self._runs))
        record[: self.input_rows.start] = sample.readings
        record[self.input_rows] = u if sample.applied is None else sample.applied
        record[self.input_rows.stop :] = np.nan if sample.truth is None else sample.truth
        for name, spans in self.spec.sensor_off.items():
            if covers(spans, self.step):
                record[self.rows[name]] = np.nan
        self.step += 1
        return record

    def close(self) -> None:
        self.source.close(self.spec.input.safe[:, None])
