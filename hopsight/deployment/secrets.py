"""What a process's config needs of its host's environment, and whether it holds a secret itself."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ..outputs import output_class
from ..sources import source_class
from ..user_code.own_modules import has_own_modules
from ..util.scenario_keys import ScenarioKey, secret_names
from ..util.secrets import plain_secrets_in, variables_in
from .configs import CollectorConfig, NodeConfig, PlantConfig

Config = NodeConfig | PlantConfig | CollectorConfig


def variables_of(config: Config) -> list[str]:
    """The environment variables that its process looks up."""
    return sorted({name for options, _ in _devices(config) for name in variables_in(options).values()})


def holds_secret(config: Config) -> bool:
    """Whether a password stands in it as plain text, or may stand in a module that came with a rig."""
    source = config.plant.source if isinstance(config, PlantConfig) else getattr(config, "source", None)
    if source is not None and has_own_modules(source.attachment or b""):
        return True
    return any(plain_secrets_in(options, secret_names(keys)) for options, keys in _devices(config))


def _devices(config: Config) -> Iterator[tuple[dict[str, Any], tuple[ScenarioKey, ...]]]:
    if isinstance(config, PlantConfig):
        yield config.plant.source.options, source_class(config.plant.source.type).keys
    if isinstance(config, NodeConfig) and config.source:
        yield config.source.options, source_class(config.source.type).keys
    if isinstance(config, NodeConfig) and config.output:
        yield config.output.options, output_class(config.output.type).keys
