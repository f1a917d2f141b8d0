"""What the operator is told to do: each host's README.txt, and the steps of an update."""

from __future__ import annotations

import shlex
from collections.abc import Iterator
from pathlib import Path

from hopsight.errors import listing
from hopsight.util.reserved_names import COLLECTOR

from .changes import Changes
from .site import DeployedProcess, Site
from .units import can_finish, environment_file, finished_mark

_UNITS = "~/.config/systemd/user"
_REJOIN_SECONDS = 5  # for a process to start and to fall in with the others

_README = """\
These files are for host {host}. They need Python 3.11 or later with hopsight installed, as {python}.
The .key files are secrets: keep them readable by their owner alone.

To try them, run each of these commands in this folder, in any order.

{commands}

To install them as services of your user, run this in this folder. It also restarts any that are running.

  mkdir -p {folder} {units_folder}
  cp -p {patterns} {folder}/
  cp *.service {units_folder}/
{further}  loginctl enable-linger
  systemctl --user daemon-reload
  systemctl --user enable {units}
  systemctl --user restart {units}

`journalctl --user-unit UNIT` shows a log, and with `-p warning` only what went wrong.
{status}{variables}
Open these TCP ports to the hosts named:

{ports}
"""


def readme(site: Site, host: str, python: str) -> str:
    processes = site.hosts[host]
    folder = f"~/{site.installation.folder}"
    has_collector = any(process.name == COLLECTOR for process in processes)
    further = [_copy_template(process, folder) for process in processes if process.variables]
    if can_finish(site.collector):
        further.append(f"rm -f {folder}/*.finished")
    return _README.format(
        host=host,
        python=python,
        folder=folder,
        units_folder=_UNITS,
        variables="".join(f"\n{_fill_in(one, folder)}\n" for one in processes if one.variables),
        patterns="*.yaml *.key" if site.collector.wire.key else "*.yaml",
        further="".join(f"  {command}\n" for command in further),
        commands="\n".join(f"  hopsight {process.arguments}" for process in processes),
        units=" ".join(site.installation.unit_name(process.name) for process in processes),
        status=f"`hopsight status {folder}/runs` says how the run is doing.\n" if has_collector else "",
        ports="\n".join(_port_line(site, process) for process in processes if process.config),
    )


def update_steps(out: Path, before: Site, after: Site, changes: Changes) -> str:
    """Numbered steps. Each names one host, and its indented lines are commands for that host."""
    steps = [*_copying(out, before, after, changes), *_switching(before, after, changes)]
    lines = []
    if changes.why_together:
        lines.append(f"{changes.why_together} Every process is stopped, and then started.\n")
    for number, (title, commands) in enumerate(steps, 1):
        lines.append("\n".join([f"{number}. {title}", *(f"     {command}" for command in commands)]))
    opened = [
        f"  on {process.host}: {_port_line(after, process).strip()}"
        for name, process in after.processes.items()
        if process.config and _callers(after, name) - _callers(before, name)
    ]
    if opened:
        lines = ["A firewall has to open these ports to the hosts named:", *opened, "", *lines]
    return "\n".join(lines)


def _copying(out: Path, before: Site, after: Site, changes: Changes) -> Iterator[tuple[str, list[str]]]:
    folder = f"~/{after.installation.folder}"
    for host, files in changes.copy.items():
        units = [file for file in files if file.endswith(".service")]
        others = [file for file in files if file not in units]
        commands = [] if host in before.hosts else [f"mkdir -p {folder} {_UNITS}", "loginctl enable-linger"]
        if others:
            commands.append(f"cp -p {_words(others)} {folder}/")
        if units:
            commands += [f"cp {_words(units)} {_UNITS}/", "systemctl --user daemon-reload"]
        wanting = [one for one in after.hosts[host] if _has_new_variables(before, one)]
        commands += [_copy_template(process, folder) for process in wanting]
        yield f"On {host}, in a new copy of {out / host}:", commands
        for process in wanting:
            yield f"On {host}: {_fill_in(process, folder)}", []


def _has_new_variables(before: Site, process: DeployedProcess) -> bool:
    earlier = before.processes.get(process.name)
    known = earlier.variables if earlier and earlier.host == process.host else []
    return not set(process.variables) <= set(known)


def _copy_template(process: DeployedProcess, folder: str) -> str:
    """One that the operator has filled in there is kept."""
    file = environment_file(process.name)
    return f"test -e {folder}/{file} || cp -p {file} {folder}/"


def _fill_in(process: DeployedProcess, folder: str) -> str:
    return (
        f"{process.name} needs {listing(process.variables)}. Write each as NAME=value into "
        f"{folder}/{environment_file(process.name)}, and keep that at mode 600. By hand, export them."
    )


def _switching(before: Site, after: Site, changes: Changes) -> Iterator[tuple[str, list[str]]]:
    unit = after.installation.unit_name
    folder = f"~/{after.installation.folder}"
    for name in changes.stop:
        process = before.processes[name]
        paths = [
            f"{_UNITS if file == unit(name) else folder}/{shlex.quote(file)}"
            for file in before.files_of(process)
        ]
        commands = [f"systemctl --user disable --now {unit(name)}", f"rm -f {' '.join(paths)}"]
        yield f"On {process.host}, stop {name}:", commands
    if changes.why_together:
        for host, names in _by_host(after, changes.restart).items():
            yield (
                f"On {host}, stop {listing(names)}:",
                [f"systemctl --user stop {' '.join(map(unit, names))}"],
            )
        for host, names in _by_host(after, changes.restart + changes.start).items():
            yield f"On {host}, start {listing(names)}:", _starting(after, names, "enable --now")
        return
    for name in changes.restart:
        commands = _starting(after, [name], "restart")
        # A node takes its estimate from a neighbour, so they go one at a time.
        if name not in changes.with_next and name != changes.restart[-1]:
            commands.append(f"sleep {_REJOIN_SECONDS}")
        yield f"On {after.processes[name].host}, restart {name}:", commands
    for name in changes.start:
        yield f"On {after.processes[name].host}, start {name}:", _starting(after, [name], "enable --now")


def _starting(site: Site, names: list[str], verb: str) -> list[str]:
    marks = " ".join(f"~/{site.installation.folder}/{finished_mark(name)}" for name in names)
    start = f"systemctl --user {verb} {' '.join(map(site.installation.unit_name, names))}"
    return [f"rm -f {marks}", start] if can_finish(site.collector) else [start]


def _by_host(site: Site, names: list[str]) -> dict[str, list[str]]:
    hosts: dict[str, list[str]] = {}
    for name in names:
        hosts.setdefault(site.processes[name].host, []).append(name)
    return hosts


def _words(files: list[str]) -> str:
    return shlex.join(f"./{file}" if file.startswith("-") else file for file in files)


def _callers(site: Site, name: str) -> set[tuple[str, str]]:
    """The other hosts that connect to a process, each with the address at which it listens."""
    process = site.processes.get(name)
    if process is None or process.config is None:
        return set()
    wire = process.config.wire
    hosts = {site.processes[peer].host for peer in wire.peers if peer in site.processes}
    return {(host, wire.listen) for host in hosts - {process.host}}


def _port_line(site: Site, process: DeployedProcess) -> str:
    assert process.config is not None
    hosts = sorted(host for host, _ in _callers(site, process.name))
    who = listing(hosts, 50) or "none, as its peers are all here"
    return f"  {process.config.wire.listen}  {process.name}: {who}"
