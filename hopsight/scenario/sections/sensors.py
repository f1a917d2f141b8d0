"""Each agent's outputs: picked from the plant's, or its own, and then its ranges and bearings."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...errors import listing, suggest
from ...models.nonlinear.output import NonlinearOutput, sensor_class
from ...models.sensor_form import NOT_FROM_H, SensorForm
from ...util.scenario_keys import BadKey
from .. import schema
from ..document import Key
from ..matrices import Matrices
from .outputs import NamedOutputs, function_outputs, indices_of, names_of
from .plant import PlantReader


class SensorReader:
    """Reads the agents' sensors, and the inputs that they measure."""

    def __init__(self, matrices: Matrices, section: schema.PlantSection, plant: PlantReader) -> None:
        self._matrices = matrices
        self._document = matrices.document
        self._section = section
        self._plant = plant
        self._model = plant.model

    def read(self, agents: dict[str, schema.AgentSection]) -> dict[str, NamedOutputs]:
        sensors = {name: self._first_rows(("agents", name), agent) for name, agent in agents.items()}
        if not self._plant.outputs.names and self._section.y0 is not None:
            self._share_out_offsets(list(sensors.values()))
        for name, agent in agents.items():
            sensor = self._with_angles(name, agent, self._with_kinds(name, agent, sensors[name]))
            sensors[name] = self._with_inputs(sensor, self._plant.measured[name])
        return sensors

    def _share_out_offsets(self, sensors: list[NamedOutputs]) -> None:
        total = sum(len(sensor.names) for sensor in sensors)
        y0 = self._matrices.vector(
            ("plant", "y0"), self._section.y0, total, "reading, in the order of agents"
        )
        for sensor in sensors:
            sensor.y0[:] = y0[: len(sensor.y0)]
            y0 = y0[len(sensor.y0) :]

    def _first_rows(self, key: Key, agent: schema.AgentSection) -> NamedOutputs:
        document = self._document
        if agent.h is not None and (agent.measures or agent.C is not None):
            raise document.refusal((*key, "h"), "an agent has either measures, C or h. Keep one of them.")
        if agent.h is None and agent.parameters:
            raise document.refusal((*key, "parameters"), "these are for its h, and it has none. Give h.")
        if agent.h is not None:
            functions = self._plant.functions
            code = functions.code((*key, "h"), agent.h, self._plant.parameters)
            own = functions.parameters((*key, "parameters"), agent.parameters)
            with functions.rehearsing((*key, "h"), self._model.m):
                return function_outputs(document, key, code, own, agent.outputs, self._model, self._plant.x0)
        if agent.C is not None:
            if agent.measures:
                raise document.refusal((*key, "C"), "an agent has either measures or C. Take one out.")
            C = self._matrices.matrix((*key, "C"), agent.C, None, self._model.n, self._plant.per_state)
            names = names_of(document, (*key, "outputs"), agent.outputs, [""] * len(C))
            return NamedOutputs.of(names, C, self._model.m)
        if agent.outputs is not None:
            raise document.refusal((*key, "outputs"), "these name what its h or C gives. Give one of those.")
        return self._picked((*key, "measures"), tuple(agent.measures or ()))

    def _picked(self, key: Key, names: tuple[str, ...]) -> NamedOutputs:
        states = self._model.states
        outputs = self._plant.outputs
        sensor = NamedOutputs.of(names, np.zeros((len(names), len(states))), self._model.m)
        entries = [NOT_FROM_H] * len(names)
        for row, name in enumerate(names):
            if name not in states + outputs.names:
                hint = suggest(name, states + outputs.names)
                raise self._document.refusal(key, f"'{name}' is neither a state nor an output. {hint}")
            if name in states:
                sensor.C[row, states.index(name)] = 1.0
            if name in outputs.names:
                index = entries[row] = outputs.names.index(name)
                tolerance = 1e-6 if outputs.form else 0.0  # a function's row of C is from differences
                if name in states and (np.abs(outputs.C[index] - sensor.C[row]) > tolerance).any():
                    raise self._document.refusal(key, f"'{name}' is a state and another output. Rename one.")
                sensor.C[row] = outputs.C[index]
                sensor.D[row] = outputs.D[index]
                sensor.y0[row] = outputs.y0[index]
        if outputs.form is None or set(entries) <= {NOT_FROM_H}:
            return sensor
        return replace(sensor, form=replace(outputs.form, entries=tuple(entries)))

    def _with_kinds(self, name: str, agent: schema.AgentSection, first: NamedOutputs) -> NamedOutputs:
        """Their rows of C are their gradients at observer.x0."""
        model = self._model
        nonlinear: list[NonlinearOutput] = []
        for kind, section in agent.nonlinear_sensors.items():
            try:
                nonlinear.append(sensor_class(kind).from_scenario(kind, dict(section), model.states))
            except BadKey as bad:
                raise self._document.refusal(("agents", name, kind, bad.name), str(bad)) from None
        if not nonlinear:
            return first
        return NamedOutputs(
            first.names + tuple(output.kind for output in nonlinear),
            np.vstack(
                [first.C, *(output.gradient(self._plant.x0, np.zeros(model.m)) for output in nonlinear)]
            ),
            np.vstack([first.D, np.zeros((len(nonlinear), model.m))]),
            np.append(first.y0, np.zeros(len(nonlinear))),
            tuple(nonlinear),
            first.form,
        )

    def _with_angles(self, name: str, agent: schema.AgentSection, sensor: NamedOutputs) -> NamedOutputs:
        key = ("agents", name, "angles")
        if agent.angles is None:
            angles = [self._model.states[state] for state in self._model.angles]
            if unmarked := [state for state in agent.measures or () if state in angles]:
                self._document.warn(
                    key,
                    f"it measures the angle {listing(unmarked)}, but its readings are not compared round the "
                    f"circle. If they wrap, set this to [{listing(unmarked)}]. If they count turns, to [].",
                )
            return sensor
        count = len(sensor.names)
        titles = [
            given or (name if count == 1 else f"{name}.{row + 1}") for row, given in enumerate(sensor.names)
        ]
        rows = indices_of(self._document, key, agent.angles, titles, "an output of this agent")
        if not rows:
            return sensor
        sensor = replace(sensor, form=replace(sensor.form or SensorForm(), angles=rows))
        if sensor.form and sensor.form.h:  # at ±π, its differences are right only now
            H = sensor.function.jacobian(self._plant.x0, np.zeros(self._model.m))
            sensor = replace(sensor, C=H)
        return sensor

    def _with_inputs(self, sensor: NamedOutputs, inputs: tuple[int, ...]) -> NamedOutputs:
        """An agent takes D u out of its own readings, and can do so only for inputs that it is told."""
        is_measured = np.isin(np.arange(self._model.m), self._model.measured)
        if sensor.D[:, is_measured].any():
            form = replace(sensor.form or SensorForm(), feedthrough=sensor.D * is_measured)
            sensor = replace(sensor, D=sensor.D * ~is_measured, form=form)
        return replace(sensor, inputs={self._plant.input_names[index]: index for index in inputs})
