"""`deploy`: a folder per host, with all that its processes need to run with no launcher."""

from __future__ import annotations

import shutil
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import hopsight
from hopsight.deployment.config_files import write_config
from hopsight.errors import Refused, listing, suggest
from hopsight.records.folder import at_home, require_unused
from hopsight.records.writing.progress import ProgressListener
from hopsight.scenario import Scenario

from .deploying.changes import Changes, changes_between
from .deploying.instructions import readme, update_steps
from .deploying.planning import plan_site, python_of
from .deploying.site import README, DeployedProcess, Site, read_site, text_of
from .deploying.transaction import Transaction
from .deploying.units import environment_file, is_of_earlier_release
from .terminal.json_output import print_json, stdout_kept_clear
from .terminal.progress import LiveView
from .terminal.text import console, say

STEPS_FILE = "UPDATE.txt"


class DeploymentUpdate(NamedTuple):
    """What an update has changed, and what the operator has to do about it."""

    changes: Changes
    steps: str


def deploy_command(
    source: str, overrides: Sequence[str], out: Path, in_place: bool, rekey: Sequence[str], as_json: bool
) -> None:
    if rekey and not in_place:
        raise Refused("--rekey changes a deployment that exists. Add --update.")
    with stdout_kept_clear(as_json):
        scenario = hopsight.load(source, overrides)
        if in_place:
            changes, text = update(scenario, out, rekey, LiveView())
            content = changes.as_json()
        else:
            hosts = deploy(scenario, out, LiveView())
            lines = [f"{out / host}: {listing(processes)}" for host, processes in hosts.items()]
            text = "\n".join([*lines, "Copy each folder to its host. Its README.txt says what to do there."])
            content = {
                "stop": [],
                "restart": [],
                "start": [name for names in hosts.values() for name in names],
            }
    if as_json:
        print_json(content)
    else:
        say(console(), text)


def deploy(scenario: Scenario, out: Path, progress_listener: ProgressListener) -> dict[str, list[str]]:
    """Writes a folder inside `out` for each host, and returns the processes of each."""
    out = at_home(out)
    if any(out.glob("*/collect.yaml")):
        raise Refused(
            f"{out} exists already, and nothing is overwritten. It holds a deployment: add --update to "
            "change that, or give --out a new or empty folder."
        )
    require_unused(out)
    site = plan_site(scenario, progress_listener)
    try:
        for host, processes in site.hosts.items():
            for process in processes:
                _write_files(out / host, site, process, site.files_of(process))
                _write_template(out / host, process)
            (out / host / README).write_text(_readme(scenario, site, host), encoding="utf-8")
    except OSError as error:
        for host in site.hosts:
            shutil.rmtree(out / host, ignore_errors=True)
        raise Refused(
            f"Cannot write {error.filename or out}: {error.strerror}. Give --out another folder."
        ) from None
    return {host: [process.name for process in processes] for host, processes in site.hosts.items()}


def update(
    scenario: Scenario, out: Path, rekey: Collection[str], listener: ProgressListener
) -> DeploymentUpdate:
    """Changes the deployment in `out`. Whatever goes wrong, it is the old one or the new one."""
    out = at_home(out)
    transaction = Transaction(out)
    try:
        if transaction.recover():
            listener.warn(f"An earlier update of {out} was cut short, and has been undone.")
        before = read_site(out)
        _check_rekey(scenario, before, rekey, listener)
        after = plan_site(scenario, listener, before, rekey)
        changes = changes_between(before, after)
        if changes.is_empty:
            return DeploymentUpdate(changes, _nothing_to_do(out))
        _warn_of_old_processes(before, changes, listener)
        steps = update_steps(out, before, after, changes)
        try:
            _stage(transaction.staged, out, scenario, before, after, changes)
            (transaction.staged / STEPS_FILE).write_text(f"{steps}\n", encoding="utf-8")
            removed = [Path(host, file) for host, files in changes.remove.items() for file in files]
            transaction.commit(removed + [Path(host, README) for host in before.hosts.keys() - after.hosts])
        finally:
            transaction.recover()
    except OSError as error:
        raise Refused(
            f"Cannot write {error.filename or out}: {error.strerror}. Nothing was changed."
        ) from None
    return DeploymentUpdate(changes, f"{steps}\n\nThese steps are also in {out / STEPS_FILE}.")


def _stage(staged: Path, out: Path, scenario: Scenario, before: Site, after: Site, changes: Changes) -> None:
    staged.mkdir(parents=True)
    for host, processes in after.hosts.items():
        for process in processes:
            files = [file for file in after.files_of(process) if file in changes.copy.get(host, ())]
            _write_files(staged / host, after, process, files)
            if not (out / host / environment_file(process.name)).exists():
                _write_template(staged / host, process)
            if process.key_file in files and not (staged / host / process.key_file).exists():
                _move_key(out / before.processes[process.name].host, staged / host, process)
        if (text := _readme(scenario, after, host)) != text_of(out / host / README):
            (staged / host / README).write_text(text, encoding="utf-8")


def _write_files(folder: Path, site: Site, process: DeployedProcess, files: list[str]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    if process.config is not None and process.config_file in files:
        write_config(folder, process.config)
    if (unit := site.installation.unit_name(process.name)) in files:
        (folder / unit).write_text(process.unit, encoding="utf-8")


def _write_template(folder: Path, process: DeployedProcess) -> None:
    """It names the variables, and holds no value."""
    if process.variables:
        file = folder / environment_file(process.name)
        file.touch(0o600)
        file.write_text("".join(f"# {name}=\n" for name in process.variables), encoding="utf-8")


def _move_key(old_folder: Path, new_folder: Path, process: DeployedProcess) -> None:
    key = old_folder / process.key_file
    if not key.is_file():
        raise Refused(
            f"{process.name} moves to {process.host}, and {key} is gone. Add --rekey {process.name}."
        )
    shutil.copy2(key, new_folder)


def _readme(scenario: Scenario, site: Site, host: str) -> str:
    return readme(site, host, python_of(scenario.hosts[host]))


def _check_rekey(
    scenario: Scenario, before: Site, rekey: Collection[str], listener: ProgressListener
) -> None:
    if rekey and not scenario.encryption:
        raise Refused("--rekey needs keys, and network.encryption is off. Turn it on, and all get new keys.")
    for name in rekey:
        if name not in scenario.placement:
            raise Refused(f"--rekey: there is no process '{name}'. {suggest(name, scenario.placement)}")
    hosts = sorted({before.processes[name].host for name in rekey if name in before.processes})
    for host in hosts:
        kept = [one.name for one in before.hosts[host] if one.name in scenario.placement.keys() - set(rekey)]
        if kept:
            listener.warn(
                f"Host {host} also holds the keys of {listing(kept)}. If it was stolen, --rekey those too."
            )


def _warn_of_old_processes(before: Site, changes: Changes, listener: ProgressListener) -> None:
    if any(is_of_earlier_release(process.unit) for process in before.processes.values()):
        listener.warn(
            "An earlier release of hopsight made this deployment. First install this one on every host. "
            + (
                ""
                if changes.why_together
                else "Then restart each node that still runs the earlier one, since that takes up no change "
                "of another node's sensor."
            )
        )


def _nothing_to_do(out: Path) -> str:
    earlier = out / STEPS_FILE
    return "Nothing has changed." + (
        f" The last update's steps are in {earlier}." if earlier.exists() else ""
    )
