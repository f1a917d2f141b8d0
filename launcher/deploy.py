"""`deploy`: a folder per host, with all that its processes need to run with no launcher."""

from __future__ import annotations

import shutil
import sys
import time
from collections import defaultdict
from pathlib import Path

from hopsight.analysis.verification import verify
from hopsight.deployment.config_files import write_config
from hopsight.errors import Refused, listing
from hopsight.records.folder import at_home, require_unused
from hopsight.records.writing.progress import ProgressListener
from hopsight.scenario import Scenario
from hopsight.scenario.sections.hosts import Host
from hopsight.util.reserved_names import COLLECTOR, LOCAL

from .planning.addresses import DEFAULT_PORTS, Addresses, is_loopback, port_space
from .planning.plan import make_plan, timing_for
from .systemd_units import Config, arguments, safe_name, unit_name, unit_text

_INSTRUCTIONS = """\
These files are for host {host}. They need Python 3.11 or later with hopsight installed, as {python}.
The .key files are secrets: keep them readable by their owner alone.

To try them, run each of these commands in this folder, in any order.

{commands}

To install them as services of your user, run this in this folder:

  mkdir -p ~/hopsight/{project} ~/.config/systemd/user
  cp -p {patterns} ~/hopsight/{project}/
  cp *.service ~/.config/systemd/user/
  loginctl enable-linger
  systemctl --user daemon-reload
  systemctl --user enable --now {units}

`journalctl --user -u UNIT` shows a log. A collector's service writes under ~/hopsight/{project}/runs.

Open these TCP ports to the hosts named:

{ports}
"""


def deploy(scenario: Scenario, out: Path, progress_listener: ProgressListener) -> dict[str, list[str]]:
    """Writes a folder inside `out` for each host, and returns the processes of each."""
    out = at_home(out)
    require_unused(out)
    since = time.monotonic()
    verified = verify(scenario, progress=progress_listener.tell)
    timing = timing_for(scenario, time.monotonic() - since, unattended=bool(scenario.run.unattended))
    addresses = Addresses(scenario, scenario.placement)
    warnings = [*verified.check.warnings, *addresses.warnings(), *_check_addresses(scenario, addresses)]
    for warning in (*warnings, *_advice_on_running_for_ever(scenario)):
        progress_listener.warn(warning)
    plan = make_plan(verified, addresses, _ports(scenario, addresses), timing, by_hand=list(addresses.peers))
    configs: dict[str, Config] = {**plan.processes, COLLECTOR: plan.collector}
    hosts = {host: names for host in scenario.hosts if (names := addresses.on(host))}
    try:
        for host, names in hosts.items():
            _write_host(out / host, scenario, scenario.hosts[host], [configs[name] for name in names])
    except OSError as error:
        for host in hosts:
            shutil.rmtree(out / host, ignore_errors=True)
        raise Refused(
            f"Cannot write {error.filename or out}: {error.strerror}. Give --out another folder."
        ) from None
    return hosts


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


def _ports(scenario: Scenario, addresses: Addresses) -> dict[str, int]:
    addresses.require_enough_ports()
    ports: dict[str, int] = {}
    used: defaultdict[str, set[int]] = defaultdict(set)
    for host in scenario.hosts.values():
        first, last = host.ports or DEFAULT_PORTS
        taken = used[port_space(host)]
        names = addresses.on(host.name)
        free = [port for port in range(first, last + 1) if port not in taken][: len(names)]
        if len(free) < len(names):
            problem = (
                f"the range is too small: other hosts at this address leave {len(free)} of its ports for "
                f"{listing(names)}. Widen it."
            )
            raise scenario.document.refusal(("hosts", host.name, "ports"), problem)
        taken.update(free)
        ports.update(zip(names, free, strict=True))
    return ports


def _write_host(folder: Path, scenario: Scenario, host: Host, configs: list[Config]) -> None:
    folder.mkdir(parents=True)
    project = safe_name(scenario.name)
    python = host.python or (sys.executable if host.name == LOCAL else "python3")
    commands = []
    for config in configs:
        file = write_config(folder, config).name
        unit = folder / unit_name(project, config)
        unit.write_text(unit_text(project, python, config, file), encoding="utf-8")
        commands.append(f"  hopsight {arguments(config, file)}")
    text = _INSTRUCTIONS.format(
        host=host.name,
        python=python,
        project=project,
        patterns="*.yaml *.key" if scenario.encryption else "*.yaml",
        commands="\n".join(commands),
        units=" ".join(unit_name(project, config) for config in configs),
        ports="\n".join(_port_line(scenario, host, config) for config in configs),
    )
    (folder / "README.txt").write_text(text, encoding="utf-8")


def _port_line(scenario: Scenario, host: Host, config: Config) -> str:
    callers = sorted({scenario.placement[peer] for peer in config.wire.peers} - {host.name})
    who = listing(callers, 50) or "none, as its peers are all here"
    return f"  {config.wire.listen}  {config.wire.name}: {who}"
