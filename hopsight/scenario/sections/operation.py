"""The keys of a cluster that is left running: `run.unattended`, `collector.keep` and an agent's `output`."""

from __future__ import annotations

import re

from ...errors import listing
from ...network.faults import FaultSchedule
from ...plant.stepper import PlantSpec
from ...sources import SOURCES, source_class
from ...sources.base import SourceSpec
from .. import schema
from ..document import Document, Key

_HOST_AND_PORT = re.compile(r"(\[[0-9A-Fa-f:.]+(?:%\w+)?\]|\w[\w.-]*):([0-9]{1,5})", re.ASCII)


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
        _require_host_and_port(document, ("collector", "watch"), file.collector.watch)
    for name, agent in file.agents.items():
        if agent and agent.output:
            _check_address(document, name, agent.output.to)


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


def _require_host_and_port(document: Document, key: Key, address: str) -> str:
    """Returns the host."""
    match = _HOST_AND_PORT.fullmatch(address)
    if match is None or not 1 <= int(match[2]) <= 65535:
        problem = f"'{address}' is not HOST:PORT. Write it as 127.0.0.1:9000, with a port from 1 to 65535."
        raise document.refusal(key, problem)
    return match[1]


def _check_address(document: Document, name: str, address: str) -> None:
    key = ("agents", name, "output", "to")
    if _require_host_and_port(document, key, address) in ("0.0.0.0", "[::]"):
        raise document.refusal(key, "that address only listens. Give the listener's own, such as 127.0.0.1.")
