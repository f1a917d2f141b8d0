"""Which format a host's hopsight knows, and which one a process's config needs."""

from __future__ import annotations

from typing import Any, NamedTuple

from hopsight.deployment.config_files import FORMAT_1_OPTIONS
from hopsight.deployment.configs import NodeConfig, PlantConfig
from hopsight.deployment.secrets import variables_of
from hopsight.models.nonlinear.output import NonlinearOutput
from hopsight.network.view import Options
from hopsight.sources.base import SourceSpec
from hopsight.user_code.own_modules import has_own_modules
from hopsight.util.serialization import format_needed, from_plain
from hopsight.util.version import NEWEST_FORMAT


class _Vocabulary(NamedTuple):
    """What a format has, of the names that methods and sources declare. Each is a list of words."""

    methods: str
    options: str
    sources: dict[str, str]  # the keys that reach each type of source


_FIRST = _Vocabulary(
    methods="relay-kalman subspace-poles subspace-lq fusion-stable fusion-optimal fixed-information "
    "consensus-kalman switching switching-hinf",
    options=" ".join(FORMAT_1_OPTIONS),
    sources={
        "simulated": "noise seed sizes truth",
        "replay": "",
        "udp": "listen sender counter timeout",
        "serial": "port baud counter timeout",
        "fmu": "file outputs inputs states parameters",
        "python": "object parameters",
    },
)
_SECOND = _Vocabulary(
    methods=f"{_FIRST.methods} local covariance-intersection icf olfati-saber diffusion",
    options=f"{_FIRST.options} gate epsilon parameters reference",
    sources={kind: f"{keys} missing" for kind, keys in _FIRST.sources.items()}
    | {
        "simulated": f"{_FIRST.sources['simulated']} anchored",
        "udp": f"{_FIRST.sources['udp']} missing reply byte_order number_type",
    },
)
_VOCABULARIES = {1: _FIRST, 2: _SECOND}


def format_of_host(hello: dict[str, Any]) -> int:
    """Version 0.1.0 names no format. Of its two releases, only the second says that it `shares`."""
    known: int = hello.get("format", 2 if "shares" in hello else 1)
    return known


def format_of_config(config: NodeConfig | PlantConfig) -> int:
    """The oldest format that has every key and every name in it."""
    output = getattr(config, "output", None)
    if (output and output.type != "udp") or variables_of(config) or has_own_modules(_code_in(config)):
        return 3
    if isinstance(config, PlantConfig):
        return max(format_needed(config), _format_of_source(config.plant.source))
    of_source = _format_of_source(config.source) if config.source else 1
    return max(format_needed(config), _format_of_method(config.agent.options), of_source)


def _code_in(config: NodeConfig | PlantConfig) -> bytes:
    """The user's files for its source and its method."""
    source = config.plant.source if isinstance(config, PlantConfig) else config.source
    method = None if isinstance(config, PlantConfig) else config.agent.options.code
    return ((source and source.attachment) or b"") + (method or b"")


def _format_of_method(options: Options) -> int:
    if isinstance(options.own.get("gamma"), dict):  # the key is old, but not this form of it
        return NEWEST_FORMAT
    for number, known in _VOCABULARIES.items():
        has_method = options.code is not None or options.method in known.methods.split()
        if has_method and options.own.keys() <= set(known.options.split()):
            return number
    return NEWEST_FORMAT


def _format_of_source(source: SourceSpec) -> int:
    for number, known in _VOCABULARIES.items():
        keys = known.sources.get(source.type)
        if keys is not None and source.options.keys() <= set(keys.split()):
            nonlinear = from_plain(dict[str, list[NonlinearOutput]], source.options.get("anchored", {}))
            return max(number, format_needed(nonlinear))
    return NEWEST_FORMAT
