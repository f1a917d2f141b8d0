"""The keys of a source of readings, and the sources that are opened only when the run starts."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from ...errors import listing
from ...models.model import Model
from ...sources import source_class
from ...sources.base import SourceSpec
from ...user_code.own_modules import with_own_modules
from ...util.capacity import MAX_FILE_BYTES
from ...util.scenario_keys import AttachedClass, AttachedFile
from ..declared_schema import SourceSection
from ..document import Document, Key
from ..saving import bare
from .outputs import NamedOutputs


def check_source_keys(document: Document, key: Key, section: SourceSection) -> None:
    declared = {one.name: one for one in source_class(section.type).keys}
    given = _given(section)
    for name in given:
        if name not in declared:
            problem = f"a source of type {section.type} does not take it. It takes {listing(declared, 20)}."
            raise document.refusal((*key, name), problem)
    for name, one in declared.items():
        if one.required and name not in given:
            raise document.refusal((*key, name), f"a source of type {section.type} needs this key. Add it.")
    words = [value for value in section.missing or () if isinstance(value, str)]
    if words and section.type != "replay":
        problem = f"'{words[0]}' is not a number, and only a replay takes words here. Give numbers."
        raise document.refusal((*key, "missing"), problem)


def read_source(
    document: Document, key: Key, section: SourceSection, model: Model, sensors: list[NamedOutputs]
) -> SourceSpec:
    """Whatever file it needs is read now, so that no other machine needs it."""
    source = source_class(section.type)
    attachment = None
    for one in source.keys:
        if one.kind in (AttachedFile, AttachedClass) and (reference := getattr(section, one.name)):
            attach = _attached if one.kind is AttachedFile else _attached_class
            whole_reference, attachment = attach(document, (*key, one.name), reference)
            setattr(section, one.name, whole_reference)
    arrays = {}
    if source.needs_feedthrough and key[0] == "plant" and any(sensor.D.any() for sensor in sensors):
        arrays["D"] = np.vstack([sensor.D_of_columns for sensor in sensors])
    defaults = {one.name: one.default for one in source.keys if one.default is not None}
    spec = SourceSpec(section.type, bare(defaults | _given(section)), arrays, attachment)
    outputs = sum(len(sensor.columns) for sensor in sensors)
    inputs = model.m if key[0] == "plant" else 0
    with document.refusing_at(key):
        source.validate(spec, outputs, inputs, model.n)
    return spec


def _given(section: SourceSection) -> dict[str, Any]:
    return {name: value for name, value in section if name != "type" and value is not None}


def _attached_class(document: Document, key: Key, reference: str) -> tuple[str, bytes]:
    file, _, class_name = reference.rpartition(":")
    if not file:
        raise document.refusal(key, "write it as FILE.py:CLASS, such as rig.py:Rig.")
    path, content = _attached(document, key, file)
    with document.refusing_at(key):
        return f"{path}:{class_name}", with_own_modules(Path(path), content)


def _attached(document: Document, key: Key, file: str) -> tuple[str, bytes]:
    """The file's whole path, and its content."""
    path = document.path(key, file)
    if not path.is_file() or path.stat().st_size > MAX_FILE_BYTES:
        raise document.refusal(
            key, f"{path} is not a file of at most {MAX_FILE_BYTES >> 20} MiB. Check the path."
        )
    return str(path), path.read_bytes()
