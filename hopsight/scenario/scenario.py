"""The public `Scenario`, and `load`."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

from ..util.arrays import Array
from ..util.examples import find_scenario
from .adapters import network_keys, plant_keys
from .contents import Contents
from .document import Document
from .options import options_for
from .reader import read_scenario
from .saving import resolved


class Scenario(Contents):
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
            "observer": observer,
            "run": run,
            "faults": faults,
            "hosts": hosts,
            "collector": collector,
            "requirements": requirements,
        }
        self._read(Document(sections))

    def __repr__(self) -> str:
        return (
            f"<Scenario {self.name}: {self.model.n} states, {len(self.agents)} agents, {self.options.method}>"
        )

    def with_method(self, method: str) -> Scenario:
        """The same scenario under another method."""
        other = copy.copy(self)
        observer = self.file.observer.model_copy(update={"method": method})
        other.file = self.file.model_copy(update={"observer": observer})
        other.options = options_for(method, self.asked_options)
        other.agents = {name: replace(spec, options=other.options) for name, spec in self.agents.items()}
        return other

    def resolved(self) -> tuple[str, dict[str, Array]]:
        """As YAML with every default filled in, and the large matrices that the text refers to."""
        return resolved(self.file, self.matrices)

    def _read(self, document: Document) -> None:
        super().__init__(**vars(read_scenario(document)))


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
