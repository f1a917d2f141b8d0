"""What differs between two deployments, and in which order the running processes can follow."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from hopsight.deployment.configs import NodeConfig, PlantConfig
from hopsight.observers import METHODS
from hopsight.observers.lookup import observer_class
from hopsight.util.reserved_names import COLLECTOR, PLANT

from .inheriting import is_same
from .site import DeployedProcess, Site
from .units import WATCH, command_in


@dataclass(frozen=True)
class Changes:
    """First `stop`, then `restart`, then `start`, each in its order. A process that moves is in two of them.

    If there is a reason `why_together`, all of `restart` have to be stopped before any is started again.
    After those `with_next`, the next restart need not wait. `copy` and `remove` are the files of each host.
    """

    stop: list[str]
    restart: list[str]
    start: list[str]
    why_together: str | None
    with_next: set[str]
    copy: dict[str, list[str]]
    remove: dict[str, list[str]]

    @property
    def is_empty(self) -> bool:
        return not (self.copy or self.remove)

    def as_json(self) -> dict[str, Any]:
        return {
            "stop": self.stop,
            "restart": self.restart,
            "start": self.start,
            "together": self.why_together is not None,
            "copy": self.copy,
            "remove": self.remove,
        }


def changes_between(before: Site, after: Site) -> Changes:
    staying = [
        name
        for name, process in after.processes.items()
        if name in before.processes and before.processes[name].host == process.host
    ]
    stop = [name for name in before.processes if name not in staying]
    start = [name for name in after.processes if name not in staying]
    restart = [name for name in staying if _runs_differently(before.processes[name], after.processes[name])]
    touches_run = any(name in before.configs or name in after.configs for name in stop + restart + start)
    why_together = _why_together(before, after) if touches_run else None
    if why_together:
        restart = [name for name in staying if name in after.configs or name in restart]
    copy: dict[str, list[str]] = {}
    for name, process in after.processes.items():
        files = _changed_files(after, before.processes[name], process) if name in staying else None
        for file in after.files_of(process) if files is None else files:
            copy.setdefault(process.host, []).append(file)
    remove: dict[str, list[str]] = {}
    for name, process in before.processes.items():
        kept = after.files_of(after.processes[name]) if name in staying else []
        for file in before.files_of(process):
            if file not in kept:
                remove.setdefault(process.host, []).append(file)
    restart, with_next = _in_safe_order(restart, before, after)
    return Changes(stop, restart, start, why_together, with_next, copy, remove)


def _runs_differently(before: DeployedProcess, after: DeployedProcess) -> bool:
    was_lost = not before.unit
    same_command = was_lost or command_in(before.unit) == command_in(after.unit)
    return not (same_command and is_same(before.config, after.config))


def _changed_files(site: Site, before: DeployedProcess, after: DeployedProcess) -> list[str]:
    files = [] if is_same(before.config, after.config) else [after.config_file]
    if after.config is not None and after.config.wire.secret:
        files.append(after.key_file)
    if before.unit != after.unit:
        files.append(site.installation.unit_name(after.name))
    return files


def _why_together(before: Site, after: Site) -> str | None:
    """Why old and new processes cannot run side by side, if they cannot."""
    old, new = before.collector, after.collector
    if not (old.timing.unattended and new.timing.unattended):
        return "Only a deployment with run.unattended outlives a change, so this begins a new run."
    if bool(old.wire.key) != bool(new.wire.key):
        return "The encryption has changed."
    if _basis(before) != _basis(after):
        return "The states, the inputs, the period or the method have changed."
    options = next(one for one in after.configs.values() if isinstance(one, NodeConfig)).agent.options
    relays = options.method in METHODS and observer_class(options.method).relays
    if not relays and not is_same(_agents(before), _agents(after)):
        return f"The agents of {options.method} design their gains together."
    return None


def _basis(site: Site) -> tuple[object, ...]:
    """What gives the numbers in the messages their meaning."""
    description = site.collector.metadata.description
    return description.states, len(description.u0), description.period, description.method


def _agents(site: Site) -> dict[str, object]:
    return {name: one.agent for name, one in site.configs.items() if isinstance(one, NodeConfig)}


def _in_safe_order(restart: list[str], before: Site, after: Site) -> tuple[list[str], set[str]]:
    """The collector is ready for all that follows. The node that steers goes last, with its neighbours back.

    If that node and the plant server can only talk once both are new, it follows the server at once.
    """
    plant = after.configs[PLANT]
    assert isinstance(plant, PlantConfig)
    steerer = plant.plant.input.agent
    first = [COLLECTOR, PLANT]
    with_next = {COLLECTOR, WATCH}
    if steerer in restart and _link_to_plant(before, steerer) != _link_to_plant(after, steerer):
        first.append(steerer)
        with_next.add(PLANT)
    others = sorted((name for name in restart if name not in first), key=lambda name: name == steerer)
    return [name for name in first if name in restart] + others, with_next


def _link_to_plant(site: Site, name: str) -> tuple[object, ...]:
    node = site.configs[name]
    assert isinstance(node, NodeConfig)
    return node.steers, len(node.agent.info.C), node.wire.peers[PLANT], site.configs[PLANT].wire.peers[name]
