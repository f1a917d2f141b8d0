"""A deployment: each process with its host, config and unit, and the files that hold them."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from hopsight.deployment.config_files import read_public_config
from hopsight.deployment.configs import CollectorConfig
from hopsight.deployment.secrets import variables_of
from hopsight.errors import Refused
from hopsight.util.reserved_names import COLLECTOR

from .units import WATCH, Config, Installation

README = "README.txt"


@dataclass(frozen=True)
class DeployedProcess:
    """`arguments` follow `hopsight` in its command. The live page's server has no config."""

    name: str
    host: str
    config: Config | None
    unit: str
    arguments: str = ""

    @property
    def config_file(self) -> str:
        return f"{self.name}.yaml"

    @property
    def variables(self) -> list[str]:
        """Those that it looks up in its environment."""
        return [] if self.config is None else variables_of(self.config)

    @property
    def key_file(self) -> str:
        return f"{self.name}.key"


@dataclass(frozen=True)
class Site:
    """A whole deployment. A config holds its secret key only if that key is new."""

    installation: Installation
    processes: dict[str, DeployedProcess]

    @property
    def configs(self) -> dict[str, Config]:
        return {name: one.config for name, one in self.processes.items() if one.config is not None}

    @property
    def collector(self) -> CollectorConfig:
        config = self.configs[COLLECTOR]
        assert isinstance(config, CollectorConfig)
        return config

    @property
    def hosts(self) -> dict[str, list[DeployedProcess]]:
        hosts: dict[str, list[DeployedProcess]] = {}
        for process in self.processes.values():
            hosts.setdefault(process.host, []).append(process)
        return hosts

    def files_of(self, process: DeployedProcess) -> list[str]:
        """In its host's folder."""
        files = [] if process.config is None else [process.config_file]
        if process.config is not None and process.config.wire.key:
            files.append(process.key_file)
        return [*files, self.installation.unit_name(process.name)]


def read_site(out: Path) -> Site:
    """What `deploy` of any release has written there. It reads no secret key."""
    found = _only(out, f"{COLLECTOR}.yaml")
    if found is None:
        raise Refused(
            f"{out} is not a deployment: it has no HOST/{COLLECTOR}.yaml. Give --out the folder that "
            "`hopsight deploy` wrote, or leave out --update to make a new one."
        )
    collector = read_public_config(found)
    if not isinstance(collector, CollectorConfig):
        raise Refused(f"{found} is not the collector's config. Copy the right one back from its host.")
    installation = _installation(found.parent, collector.metadata.description.name)
    processes = {}
    for name in [*collector.wire.peers, COLLECTOR]:
        file = _only(out, f"{name}.yaml")
        if file is None:
            raise Refused(
                f"{out} lacks {name}.yaml, which is part of this deployment. Copy it back from its host."
            )
        config = collector if name == COLLECTOR else read_public_config(file)
        if config.wire.name != name or config.wire.run != collector.wire.run:
            raise Refused(
                f"{file} is of another process or deployment. Copy the right one back from its host."
            )
        unit = text_of(file.with_name(installation.unit_name(name)))
        processes[name] = DeployedProcess(name, file.parent.name, config, unit)
    if WATCH not in processes and (unit := text_of(found.with_name(installation.unit_name(WATCH)))):
        processes[WATCH] = DeployedProcess(WATCH, found.parent.name, None, unit)
    return Site(installation, processes)


def text_of(file: Path) -> str:
    """Empty if there is no such file."""
    try:
        return file.read_text(encoding="utf-8", errors="replace")
    except FileNotFoundError:
        return ""
    except OSError as error:
        raise Refused(f"Cannot read {file}: {error.strerror}.") from None


def _only(out: Path, name: str) -> Path | None:
    """The file of that name in any host's folder."""
    try:
        found = sorted(file for folder in out.iterdir() if (file := folder / name).is_file())
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise Refused(f"Cannot read {error.filename}: {error.strerror}.") from None
    if len(found) > 1:
        raise Refused(f"Both {found[0]} and {found[1]} exist. Move the one that is a copy out of {out}.")
    return found[0] if found else None


def _installation(folder: Path, scenario_name: str) -> Installation:
    """Whoever starts the processes by hand may have deleted the units."""
    for unit in sorted(folder.glob(f"hopsight-*-{COLLECTOR}.service")):
        if (installation := Installation.in_unit(text_of(unit))) is not None:
            return installation
    return Installation.of(scenario_name)
