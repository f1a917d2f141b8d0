"""Where each agent's readings come from, and how long the run is."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..maths.linalg import block_diagonal
from ..models.sensor_form import SensorForm
from ..network.faults import FaultSchedule
from ..network.view import AgentInfo
from ..plant.control import InputSpec
from ..plant.stepper import PlantSpec
from ..recordings.recording import Wanted
from ..sources import source_class
from ..sources.base import SourceSpec
from ..user_code.functions import FunctionCode
from ..util.arrays import Array
from ..util.serialization import to_plain
from . import schema
from .declared_schema import SourceSection
from .document import Key, dotted
from .matrices import Matrices
from .replay.merged_recordings import PLANT_SOURCE, Recordings
from .sections.inputs import read_input
from .sections.outputs import NamedOutputs
from .sections.plant import PlantReader
from .sections.pushed import plant_lag, push_plan
from .sections.screens import read_screen
from .sections.sources import check_source, check_source_keys, read_source


class ReadingsReader:
    """Reads all sources when it is made. The plant server feeds the agents with no source of their own."""

    def __init__(
        self,
        matrices: Matrices,
        file: schema.ScenarioFile,
        sections: dict[str, schema.AgentSection],
        plant: PlantReader,
        outputs: dict[str, NamedOutputs],
        infos: dict[str, AgentInfo],
    ) -> None:
        self._matrices = matrices
        self._document = matrices.document
        self._file = file
        self._model = plant.model
        self._plant = plant
        self._outputs = outputs
        self._infos = infos
        own = {
            name: agent.source
            for name, agent in sections.items()
            if agent.source is not None and agent.source.type != "simulated"
        }
        self._fed = [name for name in sections if name not in own and outputs[name].columns]
        sources: dict[Key, SourceSection] = {PLANT_SOURCE: file.plant.source}
        sources |= {("agents", name, "source"): section for name, section in own.items()}
        for key, section in sources.items():
            check_source_keys(self._document, key, section)
        replays = {
            key: (section, self._wanted(key)) for key, section in sources.items() if section.type == "replay"
        }
        sensors = {name: info.sensor for name, info in infos.items()}
        self.screens = {
            name: screen
            for name, agent in sections.items()
            if (screen := read_screen(matrices, name, agent, file.plant, len(infos[name].C)))
        }
        self.recordings = Recordings(matrices, file, self._model, replays, sensors, self.screens)
        specs = {key: self._source(key, section) for key, section in sources.items()}
        self.own_sources = {name: specs["agents", name, "source"] for name in own}
        self._main = specs[PLANT_SOURCE]
        n = self._model.n
        self.initial_state = matrices.vector(("plant", "x0"), file.plant.x0, n, "state")
        self.initial_covariance = matrices.covariance(("plant", "P0"), file.plant.P0, n, "state")
        self.simulated = self._main.type == "simulated" and not self.own_sources
        if self._main.type == "simulated":
            self._main = self._simulated_source(plant)
        elif file.plant.actual is not None:
            problem = f"it has no effect, as the readings come from a {self._main.type} source."
            self._document.warn(("plant", "actual"), problem)

    def plant_spec(self, faults: FaultSchedule, first_estimate: Array, window: int) -> PlantSpec:
        """It also settles the clock and the length in the `run` section."""
        run = self._file.run
        inputs = self._inputs(first_estimate)
        self._plan_pushed(inputs, window)
        live = any(source_class(spec.type).live for spec in (self._main, *self.own_sources.values()))
        run.clock = run.clock or ("realtime" if live else "lockstep")
        run.steps = self._length(inputs.series)
        self._pad_planned_silence(run.steps)
        self._add_truth(run.steps)
        self._require_truth()
        fed = {name: self._infos[name] for name in self._fed}
        # A recording has been screened as it was read.
        unscreened = fed.keys() & faults.sensor_faults if self._main.type == "replay" else fed.keys()
        return PlantSpec(
            n=self._model.n,
            period=self._model.period,
            sizes=dict.fromkeys(self._infos, 0) | {name: info.width for name, info in fed.items()},
            source=self._main,
            input=inputs,
            sensor_off={name: spans for name, spans in faults.sensor_off.items() if name in fed},
            steps=run.steps,
            sensor_faults={name: wrong for name, wrong in faults.sensor_faults.items() if name in fed},
            every={name: info.every for name, info in fed.items() if info.every > 1},
            measured={name: len(info.inputs) for name, info in fed.items() if info.inputs},
            screens={name: screen for name, screen in self.screens.items() if name in unscreened},
            functions=self._simulated_functions(),
        )

    def _plan_pushed(self, inputs: InputSpec, window: int) -> None:
        lag = plant_lag(self._file, source_class(self._main.type).pushed)

        def planned(key: Key, spec: SourceSpec) -> SourceSpec:
            if not source_class(spec.type).pushed:
                return spec
            if self._file.run.clock == "lockstep":
                problem = f"the values of {dotted(key)} come with their own times, so it runs in real time."
                raise self._document.refusal(("run", "clock"), f"{problem} Take this key out.")
            plan = push_plan(
                self._file, self._wanted(key), inputs if key == PLANT_SOURCE else None, window, lag
            )
            spec = replace(spec, plan=plan)
            check_source(self._document, key, spec, len(plan.agents), self._model)
            return spec

        self._main = planned(PLANT_SOURCE, self._main)
        for name, spec in self.own_sources.items():
            self.own_sources[name] = planned(("agents", name, "source"), spec)

    def _agents_of(self, key: Key) -> list[str]:
        """Those whose readings come from this source."""
        return self._fed if key == PLANT_SOURCE else [str(key[1])]

    def _wanted(self, key: Key) -> Wanted:
        agents = self._agents_of(key)
        sensors = {name: self._outputs[name].columns for name in agents}
        infos = [self._infos[name] for name in agents]
        return Wanted(
            sensors=sensors,
            states=self._model.states,
            period=self._model.period,
            inputs=self._model.m if key == PLANT_SOURCE else 0,
            others=[name for name in self._outputs if name not in sensors],
            outputs=self._plant.outputs.names,
            every=min((1 if info.inputs else info.every for info in infos), default=1),
            input_names=self._plant.input_names,
            measured={name: info.inputs for name, info in self._infos.items() if info.inputs},
            sparse=[info.name for info in infos if info.sensor.is_sparse],
        )

    def _source(self, key: Key, section: SourceSection) -> SourceSpec:
        if section.type == "replay":
            return SourceSpec("replay", arrays=self.recordings.arrays[key])
        sensors = [self._outputs[name] for name in self._agents_of(key)]
        return read_source(self._document, key, section, self._model, sensors)

    def _inputs(self, first_estimate: Array) -> InputSpec:
        section = self._file.plant.input
        key = ("plant", "input")
        inputs = read_input(
            self._matrices, section or schema.InputSection(), self._model, self._infos, first_estimate
        )
        model = self._model
        told = [index for index in range(model.m) if index not in model.measured]
        needs_input = bool(told) and (not model.is_linear or model.B[:, told].any())
        if "inputs" in self._main.arrays:
            if section is not None:
                self._document.warn(key, "it has no effect, as the recording has the input that was applied.")
        elif self._main.type == "replay" and inputs.feedback is not None:
            problem = (
                "feedback cannot act on a recording, so the agents are told an input that was not applied."
            )
            self._document.warn(key, f"{problem} Record it in the columns input_1, input_2….")
        elif section is None and needs_input and (self._main.type == "replay" or not self._fed):
            self.recordings.warn_of_no_input()
        return inputs

    def _pad_planned_silence(self, steps: int | None) -> None:
        """A slow sensor's own log has not ended early if its next reading would come after the run."""
        for name, spec in self.own_sources.items():
            if steps and spec.type == "replay":
                short = steps - len(spec.arrays["readings"])
                if 0 < short < self._infos[name].every:
                    padding = ((0, short), (0, 0))
                    spec.arrays["readings"] = np.pad(spec.arrays["readings"], padding, constant_values=np.nan)

    def _add_truth(self, steps: int | None) -> None:
        """The plant's source carries the truth, whatever it has come from."""
        if self.simulated and self._file.plant.truth is not None:
            problem = "a simulated plant is its own truth. Take it out, or give the readings as plant.source."
            raise self._document.refusal(("plant", "truth"), problem)
        truth = self.recordings.truth(steps, from_agents=self._main.type == "replay" or not self._fed)
        arrays = {name: array for name, array in self._main.arrays.items() if name != "truth"}
        if truth is not None:
            arrays["truth"] = truth
        self._main = replace(self._main, arrays=arrays)

    def _require_truth(self) -> None:
        main = self._main
        if self.simulated or "truth" in main.arrays or source_class(main.type).gives_truth(main):
            return
        for name in ("max_mse", "max_over_limit", "max_rmse"):
            if getattr(self._file.requirements, name) is not None:
                raise self._document.refusal(
                    ("requirements", name),
                    "these readings come with no truth, so no error can be measured. Give plant.truth, or "
                    f"require max_innovations in its place.{self.recordings.describe_unused()}",
                )

    def _simulated_source(self, plant: PlantReader) -> SourceSpec:
        actual = plant.actual
        fed = {name: self._outputs[name] for name in self._fed}
        arrays = {
            "A": actual.A,
            "B": actual.B,
            "Q": actual.Q,
            "u0": actual.u0,
            "x0": self.initial_state,
            "P0": self.initial_covariance,
            "C": np.vstack([np.zeros((0, actual.n)), *(sensor.C for sensor in fed.values())]),
            "D": np.vstack([np.zeros((0, actual.m)), *(sensor.D for sensor in fed.values())]),
            "y0": np.concatenate([[], *(sensor.y0 for sensor in fed.values())]),
            "R": block_diagonal([self._infos[name].R for name in fed]),
        }
        options: dict[str, Any] = {
            "noise": self._file.plant.noise,
            "seed": self._file.run.seed,
            "sizes": {name: len(sensor.C) for name, sensor in fed.items() if len(sensor.C)},
            "truth": self.simulated,  # beside a real sensor, the simulated state is not the truth
        }
        if nonlinear := {name: sensor.nonlinear for name, sensor in fed.items() if sensor.nonlinear}:
            options["anchored"] = to_plain(nonlinear)
        if forms := {name: self._actual_form(sensor.form) for name, sensor in fed.items() if sensor.form}:
            options["forms"] = to_plain(forms, text=True)
        if any(sensor.inputs for sensor in fed.values()):
            options["measured"] = {name: list(sensor.inputs.values()) for name, sensor in fed.items()}
        if actual.f is not None:
            options["f"] = actual.f
        if actual.intensity is not None:
            arrays["intensity"] = actual.intensity
        return SourceSpec("simulated", options, arrays)

    def _actual_form(self, form: SensorForm) -> SensorForm:
        return replace(form, parameters=self._plant.actual_parameters | form.parameters)

    def _simulated_functions(self) -> tuple[FunctionCode, ...]:
        if self._main.type != "simulated":
            return ()
        return self._plant.functions.used_by(self._plant.actual, [self._outputs[name] for name in self._fed])

    def _length(self, series: Array | None) -> int | None:
        steps = self._file.run.steps
        recordings = [self._main] if self._main.type != "simulated" else list(self.own_sources.values())
        if recordings and all(spec.type == "replay" for spec in recordings):
            recorded = max(len(spec.arrays["readings"]) for spec in recordings)
            if steps is not None and steps > recorded:
                self._document.warn(
                    ("run", "steps"), f"the recording has only {recorded:,} steps, so the run ends there."
                )
            if steps is None:
                self.recordings.warn_of_early_end(recorded)
            steps = min(steps or recorded, recorded)
        if series is not None and steps is not None and len(series) < steps:
            raise self._document.refusal(
                ("plant", "input", "file"),
                f"it has {len(series):,} rows, and the run has {steps:,} steps. Add rows or set run.steps.",
            )
        return steps or (None if series is None else len(series))
