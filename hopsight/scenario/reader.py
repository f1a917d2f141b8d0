"""Reads every section of a scenario, and checks each against the others."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..models.model import Model
from ..models.positions import named_positions
from ..network.graph import Link, hearing, outer_neighbours
from ..network.view import AgentInfo, AgentSpec
from ..util.arrays import Array
from ..util.blas_threads import one_thread
from ..util.capacity import MAX_AGENTS
from . import schema
from .adapters import warn_of_assumptions
from .contents import Contents
from .document import Document
from .matrices import Matrices
from .reading_sources import ReadingsReader
from .secrets import files_looked_up, restore_references, warn_of_plain_secrets
from .sections.first_covariance import within_precision
from .sections.hosts import read_hosts
from .sections.network import known_agent, read_faults, read_network
from .sections.observer import options_for, read_options
from .sections.operation import check_operation, read_outputs
from .sections.outputs import NamedOutputs
from .sections.plant import PlantReader
from .sections.requirements import check_requirements
from .sections.sensors import SensorReader
from .validation import check_names, validate


@one_thread()
def read_scenario(document: Document) -> Contents:
    with files_looked_up(document) as references:
        contents = _read_sections(document)
    restore_references(contents.file, references)
    warn_of_plain_secrets(document)
    return contents


def _read_sections(document: Document) -> Contents:
    file = validate(document)
    warn_of_assumptions(document)
    matrices = Matrices(document)
    sections = _agent_sections(document, file)
    plant = PlantReader(file, sections, matrices)
    outputs = SensorReader(matrices, file.plant, plant).read(sections)
    model = _with_functions(document, plant, outputs)
    links, schedule = read_network(document, file.network, list(sections))
    graph = hearing(sections, links)
    fault_schedule = read_faults(document, file.faults, sections, links)
    hosts, placement = read_hosts(document, file, sections)
    hops = file.network.hops_per_step or 1
    asked = read_options(
        matrices, file.observer, model.n, sections, schedule, None if hops == "all" else hops
    )
    infos = _agent_infos(matrices, sections, outputs, links)
    asked = within_precision(
        asked, model, [infos[name].sensor for name in sorted(infos) if len(infos[name].C)]
    )
    options = options_for(asked.method, asked)
    plane = _plane(outputs, model)
    outer = outer_neighbours(graph) if asked.hops_per_step is None else {}
    readings = ReadingsReader(matrices, file, sections, plant, outputs, infos)
    plant_spec = readings.plant_spec(fault_schedule, options.x0, options.window)
    check_requirements(document, file.requirements, model.states, plant_spec.input)
    check_operation(document, file, plant_spec, readings.own_sources, fault_schedule)
    return Contents(
        name=Path(document.name).stem or "scenario",
        document=document,
        file=file,
        matrices=matrices.read,
        model=model,
        actual=model if plant.actual is plant.model else plant.actual,
        input_names=plant.input_names,
        functions=plant.functions.by_key,
        continuous_A=plant.continuous_A,
        initial_state=readings.initial_state,
        initial_covariance=readings.initial_covariance,
        outputs=outputs,
        plant=plant_spec,
        own_sources=readings.own_sources,
        estimate_outputs=read_outputs(document, file),
        simulated=readings.simulated,
        recordings=readings.recordings.reports(plant_spec.steps),
        links=links,
        schedule=schedule,
        graph=graph,
        graphs=[hearing(sections, phase.links) for phase in schedule] or [graph],
        fault_schedule=fault_schedule,
        asked_options=asked,
        options=options,
        agents={
            name: AgentSpec(
                info,
                model,
                options,
                outputs[name].D_of_columns,
                outputs[name].y0_of_columns(model.u0),
                bool(schedule),
                plane=plane,
                outer=outer.get(name),
                blind=plant_spec.input.blind if name == plant_spec.input.agent else None,
                screen=readings.screens.get(name)
                if name in readings.own_sources or sections[name].external
                else None,
            )
            for name, info in infos.items()
        },
        hosts=hosts,
        placement=placement,
    )


def _agent_sections(document: Document, file: schema.ScenarioFile) -> dict[str, schema.AgentSection]:
    sections = {name: agent or schema.AgentSection() for name, agent in file.agents.items()}
    if len(sections) > MAX_AGENTS:
        raise document.refusal(
            ("agents",), f"there are {len(sections):,}, and hopsight takes {MAX_AGENTS:,}."
        )
    check_names(document, "agents", list(sections))
    return sections


def _with_functions(document: Document, plant: PlantReader, outputs: dict[str, NamedOutputs]) -> Model:
    """Every agent's filter calls f, and the h of every sensor that it uses."""
    codes = plant.functions.used_by(plant.model, outputs.values())
    if plant.parameters and not plant.functions.by_key:
        document.warn(("plant", "parameters"), "they have no effect, as there is no function f or h.")
    return replace(plant.model, functions=codes) if codes else plant.model


def _agent_infos(
    matrices: Matrices,
    sections: dict[str, schema.AgentSection],
    outputs: dict[str, NamedOutputs],
    links: list[Link],
) -> dict[str, AgentInfo]:
    hears = hearing(sections, links)
    tells = hearing(sections, [(receiver, sender) for sender, receiver in links])
    infos = {}
    for name, agent in sections.items():
        sensor = outputs[name]
        R = _sensor_noise(matrices, name, agent, len(sensor.C))
        key = ("agents", name, "ignore")
        ignore = tuple(known_agent(matrices.document, key, other, sections) for other in agent.ignore)
        infos[name] = AgentInfo(
            name,
            sensor.C,
            R,
            hears[name],
            tells[name],
            ignore,
            agent.every or 1,
            sensor.nonlinear,
            sensor.form,
            tuple(sensor.inputs.values()),
        )
    return infos


def _sensor_noise(matrices: Matrices, name: str, agent: schema.AgentSection, outputs: int) -> Array:
    key = ("agents", name)
    document = matrices.document
    if outputs and agent.R is None:
        raise document.refusal(
            (*key, "R"), "an agent with a sensor needs it. Give the covariance of one reading."
        )
    if outputs:
        return matrices.covariance((*key, "R"), agent.R, outputs, "output of this agent", definite=True)
    for needs_sensor in ("every",) if agent.inputs else ("source", "every"):
        if getattr(agent, needs_sensor) is not None:
            raise document.refusal(
                (*key, needs_sensor), "this agent measures nothing. Give it measures or C."
            )
    if agent.R is not None and agent.inputs:
        document.warn(
            (*key, "R"),
            "measured inputs are taken as exact, so it has no effect. Their noise goes in plant.Q.",
        )
    elif agent.R is not None:
        document.warn((*key, "R"), "this agent has neither measures nor C, so it only estimates and relays.")
    return np.zeros((0, 0))


def _plane(outputs: dict[str, NamedOutputs], model: Model) -> tuple[int, int] | None:
    """The first two coordinates that a sensor locates. With only one, it stands twice."""
    positions = [output.position for one in outputs.values() for output in one.nonlinear if output.position]
    if (
        not positions and model.functions
    ):  # a function does not say what it locates, but names such as x1, y1 do
        positions = list(named_positions(model.states))
    if not positions:
        return None
    position = next((states for states in positions if len(states) > 1), positions[0] * 2)
    return position[0], position[1]
