"""The keys of a source or an output, checked against those that it declares, with the file that they name."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from ...errors import listing
from ...user_code.own_modules import with_own_modules
from ...util.capacity import MAX_FILE_BYTES
from ...util.scenario_keys import AttachedClass, AttachedFile, BadKey, ScenarioKey, Tls
from ..document import Document, Key
from ..saving import bare
from ..secrets import as_far_as_known

_OF_EVERY_TYPE = ("type", "repeats")


class Declared(NamedTuple):
    """The values of the keys, with their defaults, and the content of the file that they name."""

    options: dict[str, Any]
    attachment: bytes | None


def check_keys(document: Document, key: Key, section: Any, keys: Sequence[ScenarioKey], what: str) -> None:
    """`what` is "a source" or "an output"."""
    declared = {one.name: one for one in keys}
    given = _given(section)
    for name in given:
        if name not in declared:
            problem = f"{what} of type {section.type} does not take it. It takes {listing(declared, 20)}."
            raise document.refusal((*key, name), problem)
    for name, one in declared.items():
        if one.required and name not in given:
            problem = f"this key is required for {what} of type {section.type}. Add it."
            raise document.refusal((*key, name), problem)


def read_keys(document: Document, key: Key, section: Any, keys: Sequence[ScenarioKey]) -> Declared:
    """Whatever file it needs is read now, so that no other machine needs it."""
    attachment = None
    for one in keys:
        if one.kind in _ATTACHING and (reference := getattr(section, one.name)):
            whole_reference, attachment = _ATTACHING[one.kind](document, (*key, one.name), reference)
            setattr(section, one.name, whole_reference)
    defaults = {one.name: one.default for one in keys if one.default is not None}
    return Declared(bare(defaults | _given(section)), attachment)


@contextmanager
def checking(document: Document, key: Key, options: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Gives the options to check, and adds the line and the key to a refusal."""
    try:
        with document.refusing_at(key), as_far_as_known(options) as known:
            yield known
    except BadKey as bad:
        raise document.refusal((*key, bad.name), str(bad)) from None


def _given(section: Any) -> dict[str, Any]:
    return {name: value for name, value in section if name not in _OF_EVERY_TYPE and value is not None}


def _attached_class(document: Document, key: Key, reference: str) -> tuple[str, bytes]:
    file, _, class_name = reference.rpartition(":")
    if not file:
        raise document.refusal(key, "write it as FILE.py:CLASS, such as rig.py:Rig.")
    path, content = _attached(document, key, file)
    with document.refusing_at(key):
        return f"{path}:{class_name}", with_own_modules(Path(path), content)


def _attached_certificates(document: Document, key: Key, tls: Any) -> tuple[Any, bytes | None]:
    """Only `ca` travels. The client's own certificate has a private key, which stays on its host."""
    if tls is True:
        return tls, None
    files = {name: file for name, file in tls.items() if isinstance(file, str)}
    content = _attached(document, (*key, "ca"), files["ca"])[1] if "ca" in files else None
    return tls | {name: str((document.folder / file).absolute()) for name, file in files.items()}, content


def _attached(document: Document, key: Key, file: str) -> tuple[str, bytes]:
    """The file's whole path, and its content."""
    path = document.path(key, file)
    if not path.is_file() or path.stat().st_size > MAX_FILE_BYTES:
        raise document.refusal(
            key, f"{path} is not a file of at most {MAX_FILE_BYTES >> 20} MiB. Check the path."
        )
    return str(path), path.read_bytes()


_ATTACHING: dict[Any, Any] = {
    AttachedFile: _attached,
    AttachedClass: _attached_class,
    Tls: _attached_certificates,
}
