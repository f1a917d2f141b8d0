"""Nodes that somebody else starts: their ports, their files, and the command to run."""

from __future__ import annotations

import shlex
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from hopsight.deployment.config_files import write_config
from hopsight.errors import Refused
from hopsight.scenario import Scenario

from .addresses import DEFAULT_PORTS, Addresses, is_loopback
from .plan import ClusterPlan
from .ports import bind, bind_all


class ExternalFiles(NamedTuple):
    """The folder with the external nodes' configs, and what to tell the user about each."""

    folder: str | None
    instructions: list[str]


def external_ports(
    scenario: Scenario, addresses: Addresses, taken: dict[str, int], stack: ExitStack
) -> dict[str, int]:
    """On this machine a free port is found and held. Elsewhere it is the last of the host's range."""
    ports = dict(taken)
    for name in scenario.external:
        host = scenario.hosts[addresses.placement[name]]
        address = addresses.listen(name)
        try:
            if host.via and not is_loopback(address):
                raise Refused("it is another machine")
            with bind_all({name: address}, _unheld(host.ports, ports, scenario.external))[name] as listener:
                ports[name] = listener.getsockname()[1]
            stack.enter_context(bind(address, ports[name], listen=False))
        except Refused as reason:
            first, last = host.ports or DEFAULT_PORTS
            used = {ports.get(process) for process in addresses.on(host.name)}
            free = next((port for port in range(last, first - 1, -1) if port not in used), None)
            if free is None or is_loopback(address):
                raise scenario.document.refusal(
                    ("hosts", host.name, "ports"), f"no port is left for {name}: {reason}"
                ) from None
            ports[name] = free
    return ports


def write_external(scenario: Scenario, plan: ClusterPlan, stack: ExitStack) -> ExternalFiles:
    """The files hold secrets, so they end with the run."""
    if not scenario.external:
        return ExternalFiles(None, [])
    folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="hopsight-", ignore_cleanup_errors=True))
    instructions = []
    for name in scenario.external:
        config = plan.processes[name]
        host = scenario.placement[name]
        path = write_config(Path(folder), config)
        files = f"{path.name} and {name}.key" if config.wire.key else path.name
        copying = "" if is_loopback(config.wire.listen) else f" on host {host}, with {files} copied there"
        instructions.append(
            f"{name} is external. Start it{copying}:\n  hopsight node {shlex.quote(str(path))}"
        )
    return ExternalFiles(folder, instructions)


def _unheld(
    ports: tuple[int, int] | None, given: dict[str, int], external: list[str]
) -> tuple[int, int] | None:
    """A port that is only held can be bound twice, so the range begins after the last such."""
    if ports is None:
        return None
    first, last = ports
    held = [port for name, port in given.items() if name in external and first <= port <= last]
    return max(held, default=first - 1) + 1, last
