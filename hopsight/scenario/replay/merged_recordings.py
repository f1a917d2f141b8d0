"""All of a scenario's recordings together: on one clock, with their input and their truth."""

from __future__ import annotations

import numpy as np

from ...models.inputs import held_inputs
from ...models.model import Model
from ...models.screen import Screen
from ...models.sensor import Sensor
from ...recordings.recording import Wanted
from ...util.arrays import Array
from .. import schema
from ..declared_schema import SourceSection
from ..document import Key
from ..matrices import Matrices
from .alignment import align
from .recording_notes import (
    Report,
    check_planned_steps,
    replay_report,
    truth_report,
    warn_of_doubtful_readings,
    warn_of_no_input,
    warn_of_stray_truth,
)
from .replays import ReplayReader
from .truth import TruthReader, has_values, overlaid

PLANT_SOURCE = ("plant", "source")


class Recordings:
    """Reads every replay when it is made. `arrays` holds what each source replays, by the source's key."""

    def __init__(
        self,
        matrices: Matrices,
        file: schema.ScenarioFile,
        model: Model,
        sections: dict[Key, tuple[SourceSection, Wanted]],
        sensors: dict[str, Sensor],
        screens: dict[str, Screen],
    ) -> None:
        self._matrices = matrices
        self._document = document = matrices.document
        self._file = file
        self._model = model
        self._replays = [ReplayReader(matrices, key, *section) for key, section in sections.items()]
        align(document, self._replays)
        self.arrays: dict[Key, dict[str, Array]] = {}
        self._truth_reports: list[Report] = []
        self._every = {name: agent.every for name, agent in file.agents.items() if agent}
        for replay in self._replays:
            sampled = replay.sample()
            arrays = {"readings": sampled.readings}
            if sampled.truth is not None:
                arrays["truth"] = sampled.truth
            if sampled.inputs is not None:
                arrays["inputs"] = held_inputs(sampled.inputs, model.u0)
            self.arrays[replay.key] = arrays
            for name, values in replay.columns_of(sampled.readings).items():
                outputs = values[:, : len(replay.wanted.outputs_of(name))]
                if name in screens:
                    screens[name].apply_to_recording(outputs)
                if name not in screens or self._every[name]:
                    check_planned_steps(document, name, outputs, self._every[name])
                warn_of_doubtful_readings(document, name, sensors[name], values)
            warn_of_stray_truth(document, replay)

    def reports(self, steps: int | None) -> list[Report]:
        """How each recording was read, and then the truth."""
        reports = [
            replay_report(replay, self.arrays[replay.key]["readings"], self._every, steps)
            for replay in self._replays
        ]
        return reports + self._truth_reports

    def warn_of_no_input(self) -> None:
        warn_of_no_input(self._document, self._replays)

    def warn_of_early_end(self, steps: int) -> None:
        """The plant's recording sets the length of the run, and may cut an agent's own one short."""
        for key, arrays in self.arrays.items():
            if len(arrays["readings"]) <= steps:
                continue
            filled = np.flatnonzero(np.isfinite(arrays["readings"]).any(axis=1))
            if np.sum(filled >= steps) > len(filled) / 10:
                self._document.warn(
                    key,
                    f"it goes on to step {filled[-1]:,}, but the run ends with plant.source after "
                    f"{steps:,} steps. Set run.steps to say so, or give every agent its own source.",
                )

    def truth(self, steps: int | None, from_agents: bool) -> Array | None:
        """From plant.truth, then the plant's recording, and then the agents' own, if they may give it."""
        truths = [
            arrays["truth"]
            for key, arrays in self.arrays.items()
            if has_values(arrays.get("truth")) and (from_agents or key == PLANT_SOURCE)
        ]
        if reader := self._truth_reader():
            truths.insert(0, reader.sample(self._replays, steps))
            self._truth_reports.append(
                truth_report(reader, truths[0], self._model.states, self._model.period)
            )
        if not truths:
            return None
        return overlaid(truths, steps or max(map(len, truths)))

    def describe_unused(self) -> str:
        recordings = [replay.recording for replay in self._replays if replay.recording]
        return "".join(f" {each.table.name}: {each.header.describe_unused()}" for each in recordings[:1])

    def _truth_reader(self) -> TruthReader | None:
        holders: dict[Key, schema.PlantSection | SourceSection] = {}
        if self._file.plant.truth is not None:
            holders["plant", "truth"] = self._file.plant
        holders |= {key: replay.section for replay in self._replays if (key := replay.truth_key)}
        if not holders:
            return None
        key, *others = holders
        if others:
            raise self._document.refusal(others[0], "the truth is given twice. Give it once, as plant.truth.")
        return TruthReader(self._matrices, key, holders[key], self._model)
