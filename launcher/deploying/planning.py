"""From a scenario to a deployment: a new one, or the one that follows an earlier one."""

from __future__ import annotations

import sys
import time
from collections import defaultdict
from collections.abc import Collection

from hopsight.analysis.verification import verify
from hopsight.errors import listing
from hopsight.records.writing.progress import ProgressListener
from hopsight.scenario import Scenario
from hopsight.scenario.sections.hosts import Host
from hopsight.util.reserved_names import COLLECTOR, LOCAL

from ..planning.addresses import DEFAULT_PORTS, Addresses, is_loopback, port_space
from ..planning.page_address import DEFAULT_LISTEN, listen_warning
from ..planning.plan import make_plan, timing_for
from .inheriting import inherit
from .site import DeployedProcess, Site
from .units import WATCH, Config, Installation, arguments, unit_text, watch_arguments, watch_unit_text


def plan_site(
    scenario: Scenario, listener: ProgressListener, before: Site | None = None, rekey: Collection[str] = ()
) -> Site:
    """What `before` has is kept where it still fits, but for the keys of those in `rekey`."""
    since = time.monotonic()
    verified = verify(scenario, progress=listener.tell)
    timing = timing_for(scenario, time.monotonic() - since, unattended=bool(scenario.run.unattended))
    addresses = Addresses(scenario, scenario.placement)
    warnings = [*verified.check.warnings, *addresses.warnings(), *_check_addresses(scenario, addresses)]
    for warning in (*warnings, *_advice_on_running_for_ever(scenario)):
        listener.warn(warning)
    ports = _ports(scenario, addresses, before)
    plan = make_plan(verified, addresses, ports, timing, by_hand=list(addresses.peers))
    configs: dict[str, Config] = {**plan.processes, COLLECTOR: plan.collector}
    installation = Installation.of(scenario.name)
    if before is not None:
        installation = before.installation
        configs = inherit(configs, before.configs, rekey)
    processes = {}
    for name in addresses.peers:
        host = scenario.hosts[scenario.placement[name]]
        unit = unit_text(installation, python_of(host), configs[name])
        processes[name] = DeployedProcess(name, host.name, configs[name], unit, arguments(configs[name]))
    if scenario.file.collector.watch:
        processes[WATCH] = _watch(scenario, installation, listener)
    return Site(installation, processes)


def python_of(host: Host) -> str:
    return host.python or (sys.executable if host.name == LOCAL else "python3")


def _watch(scenario: Scenario, installation: Installation, listener: ProgressListener) -> DeployedProcess:
    if WATCH in scenario.agents:
        problem = f"its unit would have the name of agent {WATCH}'s. Rename that agent."
        raise scenario.document.refusal(("collector", "watch"), problem)
    given = scenario.file.collector.watch
    listen = given if isinstance(given, str) else DEFAULT_LISTEN
    if warning := listen_warning(listen):
        listener.warn(warning)
    host = scenario.hosts[scenario.placement[COLLECTOR]]
    unit = watch_unit_text(installation, python_of(host), listen)
    return DeployedProcess(WATCH, host.name, None, unit, watch_arguments(listen))


def _advice_on_running_for_ever(scenario: Scenario) -> list[str]:
    if not scenario.realtime or scenario.steps is not None or scenario.run.unattended is not None:
        return []
    return [
        "This run has no end, but it ends for good if the plant server restarts or all nodes are away. "
        "If its readings come from a rig, set `run.unattended: true`, and it heals by itself. "
        "With `false`, this warning is not given."
    ]


def _check_addresses(scenario: Scenario, addresses: Addresses) -> list[str]:
    """Refuses a host with no address that another machine must reach. Returns warnings about the others."""
    unaddressed = set()
    for process, peers in addresses.peers.items():
        here = scenario.hosts[scenario.placement[process]]
        for peer in peers:
            there = scenario.hosts[scenario.placement[peer]]
            if there is here or there.address or not is_loopback(addresses.seen_from(process, peer)):
                continue
            if here.address and not is_loopback(here.address):
                problem = f"host {here.name} has to reach it. Give it an address."
                raise scenario.document.refusal(("hosts", there.name), problem)
            unaddressed.add(there.name)
    unaddressed.discard(LOCAL)
    if not unaddressed:
        return []
    return [f"With no address, {listing(sorted(unaddressed))} can be reached only from the same machine."]


def _ports(scenario: Scenario, addresses: Addresses, before: Site | None) -> dict[str, int]:
    addresses.require_enough_ports()
    earlier = {} if before is None else before.configs
    held = {name: int(config.wire.listen.rpartition(":")[2]) for name, config in earlier.items()}
    ports: dict[str, int] = {}
    used: defaultdict[str, set[int]] = defaultdict(set)
    for name in addresses.peers:
        host = scenario.hosts[scenario.placement[name]]
        first, last = host.ports or DEFAULT_PORTS
        if name in held and first <= held[name] <= last and held[name] not in used[port_space(host)]:
            ports[name] = held[name]
            used[port_space(host)].add(held[name])
    for host in scenario.hosts.values():
        first, last = host.ports or DEFAULT_PORTS
        taken = used[port_space(host)]
        names = [name for name in addresses.on(host.name) if name not in ports]
        free = [port for port in range(first, last + 1) if port not in taken]
        if len(free) < len(names):
            problem = (
                f"the range is too small: other hosts at this address leave {len(free)} of its ports for "
                f"{listing(names)}. Widen it."
            )
            raise scenario.document.refusal(("hosts", host.name, "ports"), problem)
        # The peers of a process that has left go on calling its port until they are restarted.
        left = {port for name, port in held.items() if name not in ports}
        chosen = sorted(free, key=left.__contains__)[: len(names)]
        taken.update(chosen)
        ports.update(zip(names, chosen, strict=True))
    return ports
