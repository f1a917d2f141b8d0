"""The `Scenario`: every section read, checked against the others, and cut into each process's share."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ..agent.spec import AgentSpec, Card
from ..capacity import MAX_AGENTS
from ..examples import find_scenario
from ..graph import hearing
from ..maths.linalg import block_diagonal
from ..maths.threads import one_thread
from ..model import Array
from ..observers import DEFAULT
from ..plant import PlantSpec
from ..sources import SOURCES
from ..sources.base import SourceSpec
from . import schema
from .adapters import network_keys, plant_keys
from .document import Document
from .feeds import read_input, read_source
from .hosts import read_hosts
from .matrices import Matrices
from .network import known_agent, read_faults, read_network
from .options import read_options
from .plant import Outputs, PlantReader
from .saving import bare, resolved
from .validation import check_names, validate


class Scenario:
    """A plant, its agents and their network, checked and ready to run.

    The arguments are the sections of a scenario file, with NumPy arrays wherever it takes a matrix.
    `plant` may also be a python-control or SciPy `StateSpace`, and further keywords, such as `Q` and
    `period`, are keys of the plant. `network` may also be a NetworkX graph, a list of links, or the
    name of a topology. Raises `Refused` for any mistake.
    """

    def __init__(
        self,
        plant: Any,
        agents: Mapping[Any, Mapping[str, Any] | None],
        network: Any = None,
        *,
        observer: Mapping[str, Any] | None = None,
        run: Mapping[str, Any] | None = None,
        faults: Sequence[Mapping[str, Any]] | None = None,
        hosts: Mapping[str, Any] | None = None,
        collector: Mapping[str, Any] | None = None,
        requirements: Mapping[str, Any] | None = None,
        **more_plant_keys: Any,
    ) -> None:
        sections = {
            "plant": plant_keys(plant, more_plant_keys),
            "agents": agents,
            "network": network_keys(network),
        }
        sections |= {"observer": observer, "run": run, "faults": faults, "hosts": hosts}
        self._read(Document(sections | {"collector": collector, "requirements": requirements}))

    def __repr__(self) -> str:
        return (
            f"<Scenario {self.name}: {self.model.n} states, {len(self.agents)} agents, {self.options.method}>"
        )

    @one_thread()
    def _read(self, document: Document) -> None:
        self.document, self.warnings = document, document.warnings
        self.name = Path(document.name).stem or "scenario"
        self._file = file = validate(document)
        self._matrices = matrices = Matrices(document)
        sections = {name: agent or schema.Agent() for name, agent in file.agents.items()}
        if len(sections) > MAX_AGENTS:
            raise document.refusal(
                ("agents",), f"there are {len(sections):,}, and hopsight takes {MAX_AGENTS:,}."
            )
        check_names(document, "agents", list(sections))
        plant = PlantReader(file.plant, matrices)
        self.model, self.actual, self.continuous_A = plant.model, plant.actual, plant.continuous_A
        self.outputs = plant.sensors(sections)
        self.links, self.schedule = read_network(document, file.network, list(sections))
        self.graph = hearing(sections, self.links)
        self.graphs = [hearing(sections, phase.links) for phase in self.schedule] or [self.graph]
        self.script = read_faults(document, file.faults, sections, self.links)
        self.hosts, self.placement = read_hosts(document, file, sections)
        self.external = [name for name, agent in sections.items() if agent.external]
        self.encryption, self.run, self.requirements = file.network.encryption, file.run, file.requirements
        self._all_options = read_options(matrices, file.observer, self.model.n, sections, self.schedule)
        self._cards = {name: self._card(name, agent) for name, agent in sections.items()}
        self._choose(file.observer.method)
        self._read_sources(file, sections)

    def with_method(self, method: str) -> Scenario:
        """The same scenario under another method."""
        other = copy.copy(self)
        other._file = self._file.model_copy(
            update={"observer": self._file.observer.model_copy(update={"method": method})}
        )
        other._choose(method)
        return other

    def resolved(self) -> tuple[str, dict[str, Array]]:
        return resolved(self._file, self._matrices.read)

    def _choose(self, method: str) -> None:
        hops = self._all_options.max_hops if method == DEFAULT else None
        self.options = replace(self._all_options, method=method, max_hops=hops)
        self.agents = {
            name: AgentSpec(
                card,
                self.model,
                self.options,
                self.outputs[name].D,
                self.outputs[name].y0,
                bool(self.schedule),
            )
            for name, card in self._cards.items()
        }

    def _card(self, name: str, agent: schema.Agent) -> Card:
        key, C, document = ("agents", name), self.outputs[name].C, self.document
        R = np.zeros((0, 0))
        if len(C) and agent.R is None:
            raise document.refusal(
                (*key, "R"), "an agent with a sensor needs it. Give the covariance of one reading."
            )
        if len(C):
            R = self._matrices.covariance((*key, "R"), agent.R, len(C), "output of this agent", definite=True)
        elif agent.source is not None:
            raise document.refusal((*key, "source"), "this agent measures nothing. Give it measures or C.")
        elif agent.R is not None:
            document.warn(
                (*key, "R"), "this agent has neither measures nor C, so it only estimates and relays."
            )
        ignore = tuple(known_agent(document, (*key, "ignore"), other, self.graph) for other in agent.ignore)
        tells = tuple(sorted(receiver for receiver, senders in self.graph.items() if name in senders))
        return Card(name, C, R, self.graph[name], tells, ignore)

    def _read_sources(self, file: schema.File, sections: dict[str, schema.Agent]) -> None:
        document, model = self.document, self.model

        def source(key: tuple[str, ...], section: schema.Source, names: list[str]) -> SourceSpec:
            sensors = {name: self.outputs[name] for name in names}
            spec = read_source(
                self._matrices, key, section, model, sensors, [n for n in sections if n not in sensors]
            )
            for name in spec.options.keys() & {"file", "object"}:
                setattr(section, name, spec.options[name])
            return replace(spec, options=bare(spec.options))

        self.own_sources = {
            name: source(("agents", name, "source"), agent.source, [name])
            for name, agent in sections.items()
            if agent.source is not None and agent.source.type != "simulated"
        }
        fed = [name for name in sections if name not in self.own_sources and len(self.outputs[name].C)]
        main = source(("plant", "source"), file.plant.source, fed)
        self.initial_state = self._matrices.vector(("plant", "x0"), file.plant.x0, model.n, "state")
        self.initial_spread = self._matrices.covariance(("plant", "P0"), file.plant.P0, model.n, "state")
        self.simulated = main.type == "simulated" and not self.own_sources
        if main.type == "simulated":
            main = self._simulated_source(file.plant, {name: self.outputs[name] for name in fed})
        elif file.plant.actual is not None:
            document.warn(
                ("plant", "actual"), f"it has no effect, as the readings come from a {main.type} source."
            )
        inputs = read_input(
            self._matrices, file.plant.input or schema.Input(), model, sections, self.options.x0
        )
        if "inputs" in main.arrays and file.plant.input is not None:
            document.warn(
                ("plant", "input"), "it has no effect, as the recording has the input that was applied."
            )
        elif main.type == "replay" and inputs.feedback is not None:
            problem = (
                "feedback cannot act on a recording, so the agents are told an input that was not applied."
            )
            document.warn(("plant", "input"), f"{problem} Record it in the columns input_1, input_2….")
        self.live = any(SOURCES[spec.type].live for spec in (main, *self.own_sources.values()))
        self.run.clock = self.run.clock or ("realtime" if self.live else "lockstep")
        self.realtime = self.run.clock == "realtime"
        self.steps = self.run.steps = self._length(main, inputs.series)
        sizes = {name: len(self.outputs[name].C) * (name in fed) for name in sections}
        sensor_off = {name: spans for name, spans in self.script.sensor_off.items() if name in fed}
        self.plant = PlantSpec(model.n, model.period, sizes, main, inputs, sensor_off, self.steps)
        self._require_truth(main)

    def _require_truth(self, main: SourceSpec) -> None:
        if self.simulated or "truth" in main.arrays or main.type == "python" or "states" in main.options:
            return
        for name in ("max_mse", "max_over_limit"):
            if getattr(self.requirements, name) is not None:
                problem = "these readings come with no truth, so no error can be measured. Take it out."
                raise self.document.refusal(("requirements", name), problem)

    def _simulated_source(self, section: schema.Plant, fed: dict[str, Outputs]) -> SourceSpec:
        actual = self.actual
        arrays = {"A": actual.A, "B": actual.B, "Q": actual.Q, "u0": actual.u0}
        arrays |= {"x0": self.initial_state, "P0": self.initial_spread}
        arrays["C"] = np.vstack([np.zeros((0, actual.n)), *(sensor.C for sensor in fed.values())])
        arrays["D"] = np.vstack([np.zeros((0, actual.m)), *(sensor.D for sensor in fed.values())])
        arrays["y0"] = np.concatenate([[], *(sensor.y0 for sensor in fed.values())])
        arrays["R"] = block_diagonal([self._cards[name].R for name in fed])
        sizes = {name: len(sensor.C) for name, sensor in fed.items()}
        # Beside a real sensor, the simulated state is not the truth.
        options = {"noise": section.noise, "seed": self.run.seed, "sizes": sizes, "truth": self.simulated}
        return SourceSpec("simulated", options, arrays)

    def _length(self, main: SourceSpec, series: Array | None) -> int | None:
        steps = self.run.steps
        recordings = [main] if main.type != "simulated" else list(self.own_sources.values())
        if recordings and all(spec.type == "replay" for spec in recordings):
            recorded = max(len(spec.arrays["readings"]) for spec in recordings)
            if steps is not None and steps > recorded:
                self.document.warn(
                    ("run", "steps"), f"the recording has only {recorded:,} steps, so the run ends there."
                )
            steps = min(steps or recorded, recorded)
        if series is not None and steps is not None and len(series) < steps:
            raise self.document.refusal(
                ("plant", "input", "file"),
                f"it has {len(series):,} rows, and the run has {steps:,} steps. Add rows or set run.steps.",
            )
        return steps or (None if series is None else len(series))


def load(scenario: str | PathLike[str], overrides: Mapping[str, Any] | Sequence[str] = ()) -> Scenario:
    """Reads a scenario file, or a shipped example by its name.

    `overrides` maps dotted keys to values, as in `{"run.steps": 100}`, or lists them as `--set` takes them.
    """
    document = Document.read(find_scenario(scenario))
    for entry in [overrides] if isinstance(overrides, str) else overrides:
        if isinstance(overrides, Mapping):
            document.override(entry, overrides[entry])
        else:
            document.assign(entry)
    loaded = Scenario.__new__(Scenario)
    loaded._read(document)
    return loaded
