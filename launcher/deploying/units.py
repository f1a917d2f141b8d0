"""The systemd unit of each process of a deployment."""

from __future__ import annotations

import re
import zlib
from typing import NamedTuple

from hopsight.deployment.config_files import COMMANDS
from hopsight.deployment.configs import CollectorConfig, NodeConfig, PlantConfig
from hopsight.deployment.secrets import variables_of

from ..service import FINISHED_VARIABLE, UNMET

Config = NodeConfig | PlantConfig | CollectorConfig

WATCH = "watch"  # the process that serves the live page
SITES = "hopsight-sites"  # in the home folder, where `hopsight` may be a clone

_UNIT = """\
[Unit]
Description=hopsight {project}: {name}
# Only the system's manager knows this target. Under a user's, the process waits for its address itself.
Wants=network-online.target
After=network-online.target
StartLimitIntervalSec=0
{condition}
[Service]
WorkingDirectory=%h/{folder}
ExecStart={start}
{environment}SyslogIdentifier=hopsight
SuccessExitStatus=130
{restart}

[Install]
WantedBy=default.target
"""
# Even after a refusal: a serial port may be plugged in later, and a taken port may come free.
_ALWAYS = "Restart=always\nRestartSec=1"
_UNTIL_THE_LAST_STEP = (
    "Restart=on-failure\nRestartSec=1\nRestartForceExitStatus=130 SIGTERM SIGINT SIGHUP\n"
    f"RestartPreventExitStatus={UNMET}"
)
_AFTER_A_FAILURE = "Restart=on-failure\nRestartSec=1\nRestartPreventExitStatus=2"
_AFTER_A_KILL = "Restart=on-abnormal\nRestartSec=1"
_NEVER = "# Starting this again would begin another run. With run.unattended it would not.\nRestart=no"


class Installation(NamedTuple):
    """What a deployment's units are called, and in which folder under the home folder its files go."""

    project: str
    folder: str

    @classmethod
    def of(cls, scenario_name: str) -> Installation:
        project = safe_name(scenario_name)
        return cls(project, f"{SITES}/{project}")

    @classmethod
    def in_unit(cls, text: str) -> Installation | None:
        project = re.search(r"^Description=hopsight ([\w.-]+): ", text, re.MULTILINE)
        folder = re.search(r"^WorkingDirectory=%h/([\w./-]+)\r?$", text, re.MULTILINE)
        return cls(project[1], folder[1]) if project and folder else None

    def unit_name(self, process: str) -> str:
        return f"hopsight-{self.project}-{safe_name(process)}.service"


def unit_text(installation: Installation, python: str, config: Config) -> str:
    name = config.wire.name
    folder = f"%h/{installation.folder}"
    condition = ""
    environment = f"EnvironmentFile=-{folder}/{environment_file(name)}\n" if variables_of(config) else ""
    if can_finish(config):
        condition = f"ConditionPathExists=!{folder}/{finished_mark(name)}\n"
        environment += f"Environment={FINISHED_VARIABLE}={finished_mark(name)}\n"
    return _UNIT.format(
        **installation._asdict(),
        name=name,
        condition=condition,
        start=_start(python, arguments(config)),
        environment=environment,
        restart=_restart(config),
    )


def watch_unit_text(installation: Installation, python: str, listen: str) -> str:
    start = _start(python, watch_arguments(listen))
    return _UNIT.format(
        **installation._asdict(), name=WATCH, condition="", start=start, environment="", restart=_ALWAYS
    )


def arguments(config: Config) -> str:
    """What follows `hopsight` in the command that runs this process."""
    words = f"{COMMANDS[type(config)]} {config.wire.name}.yaml"
    if isinstance(config, CollectorConfig) and config.timing.unattended:
        return f"{words} --out runs"  # the same at every start, so that collector.keep counts all folders
    return words


def watch_arguments(listen: str) -> str:
    return f"watch runs --listen {listen}"


def command_in(unit: str) -> list[str]:
    """The lines of a unit that say what runs. The others take effect with no restart."""
    return [line for line in unit.splitlines() if line.startswith(("WorkingDirectory=", "ExecStart="))]


def is_of_earlier_release(unit: str) -> bool:
    return bool(unit) and "SyslogIdentifier=" not in unit


def can_finish(config: Config) -> bool:
    return config.timing.steps is not None or not config.timing.unattended


def environment_file(process: str) -> str:
    """Where the operator puts the values of its variables."""
    return f"{safe_name(process)}.env"


def finished_mark(process: str) -> str:
    """The file that keeps a process from being started again once its run has finished."""
    return f"{safe_name(process)}.finished"


def safe_name(name: str) -> str:
    """Safe in a unit's name and in a shell. Different names stay different."""
    safe = re.sub(r"[^A-Za-z0-9_.-]|^[.-]", "_", name)[:48]
    return name if safe == name else f"{safe}-{zlib.crc32(name.encode(errors='replace')):08x}"


def _restart(config: Config) -> str:
    if config.timing.unattended:
        return _ALWAYS if config.timing.steps is None else _UNTIL_THE_LAST_STEP
    if isinstance(config, NodeConfig):
        return _AFTER_A_FAILURE
    if isinstance(config, CollectorConfig) and config.timing.realtime:
        return _AFTER_A_KILL  # the run goes on meanwhile, whereas a collector that fails has ended it
    return _NEVER


def _start(python: str, hopsight_arguments: str) -> str:
    python_arguments = f"-P -m hopsight {hopsight_arguments}"
    if re.match(r"~[^/]", python):
        # Only a shell knows another user's home. The scenario has made sure that this is a plain path.
        return f"/bin/sh -c 'exec {python} \"$$@\"' sh {python_arguments}"
    return f"/usr/bin/env {_word(python)} {python_arguments}"


def _word(path: str) -> str:
    """A path as one word of a unit's command, where % and $ would be expanded and ~ would not."""
    escaped = re.sub(r'(["\\])', r"\\\1", path).replace("%", "%%").replace("$", "$$").replace("\n", "\\n")
    if "/" in path and not path.startswith("/"):
        escaped = "%h/" + escaped.removeprefix("~/")  # as under ssh, a relative path begins at home
    return escaped if re.fullmatch(r"[\w/.%-]+", escaped) else f'"{escaped}"'
