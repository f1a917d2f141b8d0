"""The keys of a source of readings, and the sources that are opened only when the run starts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...models.model import Model
from ...sources import source_class
from ...sources.base import SourceSpec
from ..declared_schema import SourceSection
from ..document import Document, Key
from .declared_keys import check_keys, checking, read_keys
from .outputs import NamedOutputs


def check_source_keys(document: Document, key: Key, section: SourceSection) -> None:
    check_keys(document, key, section, source_class(section.type).keys, "a source")
    if section.type == "replay":
        return
    if not isinstance(section.file, str | None):
        raise document.refusal((*key, "file"), "only a replay takes more than a path here. Give one.")
    if isinstance(section.missing, dict):
        raise document.refusal((*key, "missing"), "only a replay takes a map here. Give a list of numbers.")
    if words := [value for value in section.missing or () if isinstance(value, str)]:
        problem = f"'{words[0]}' is not a number, and only a replay takes words here. Give numbers."
        raise document.refusal((*key, "missing"), problem)


def read_source(
    document: Document, key: Key, section: SourceSection, model: Model, sensors: list[NamedOutputs]
) -> SourceSpec:
    """One that is pushed still lacks its plan, and is checked once it has that."""
    source = source_class(section.type)
    options, attachment = read_keys(document, key, section, source.keys)
    arrays = {}
    if source.needs_feedthrough and key[0] == "plant" and any(sensor.D.any() for sensor in sensors):
        arrays["D"] = np.vstack([sensor.D_of_columns for sensor in sensors])
    spec = SourceSpec(section.type, options, arrays, attachment)
    spec = replace(spec, type=source.type_for(spec))
    if not source_class(spec.type).pushed:
        outputs = sum(len(sensor.columns) for sensor in sensors)
        check_source(document, key, spec, outputs, model)
    return spec


def check_source(document: Document, key: Key, spec: SourceSpec, outputs: int, model: Model) -> None:
    inputs = model.m if key[0] == "plant" else 0
    with checking(document, key, spec.options) as known:
        source_class(spec.type).validate(replace(spec, options=known), outputs, inputs, model.n)
