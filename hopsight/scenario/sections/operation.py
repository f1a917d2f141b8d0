"""The keys of a cluster that is left running: `run.unattended`, `collector.keep` and an agent's `output`."""

from __future__ import annotations

from dataclasses import replace

from ...errors import listing
from ...network.faults import FaultSchedule
from ...outputs import output_class
from ...outputs.base import OutputSpec
from ...plant.stepper import PlantSpec
from ...sources import SOURCES, source_class
from ...sources.base import SourceSpec
from ...util.scenario_keys import host_in
from .. import schema
from ..document import Document
from .declared_keys import check_keys, checking, read_keys


def check_operation(
    document: Document,
    file: schema.ScenarioFile,
    plant: PlantSpec,
    own: dict[str, SourceSpec],
    faults: FaultSchedule,
) -> None:
    if file.run.unattended and (reason := _why_not_unattended(file, plant, own, faults)):
        raise document.refusal(("run", "unattended"), reason)
    if file.collector.keep and not (file.collector.rotate_steps or file.run.unattended):
        problem = "with one run folder there is none to delete. Give collector.rotate_steps too."
        raise document.refusal(("collector", "keep"), problem)
    if isinstance(file.collector.watch, str):
        with checking(document, ("collector",), {}):
            host_in("watch", file.collector.watch)


def _why_not_unattended(
    file: schema.ScenarioFile, plant: PlantSpec, own: dict[str, SourceSpec], faults: FaultSchedule
) -> str | None:
    sources = {f"agents.{name}.source": source for name, source in own.items()}
    if plant.source.type != "simulated" or any(plant.sizes.values()) or not own:
        sources = {"plant.source": plant.source} | sources
    for key, source in sources.items():
        if loss := source_class(source.type).lost_on_restart:
            rigs = listing(kind for kind in SOURCES if not source_class(kind).lost_on_restart)
            return (
                f"{loss} when its process starts again. Give a rig as {key} ({rigs}), or take this key out."
            )
    if file.run.clock != "realtime":
        return (
            "in lockstep every process waits for the others. Set run.clock: realtime, or take this key out."
        )
    if faults.outages:
        return "nobody would act out the scripted crash. Take it out of faults, and stop the node by hand."
    return None


def read_outputs(document: Document, file: schema.ScenarioFile) -> dict[str, OutputSpec]:
    """Of the agents that have one."""
    specs = {}
    for name, agent in file.agents.items():
        if agent is None or (section := agent.output) is None:
            continue
        key = ("agents", name, "output")
        kind = output_class(section.type)
        check_keys(document, key, section, kind.keys, "an output")
        options, attachment = read_keys(document, key, section, kind.keys)
        specs[name] = OutputSpec(section.type, attachment, options)
        with checking(document, key, options) as known:
            kind.validate(replace(specs[name], options=known))
    return specs
