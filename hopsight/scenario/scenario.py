"""The public `Scenario`, and `load`."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from ..errors import listing
from ..observers.user.loading import DefinedHere
from ..records.layout import CODE
from ..util.arrays import Array
from ..util.html_table import html_table
from .adapters import network_keys, plant_keys
from .contents import Contents
from .document import Document
from .examples import find_scenario
from .method_choice import MethodChoice, choose_method, written_out
from .reader import read_scenario
from .saving import resolved
from .sections.functions import kept_files
from .sections.observer import options_for, with_choice


class Scenario(Contents):
    """A plant, its agents and their network, checked and ready to run.

    The arguments are the sections of a scenario file, with NumPy arrays wherever it takes a matrix. With
    n states, m inputs, and p outputs at an agent, the model is::

        x(k+1) = A x(k) + B u(k) + w(k)        cov w = Q
        y(k)   = C x(k) + v(k)                 cov v = R

    Parameters
    ----------
    plant : dict, a StateSpace of python-control or SciPy, or a NonlinearIOSystem
        The plant's keys, such as `A` (n, n), `B` (n, m) and `Q` (n, n), or a function `f(x, u, p)`.
    agents : dict
        For each agent's name its keys, such as `C` (p, n), `measures` or `h(x, u, p)`, and `R` (p, p).
    network : dict, list of links, NetworkX graph or name of a topology, optional
        Who hears whom.
    observer, run, hosts, collector, requirements : dict, optional
        Those sections.
    faults : list of dict, optional
        The scripted faults.
    **more_plant_keys
        Further keys of the plant, such as `Q` and `period` beside a StateSpace.

    Attributes
    ----------
    warnings : list of str
        What was doubtful in it.

    Raises
    ------
    Refused
        For any mistake.

    Examples
    --------
    >>> hopsight.Scenario(
    ...     {"A": [[1, 0.1], [0, 1]], "Q": 0.01 * np.eye(2)},
    ...     {"gps": {"C": [[1, 0]], "R": 4}, "wheel": {"C": [[0, 1]], "R": 0.1}},
    ...     ["gps <-> wheel"],
    ... )
    <Scenario scenario: 2 states, 2 agents, relay-kalman>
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
        self._read(Document(sections).copy())

    def __repr__(self) -> str:
        return (
            f"<Scenario {self.name}: {self.model.n} states, {len(self.agents)} agents, {self.options.method}>"
        )

    def _repr_html_(self) -> str:
        rows = []
        for name, spec in self.agents.items():
            outputs = listing(self.outputs[name].names) or None
            noise = listing(f"{variance:.4g}" for variance in spec.info.R.diagonal()) or None
            rows.append([name, outputs, noise, listing(spec.info.hears) or None])
        length = "no end" if self.steps is None else f"{self.steps:,} steps"
        notes = [f"States: {listing(self.model.states)}."]
        if faults := self.fault_schedule.marks():
            notes.append(f"Faults: {listing(label for label, _, _ in faults)}.")
        return html_table(
            ["agent", "measures", "noise variance", "hears"],
            rows,
            caption=f"{self.name}: {self.options.method}, {self.options.estimate} estimates, {length}",
            notes=[*notes, *self.warnings],
            words=(0, 1, 3),
        )

    def with_method(self, method: str | type | MethodChoice) -> Scenario:
        """The same scenario under another method."""
        choice = method if isinstance(method, MethodChoice) else self.choose(method)
        other = copy.copy(self)
        observer = self.file.observer.model_copy(update={"method": choice.reference or choice.name})
        other.file = self.file.model_copy(update={"observer": observer})
        other.asked_options = with_choice(self.asked_options, choice)
        other.options = options_for(choice.name, other.asked_options)
        other.agents = {name: replace(spec, options=other.options) for name, spec in self.agents.items()}
        return other

    def choose(self, method: str | type) -> MethodChoice:
        """What `method` stands for here. A file is looked for beside the scenario, and then where we are."""
        options = self.asked_options
        if method == options.method:
            return MethodChoice(options.method, options.code, options.own["reference"])
        return choose_method(method, [self.document.folder, Path.cwd()])

    def for_other_processes(self) -> Scenario:
        """With the functions and the method of this process written out as code, so that they can be sent."""
        for key, code in self.functions.items():
            code.write_out()
            if code.unwritable:
                raise self.document.refusal(
                    key,
                    f"{code.name} cannot be sent to the nodes: {code.unwritable.partition('. Make')[0]}. "
                    "Put the function in a file, and give it as 'FILE.py:NAME'.",
                )
        if not isinstance(self.options.code, DefinedHere):
            return self
        sendable = self.with_method(written_out(self.options.method, self.options.code))
        sendable.file = self.file
        return sendable

    def resolved(self) -> tuple[str, dict[str, Array]]:
        """As YAML with every default filled in, and the large matrices that the text refers to."""
        return resolved(self.file, self.matrices, kept_files(self.functions, f"{CODE}/")[0])

    def _read(self, document: Document) -> None:
        super().__init__(**vars(read_scenario(document)))


def load(
    scenario: Scenario | str | PathLike[str], overrides: Mapping[str, Any] | Sequence[str] = ()
) -> Scenario:
    """Reads a scenario, with some of its keys changed.

    Parameters
    ----------
    scenario : str, path or Scenario
        A YAML file, the name of an example, or a scenario to start from, which is left as it is.
    overrides : dict or list of str, optional
        Dotted keys with their new values, as `{"run.steps": 100}` or `["run.steps=100"]`. None takes a key
        out.

    Returns
    -------
    Scenario

    Raises
    ------
    Refused
        For any mistake, with the file and the line.

    Examples
    --------
    >>> short = hopsight.load("line3", {"run.steps": 100})
    >>> lossy = hopsight.load(short, {"faults": [{"links": "all", "loss": 0.3}]})
    >>> lossy.steps
    100
    """
    if isinstance(scenario, Scenario):
        document = scenario.document.copy()
    else:
        document = Document.read(find_scenario(scenario))
    for entry in [overrides] if isinstance(overrides, str) else overrides:
        if isinstance(overrides, Mapping):
            document.override(entry, overrides[entry])
        else:
            document.assign(entry)
    loaded = Scenario.__new__(Scenario)
    # A copy, so that neither a later override nor the caller changes what the other holds.
    loaded._read(document.copy())
    return loaded
