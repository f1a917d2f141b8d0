"""What a scenario says, once it has been read and checked."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..models.model import Model
from ..network.faults import FaultSchedule
from ..network.graph import Link, Phase
from ..network.view import AgentSpec, Options
from ..outputs.base import OutputSpec
from ..plant.stepper import PlantSpec
from ..sources import source_class
from ..sources.base import SourceSpec
from ..user_code.functions import FunctionCode
from ..util.arrays import Array
from . import schema
from .document import Document, Key
from .sections.hosts import Host
from .sections.outputs import NamedOutputs


@dataclass(eq=False, repr=False)
class Contents:
    """Every section of a scenario, cut into each process's share."""

    name: str
    document: Document  # knows where each key was written
    file: schema.ScenarioFile  # the sections as they were written, with their defaults
    matrices: dict[Key, Array]  # each matrix that was read, by its key

    model: Model
    actual: Model  # the simulated plant, which is `model` unless plant.actual differs
    input_names: tuple[str, ...]
    functions: dict[Key, FunctionCode]  # each f and h, by its key
    continuous_A: Array | None
    initial_state: Array
    initial_covariance: Array
    outputs: dict[str, NamedOutputs]

    plant: PlantSpec
    own_sources: dict[str, SourceSpec]  # of the sensors that are attached to their nodes
    estimate_outputs: dict[str, OutputSpec]
    simulated: bool  # whether all readings come from the model
    recordings: list[dict[str, Any]]  # how each recording and truth was read, as plain data

    links: list[Link]
    schedule: tuple[Phase, ...]
    graph: dict[str, tuple[str, ...]]  # every link that is ever up
    graphs: list[dict[str, tuple[str, ...]]]  # one for each phase of the schedule
    fault_schedule: FaultSchedule

    asked_options: Options  # all that the observer section asks for
    options: Options  # the chosen method's share of it
    agents: dict[str, AgentSpec]

    hosts: dict[str, Host]
    placement: dict[str, str]  # the host of each process

    @property
    def warnings(self) -> list[str]:
        """What was doubtful in it."""
        return self.document.warnings

    @property
    def run(self) -> schema.RunSection:
        return self.file.run

    @property
    def requirements(self) -> schema.RequirementsSection:
        return self.file.requirements

    @property
    def steps(self) -> int | None:
        return self.plant.steps

    @property
    def realtime(self) -> bool:
        return self.run.clock == "realtime"

    @property
    def live(self) -> bool:
        """Whether a rig sets the pace."""
        return any(source_class(spec.type).live for spec in (self.plant.source, *self.own_sources.values()))

    @property
    def encryption(self) -> bool:
        return self.file.network.encryption

    @property
    def hops_per_step(self) -> int | None:
        """What the network allows, whatever the method makes of it. None stands for all."""
        return self.asked_options.hops_per_step

    @property
    def external(self) -> list[str]:
        """The agents that somebody else starts."""
        return [name for name, agent in self.file.agents.items() if agent and agent.external]

    def output_of(self, name: str) -> OutputSpec | None:
        """Where this agent's node sends its estimates."""
        return self.estimate_outputs.get(name)
