"""`deploy`: a folder per host, with all that its processes need to run with no launcher."""

from __future__ import annotations

import re
import shutil
import sys
import time
import zlib
from collections import defaultdict
from pathlib import Path

from hopsight.analysis.verification import verify
from hopsight.deployment.config_files import COMMANDS, write_config
from hopsight.deployment.configs import CollectorConfig, NodeConfig, PlantConfig
from hopsight.errors import Refused, listing
from hopsight.records.folder import require_unused
from hopsight.records.progress import ProgressListener
from hopsight.scenario import Scenario
from hopsight.scenario.hosts import Host
from hopsight.util.reserved_names import COLLECTOR, LOCAL

from .planning.addresses import DEFAULT_PORTS, Addresses, is_loopback
from .planning.plan import Plan

Config = NodeConfig | PlantConfig | CollectorConfig

_UNIT = """\
[Unit]
Description=hopsight {project}: {name}

[Service]
WorkingDirectory=%h/hopsight/{project}
ExecStart=/usr/bin/env {python} -P -m hopsight {command} {file}
SuccessExitStatus=130
{restart}
[Install]
WantedBy=default.target
"""
_RESTART = "Restart=on-failure\nRestartSec=1\nRestartPreventExitStatus=2\n"
_INSTRUCTIONS = """\
These files are for host {host}. They need Python 3.11 or later with hopsight installed, as {python}.
The .key files are secrets: keep them readable by their owner alone.

To try them, run each of these in this folder. Order and timing do not matter.

{commands}

To install them as services of your user, run this in this folder:

  mkdir -p ~/hopsight/{project} ~/.config/systemd/user
  cp -p *.yaml {keys}~/hopsight/{project}/
  cp *.service ~/.config/systemd/user/
  loginctl enable-linger
  systemctl --user daemon-reload
  systemctl --user enable --now {units}

`journalctl --user -u UNIT` shows a log. A collector's service writes under ~/hopsight/{project}/runs.

Open these TCP ports to the hosts named:

{ports}
"""


def deploy(scenario: Scenario, out: Path, progress_listener: ProgressListener) -> dict[str, list[str]]:
    """Returns the processes of each host."""
    require_unused(out)
    since = time.monotonic()
    verified = verify(scenario)
    addresses = Addresses(scenario, scenario.placement)
    for warning in (*verified.check.warnings, *addresses.warnings(), *_check_addresses(scenario, addresses)):
        progress_listener.warn(warning)
    everyone = list(addresses.peers)
    plan = Plan(verified, addresses, _ports(scenario, addresses), everyone, time.monotonic() - since)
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


def _check_addresses(scenario: Scenario, addresses: Addresses) -> list[str]:
    closed = {
        there: here
        for process, peers in addresses.peers.items()
        for peer in peers
        if (here := scenario.placement[process]) != (there := scenario.placement[peer])
        and is_loopback(addresses.seen_from(process, peer))
        and not scenario.hosts[there].address
    }
    for there, here in closed.items():
        if not is_loopback(scenario.hosts[here].address or "localhost"):
            raise scenario.document.refusal(
                ("hosts", there), f"host {here} has to reach it. Give it an address."
            )
    unplaced = sorted(closed.keys() - {LOCAL})
    return [f"With no address, {listing(unplaced)} can be reached only from the same machine."] * bool(
        unplaced
    )


def _ports(scenario: Scenario, addresses: Addresses) -> dict[str, int]:
    ports: dict[str, int] = {}
    used: defaultdict[str | None, set[int]] = defaultdict(set)
    for host in scenario.hosts.values():
        first, last = host.ports or DEFAULT_PORTS
        taken = used[None if is_loopback(host.address or "localhost") else host.address]
        names = addresses.on(host.name)
        free = [port for port in range(first, last + 1) if port not in taken][: len(names)]
        if len(free) < len(names):
            problem = f"it has {len(free)} ports for {len(names)} processes ({listing(names)}). Widen it."
            raise scenario.document.refusal(("hosts", host.name, "ports"), problem)
        taken.update(free)
        ports.update(zip(names, free, strict=True))
    return ports


def _write_host(folder: Path, scenario: Scenario, host: Host, configs: list[Config]) -> None:
    folder.mkdir(parents=True)
    project = _plain(scenario.name)
    python = host.python or (sys.executable if host.name == LOCAL else "python3")
    commands, units, ports = [], [], []
    for config in configs:
        name, command, file = config.wire.name, COMMANDS[type(config)], write_config(folder, config).name
        units.append(f"hopsight-{project}-{_plain(name)}.service")
        restart = _RESTART * isinstance(config, NodeConfig)
        text = _UNIT.format(
            project=project, name=name, python=_word(python), command=command, file=file, restart=restart
        )
        (folder / units[-1]).write_text(text, encoding="utf-8")
        commands.append(f"  hopsight {command} {file}")
        callers = sorted({scenario.placement[peer] for peer in config.wire.peers} - {host.name})
        ports.append(
            f"  {config.wire.listen}  {name}: {listing(callers, 50) or 'none, as its peers are all here'}"
        )
    text = _INSTRUCTIONS.format(
        host=host.name,
        python=python,
        project=project,
        keys="*.key " * scenario.encryption,
        commands="\n".join(commands),
        units=" ".join(units),
        ports="\n".join(ports),
    )
    (folder / "README.txt").write_text(text, encoding="utf-8")


def _plain(name: str) -> str:
    """Safe in a unit's name and in a shell. Different names stay different."""
    plain = re.sub(r"[^A-Za-z0-9_.-]|^[.-]", "_", name)[:48]
    return name if plain == name else f"{plain}-{zlib.crc32(name.encode(errors='replace')):08x}"


def _word(path: str) -> str:
    """One word of a systemd command line, where % and $ would be expanded and ~ would not."""
    escaped = re.sub(r'(["\\])', r"\\\1", path).replace("%", "%%").replace("$", "$$").replace("\n", "\\n")
    escaped = re.sub(r"^~/", "%h/", escaped)
    return escaped if re.fullmatch(r"[\w/.%-]+", escaped) else f'"{escaped}"'
