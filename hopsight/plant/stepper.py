"""The plant's step, which the plant server and the simulator share: choose u(k), get y(k), apply u(k)."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass, field
from typing import Annotated, NamedTuple

import numpy as np

from ..health.notice import Report
from ..models.screen import Screen
from ..network.faults import SensorFault, Span
from ..records.row_layout import plant_row, readings_part
from ..sources import open_source, source_class
from ..sources.base import MAX_LATENESS, Channel, SourceSpec
from ..sources.sensor_script import SensorScript
from ..user_code.functions import FunctionCode
from ..util.arrays import Array
from ..util.serialization import Key, keyed
from .control import InputLaw, InputSpec


@keyed
@dataclass(frozen=True, eq=False)
class PlantSpec:
    """The plant's side of a scenario.

    `sizes` is the number of readings that each agent gets from the plant, in the scenario's order.
    """

    n: Annotated[int, Key("n")]
    period: Annotated[float, Key("period")]
    sizes: Annotated[dict[str, int], Key("sizes")]
    source: Annotated[SourceSpec, Key("source")]
    input: Annotated[InputSpec, Key("input")]
    sensor_off: Annotated[dict[str, list[Span]], Key("sensor_off")]
    steps: Annotated[int | None, Key("steps")]
    sensor_faults: Annotated[dict[str, list[SensorFault]], Key("sensor_faults", since=2)] = field(
        default_factory=dict
    )
    # Of the sensors that do not read in every step.
    every: Annotated[dict[str, int], Key("every", since=2)] = field(default_factory=dict)
    # How many of an agent's numbers, the last ones, are inputs that it measures.
    measured: Annotated[dict[str, int], Key("measured", since=3)] = field(default_factory=dict)
    screens: Annotated[dict[str, Screen], Key("screens", since=3)] = field(default_factory=dict)
    functions: Annotated[tuple[FunctionCode, ...], Key("functions", since=3)] = ()  # of a simulated plant


class LateRecord(NamedTuple):
    """The record of a step that was taken with gaps, with all its readings that have come by now."""

    step: int
    record: Array
    agents: list[str]  # those that have new ones


class Plant:
    """Steps a source under the input law and the scripted faults.

    Each step gives a record, which is the plant's stored row, with one column per run.
    """

    def __init__(self, spec: PlantSpec, realtime: bool, report: Report, runs: int = 1) -> None:
        self.spec = spec
        self.realtime = realtime
        self.step = 0
        self._runs = runs
        outputs = sum(spec.sizes.values())
        inputs = len(spec.input.safe)
        layout = plant_row(spec.sizes, inputs, spec.n)
        self.rows = {name: layout.columns[readings_part(name)] for name in spec.sizes}
        self.input_rows = layout.columns["inputs"]
        self._truth_rows = layout.columns["truth"]
        self._width = layout.width
        self.law = InputLaw(spec.input, spec.period, runs, report)
        self._truth = spec.source.arrays.get("truth", ())
        self._scripts = _scripts(spec, report)
        self._live = source_class(spec.source.type).live
        self._recent: deque[Array] = deque(maxlen=MAX_LATENESS)  # records that a late sample may complete
        every = math.gcd(*(spec.every.get(name, 1) for name, size in spec.sizes.items() if size)) or 1
        every = 1 if spec.measured else every
        channel = Channel(outputs, inputs, spec.n, spec.period, realtime, report, runs, every)
        self.source = open_source(spec.source, channel)

    @property
    def finished(self) -> bool:
        return self.spec.steps is not None and self.step >= self.spec.steps

    def skip(self) -> None:
        """Answers the sample that is ready with the safe input, and makes no step of it."""
        self.source.step(self.spec.input.safe[:, None])

    def begin_at(self, step: int) -> None:
        """Joins a run that is under way. The safe input is applied until an estimate comes."""
        self.step = step
        self._recent.clear()
        self.law.forget_estimate()
        self.source.seek(step)

    def advance(self) -> Array | None:
        """The record of the next step, or None if the source has ended. Call it once the source is ready."""
        u = self.law.at(self.step)
        sample = self.source.step(u)
        if sample is None:
            return None
        record = np.empty((self._width, self._runs))
        self._put_readings(record, self.step, sample.readings)
        record[self.input_rows] = u if sample.applied is None else sample.applied
        record[self._truth_rows] = np.nan if sample.truth is None else sample.truth
        if self.step < len(self._truth):
            truth = self._truth[self.step][:, None]
            np.copyto(record[self._truth_rows], truth, where=~np.isnan(truth))
        if self._live:
            self._recent.append(record)
        self.step += 1
        return record

    def advance_recorded(self, count: int) -> Array | None:
        """The records of up to so many steps of a recording, a row for each, or else None."""
        if self.spec.steps is not None:
            count = min(count, self.spec.steps - self.step)
        if self._scripts or (sample := self.source.take_recorded(count)) is None:
            return None
        steps = range(self.step, self.step + len(sample.readings))
        records = np.full((len(steps), self._width), np.nan)
        records[:, : self.input_rows.start] = sample.readings
        records[:, self.input_rows] = self.law.over(steps)
        for columns, rows in ((self.input_rows, sample.applied), (self._truth_rows, sample.truth)):
            if rows is not None:
                records[: len(rows), columns] = rows[: len(steps)]
        if len(truth := self._truth[steps.start : steps.stop]):
            np.copyto(records[: len(truth), self._truth_rows], truth, where=~np.isnan(truth))
        self.step = steps.stop
        return records

    def take_late(self) -> list[LateRecord]:
        """The records that a live rig's late samples have completed since the last call."""
        completed = []
        for age, readings in self.source.take_late():
            if age <= len(self._recent):
                step = self.step - age
                earlier = self._recent[-age]
                record = self._recent[-age] = earlier.copy()
                self._put_readings(record, step, readings)
                agents = [name for name, rows in self.rows.items() if not np.isnan(record[rows]).all()]
                np.copyto(record, earlier, where=np.isnan(record))
                completed.append(LateRecord(step, record, agents))
        return completed

    def close(self) -> None:
        self.source.close(self.spec.input.safe[:, None])

    def _put_readings(self, record: Array, step: int, readings: Array) -> None:
        record[: self.input_rows.start] = readings
        for name, script in self._scripts.items():
            script.apply(step, record[self.rows[name]])


def _scripts(spec: PlantSpec, report: Report) -> dict[str, SensorScript]:
    """Only for the sensors that have one, so that the others cost nothing."""
    return {
        name: SensorScript(
            name,
            spec.every.get(name, 1),
            spec.sensor_off.get(name, ()),
            spec.sensor_faults.get(name, ()),
            report,
            spec.measured.get(name, 0),
            spec.screens.get(name),
        )
        for name in spec.sizes
        if any(name in table for table in (spec.every, spec.sensor_off, spec.sensor_faults, spec.screens))
    }
