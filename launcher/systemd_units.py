"""The systemd unit of each process of a deployment."""

from __future__ import annotations

import re
import zlib

from hopsight.deployment.config_files import COMMANDS
from hopsight.deployment.configs import CollectorConfig, NodeConfig, PlantConfig

Config = NodeConfig | PlantConfig | CollectorConfig

_UNIT = """\
[Unit]
Description=hopsight {project}: {name}
# Only the system's manager knows this target. Under a user's, the process waits for its address itself.
Wants=network-online.target
After=network-online.target
StartLimitIntervalSec=0

[Service]
WorkingDirectory=%h/hopsight/{project}
ExecStart={start}
SuccessExitStatus=130
{restart}

[Install]
WantedBy=default.target
"""
# Even after a refusal: a serial port may be plugged in later, and a taken port may come free.
_ALWAYS = "Restart=always\nRestartSec=1"
_UNTIL_THE_LAST_STEP = "Restart=on-failure\nRestartSec=1\nRestartForceExitStatus=130 SIGTERM SIGINT SIGHUP"
_AFTER_A_FAILURE = "Restart=on-failure\nRestartSec=1\nRestartPreventExitStatus=2"
_AFTER_A_KILL = "Restart=on-abnormal\nRestartSec=1"
_NEVER = "# Starting this again would begin another run. With run.unattended it would not.\nRestart=no"


def unit_name(project: str, config: Config) -> str:
    return f"hopsight-{project}-{safe_name(config.wire.name)}.service"


def unit_text(project: str, python: str, config: Config, file: str) -> str:
    """`project` is a `safe_name`, and `file` is the name of the config's file."""
    start = _start(python, f"-P -m hopsight {arguments(config, file)}")
    return _UNIT.format(project=project, name=config.wire.name, start=start, restart=_restart(config))


def arguments(config: Config, file: str) -> str:
    """What follows `hopsight` in the command that runs this process."""
    words = f"{COMMANDS[type(config)]} {file}"
    if isinstance(config, CollectorConfig) and config.timing.unattended:
        return f"{words} --out runs"  # the same at every start, so that collector.keep counts all folders
    return words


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


def _start(python: str, python_arguments: str) -> str:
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
