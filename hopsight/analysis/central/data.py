"""The readings and inputs of all agents, from a scenario's recordings or from a run folder."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np

from ...errors import Refused, listing
from ...health.notice import Notice
from ...models.inputs import held_inputs
from ...models.model import Model
from ...models.sensor import OutputFunction, less_offsets, stacked
from ...plant.stepper import Plant
from ...records.layout import SCENARIO
from ...records.run import Run
from ...scenario import Scenario, load
from ...sources import source_class
from ...sources.local_sensor import LocalSensor, channel_of
from ...util.arrays import Array

_ROUNDING = 1e-3  # of the noise's standard deviation


@dataclass(frozen=True, eq=False)
class FitData:
    """All sensors as one, with a row per step of the inputs `u` and the readings `y`, less all offsets."""

    model: Model
    outputs: OutputFunction
    u: Array
    y: Array
    columns: dict[str, slice]  # of each agent that has a sensor

    @property
    def A(self) -> Array:
        return self.model.A

    @property
    def C(self) -> Array:
        return self.outputs.C

    @cached_property
    def drive(self) -> Array:
        """In x(k+1) = A x(k) + drive[k] + w(k)."""
        return self.u @ self.model.B.T


def from_recordings(scenario: Scenario, most_steps: int | None = None) -> FitData:
    """The readings are those that a run would get, so with `every` and the scripted faults."""
    _require_recordings(scenario)
    steps = min(scenario.steps or 0, most_steps or scenario.steps or 0)
    plant = Plant(scenario.plant, False, _ignore)
    table = plant.advance_recorded(steps)
    if table is None:
        table = np.array([record[:, 0] for _ in range(steps) if (record := plant.advance()) is not None])
    readings = {name: table[:, rows] for name, rows in plant.rows.items()}
    faults = scenario.fault_schedule
    for name, spec in scenario.own_sources.items():
        source = source_class(spec.type)(spec, channel_of(scenario.agents[name], _ignore))
        sensor = LocalSensor(source, faults.sensor_off.get(name, ()), faults.sensor_faults.get(name, ()))
        readings[name] = np.array([np.frombuffer(sensor.read(step)) for step in range(len(table))])
    inputs = table[:, plant.input_rows]
    for name, outputs in scenario.outputs.items():
        readings[name], measured = np.hsplit(readings[name], [len(outputs.C)])
        indices = list(outputs.inputs.values())
        inputs[:, indices] = held_inputs(measured, scenario.model.u0[indices])
    return _stacked(scenario, readings, inputs)


def from_run(scenario: Scenario, run: Run) -> FitData:
    stored = {name: values.shape[1] for name, values in run.readings.items()}
    wanted = {name: len(outputs.C) for name, outputs in scenario.outputs.items()}
    if stored != wanted or run.inputs.shape[1] != scenario.model.m:
        raise Refused(
            f"{run.folder} holds other sensors or inputs than the scenario has. Leave those as they are."
        )
    return _stacked(scenario, run.readings, held_inputs(run.inputs, scenario.model.u0))


def scenario_of(run: Run, changes: Sequence[str]) -> Scenario:
    """The run's own scenario, less what can no longer be found: a user's method, or a source's files."""
    no_method: dict[str, Any] = {"observer.method": None, "observer.parameters": None}
    path = run.folder / SCENARIO
    for overrides in ({}, no_method, _replay_of(run)):
        with suppress(Refused):
            scenario = load(path, overrides)
            break
    else:
        scenario = load(path, no_method | _replay_of(run))
    return load(scenario, changes) if changes else scenario


def _replay_of(run: Run) -> dict[str, Any]:
    """Overrides that replay what the run stored, in which its scripted faults are already."""
    inputs = held_inputs(run.inputs, np.zeros(run.inputs.shape[1]))
    return {f"agents.{name}.{key}": None for name in run.agents for key in ("source", "inputs")} | {
        "plant.source": {"type": "replay", "readings": np.hstack(list(run.readings.values()))},
        "plant.input": {"file": inputs} if inputs.size else None,
        "plant.truth": None,
        "faults": None,
        "requirements": None,
    }


def within_precision(data: FitData, scenario: Scenario, warn: Callable[[str], None]) -> FitData:
    """Up to where a growing plant's readings are so large that their rounding would pass for noise."""
    variances = np.concatenate([scenario.agents[name].info.R.diagonal() for name in data.columns])
    too_large = np.abs(data.y) * np.finfo(float).eps > _ROUNDING * np.sqrt(variances)
    # Counted from each step to the end. An outlier alone is no growth.
    large_from = np.cumsum(too_large[::-1], axis=0)[::-1]
    read_from = np.cumsum(~np.isnan(data.y[::-1]), axis=0)[::-1]
    outgrown = np.flatnonzero((too_large & (large_from > 0.9 * read_from)).any(axis=1))
    if not outgrown.size or not outgrown[0]:
        return data
    steps = int(outgrown[0])
    warn(
        f"Only the first {steps:,} of {len(data.y):,} steps are used. After them the readings are so large "
        "that their rounding would pass for noise."
    )
    return replace(data, u=data.u[:steps], y=data.y[:steps])


def _require_recordings(scenario: Scenario) -> None:
    sources = {
        name: scenario.own_sources.get(name, scenario.plant.source).type
        for name, outputs in scenario.outputs.items()
        if outputs.columns
    }
    kinds = set(sources.values()) - {"replay"}
    if scenario.plant.source.type not in ("replay", "simulated"):
        kinds.add(scenario.plant.source.type)
    if kinds or not sources:
        written = sorted({kind.removesuffix("-listen") for kind in kinds})
        cause = f"its source is of type {listing(written)}" if kinds else "no agent has a sensor"
        raise Refused(
            f"{scenario.name} has no recording to fit: {cause}. Give it a source of type replay, or run it "
            "first and fit the folder of that run."
        )


def _stacked(scenario: Scenario, readings: dict[str, Array], inputs: Array) -> FitData:
    model = scenario.model
    u = inputs - model.u0
    sensors = {name: outputs for name, outputs in scenario.outputs.items() if len(outputs.C)}
    ends = dict(zip(sensors, accumulate(len(outputs.C) for outputs in sensors.values()), strict=True))
    y = [np.zeros((len(u), 0))]
    y += [less_offsets(readings[name].T, outputs.y0, outputs.D, u.T).T for name, outputs in sensors.items()]
    return FitData(
        model=model,
        outputs=stacked((scenario.agents[name].info.sensor for name in sensors), model.n),
        u=u,
        y=np.ascontiguousarray(np.hstack(y)),
        columns={name: slice(ends[name] - len(outputs.C), ends[name]) for name, outputs in sensors.items()},
    )


def _ignore(notice: Notice) -> None:
    """What a source would warn of in a run is not about the fit."""
