"""`{env: NAME}` and passwords in a scenario's sources and outputs."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from ..errors import Refused
from ..outputs import OUTPUTS, output_class
from ..sources import SOURCES, source_class
from ..util.scenario_keys import AttachedClass, AttachedFile, ScenarioKey, secret_names
from ..util.secrets import Place, looked_up, plain_secrets_in, replaced, variables_in
from .document import Document, Key, dotted
from .schema import ScenarioFile


class _NotKnownYet(Exception):
    """A check has asked for a value that only the host knows."""


class _KnownOptions(dict[str, Any]):
    """Options that end a check at the first one which comes from a variable."""

    def __getitem__(self, name: str) -> Any:
        value = super().__getitem__(name)
        if variables_in(value):
            raise _NotKnownYet
        return value

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401  # `get` would not check


@contextmanager
def as_far_as_known(options: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """For checking options here. The process that looks the variables up checks them again."""
    with suppress(_NotKnownYet):
        yield _KnownOptions(options)


@contextmanager
def files_looked_up(document: Document) -> Iterator[dict[Key, Any]]:
    """Files are read with the scenario, so their variables are looked up meanwhile. Gives the references."""
    written = {}
    for key, section, declared in _sections(document.data):
        is_replay = section.get("type") == "replay"
        for one in declared:
            if (is_replay or one.kind in (AttachedFile, AttachedClass)) and variables_in(
                section.get(one.name)
            ):
                written[*key, one.name] = section, section[one.name]
    try:
        for key, (section, value) in written.items():
            try:
                section[str(key[-1])] = looked_up(value, dotted(key))
            except Refused as reason:
                raise Refused(f"{document.where(key).removesuffix(f'{dotted(key)}: ')}{reason}") from None
        yield {key: value for key, (_, value) in written.items()}
    finally:
        for key, (section, value) in written.items():
            section[str(key[-1])] = value


def restore_references(file: ScenarioFile, references: dict[Key, Any]) -> None:
    """So that the stored scenario has them, and not their values."""
    for key, reference in references.items():
        holder: Any = file.plant if key[0] == "plant" else file.agents[str(key[1])]
        setattr(holder.source, str(key[-1]), reference)


def warn_of_plain_secrets(document: Document) -> None:
    for key, section, declared in _sections(document.data):
        for place in plain_secrets_in(section, secret_names(declared)):
            document.warn(
                (*key, *place),
                "a secret is written here as plain text, so it goes into that process's config. "
                f"Write {{env: {_variable_for(section, place)}}}, and set that variable on its host.",
            )


def without_secrets(content: dict[str, Any]) -> dict[str, Any]:
    """A scenario's plain content, with a variable in place of each secret that is written out."""
    variables = {
        (*key, *place): {"env": _variable_for(section, place)}
        for key, section, declared in _sections(content)
        for place in plain_secrets_in(section, secret_names(declared))
    }
    return replaced(content, variables.get) if variables else content


def _variable_for(section: Mapping[str, Any], place: Place) -> str:
    return re.sub(r"[^A-Z0-9]", "_", f"{section.get('type', 'udp')}_{place[-1]}".upper())


def _sections(data: Any) -> Iterator[tuple[Key, dict[str, Any], tuple[ScenarioKey, ...]]]:
    """Each source and output, with the keys that it declares. The data need not have been checked."""
    agents = data.get("agents")
    holders: dict[Key, Any] = {("plant",): data.get("plant")}
    holders |= {("agents", name): agents[name] for name in agents} if isinstance(agents, dict) else {}
    for key, holder in holders.items():
        source, output = (
            holder.get(name) if isinstance(holder, dict) else None for name in ("source", "output")
        )
        if isinstance(source, dict) and source.get("type") in [*SOURCES]:
            yield (*key, "source"), source, source_class(source["type"]).keys
        if isinstance(output, dict) and output.get("type", "udp") in [*OUTPUTS]:
            yield (*key, "output"), output, output_class(output.get("type", "udp")).keys
