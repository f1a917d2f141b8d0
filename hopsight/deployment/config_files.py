"""A process's config as a YAML file, with its secret key in a file of its own beside it."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from ruamel.yaml.error import YAMLError

from ..errors import Refused, suggest
from ..files.text import read_text
from ..network.view import Options
from ..observers import METHODS
from ..observers.lookup import all_options, observer_class
from ..observers.options import declared_by
from ..util.capacity import MAX_FILE_BYTES
from ..util.serialization import from_plain, keys_of, to_plain
from ..wire.security import is_pair
from . import config_text
from .configs import CollectorConfig, NodeConfig, PlantConfig
from .secrets import holds_secret

FORMAT = 1
COMMANDS: dict[type, str] = {NodeConfig: "node", PlantConfig: "plant", CollectorConfig: "collect"}
# The options of single methods that every node's config holds, whatever its own method is.
FORMAT_1_OPTIONS = frozenset(
    ["within", "stop", "tolerance", "rate", "poles", "gamma", "beta", "p_min", "chi_max"]
)

Config = TypeVar("Config", NodeConfig, PlantConfig, CollectorConfig)


def write_config(folder: Path, config: NodeConfig | PlantConfig | CollectorConfig) -> Path:
    """Writes NAME.yaml and, with encryption, NAME.key. Returns the path of the first."""
    path = folder / f"{config.wire.name}.yaml"
    content = {"format": FORMAT, "role": COMMANDS[type(config)]} | to_plain(config)
    secret = content["wire"].pop("secret")
    text = f"# Run this with `hopsight {content['role']} FILE`.\n{config_text.dump(content)}"
    if holds_secret(config):
        _write_privately(path, text)
    else:
        path.write_text(text, encoding="utf-8")
    if secret:
        _write_privately(path.with_suffix(".key"), f"{secret}\n")
    return path


def _write_privately(path: Path, text: str) -> None:
    with open(os.open(path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600), "w", encoding="utf-8") as file:
        file.write(text)


def read_config(path: Path, kind: type[Config]) -> Config:
    """The config in a file, with its secret key. Refuses a file that is not for this kind of process."""
    path = Path(os.path.expanduser(path))
    config = read_public_config(path)
    if not isinstance(config, kind):
        role = COMMANDS[type(config)]
        raise Refused(f"{path} is not for `hopsight {COMMANDS[kind]}`. Run it with `hopsight {role}`.")
    if config.wire.key is None:
        return config
    return replace(config, wire=replace(config.wire, secret=_secret(path, config.wire.key)))


def read_public_config(path: Path) -> NodeConfig | PlantConfig | CollectorConfig:
    """The config of any kind of process, with no secret key."""
    content = _content(path)
    version = content.pop("format")
    role = content.pop("role")
    if version != FORMAT:
        raise Refused(f"{path} is of format {version}, and this hopsight reads {FORMAT}. Upgrade hopsight.")
    try:
        kind = next((kind for kind, command in COMMANDS.items() if command == role), None)
        if kind is None:
            raise ValueError(f"unknown role {str(role)[:80]}. {suggest(str(role), COMMANDS.values())}")
        config: NodeConfig | PlantConfig | CollectorConfig = from_plain(kind, content)
        if isinstance(config, NodeConfig):
            _check_options(config.agent.options)
    except ValueError as error:
        problem = str(error) if str(error).endswith((".", "?")) else f"{error}."
        raise Refused(f"{path}: {problem} Undo the edit, or write the files again.") from None
    return config


def _content(path: Path) -> dict[str, Any]:
    try:
        content = config_text.load(read_text(path, MAX_FILE_BYTES))
    except (YAMLError, RecursionError) as error:
        raise Refused(f"{path} is not valid YAML: {' '.join(str(error).split())[:300]}") from None
    if not isinstance(content, dict) or not {"format", "role"} <= content.keys():
        raise Refused(
            f"{path} is not one process's config. `hopsight deploy SCENARIO --out DIR` writes those."
        )
    return content


def _check_options(options: Options) -> None:
    """Raises ValueError for a key that no method declares. Only an unusual key imports all the methods."""
    unusual = [key for key in options.own if key not in FORMAT_1_OPTIONS]
    if options.method in METHODS:
        unusual = [key for key in unusual if key not in declared_by(observer_class(options.method))]
    elif options.code is None:
        raise ValueError(f"unknown method {options.method[:80]}. {suggest(options.method, METHODS)}")
    for key in unusual:
        if key not in all_options():
            known = [*(known.name for known in keys_of(Options).by_field.values()), *all_options()]
            raise ValueError(f"unknown key agent.options.{str(key)[:80]}. {suggest(str(key), known)}")


def _secret(path: Path, public_key: str) -> str:
    key_file = path.with_suffix(".key")
    try:
        secret = key_file.read_bytes().decode(errors="replace").strip()
    except OSError as error:
        raise Refused(
            f"{key_file}: {error.strerror}. Put the key beside {path.name}, readable by this user."
        ) from None
    if not is_pair(public_key, secret):
        raise Refused(f"{key_file} is not the key of {path.name}. Copy both from the same deployment.")
    return secret
