"""The resolved scenario of a run folder: every default filled in, and every matrix at hand."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..records.layout import MATRICES
from ..util.arrays import Array
from ..util.yaml_writer import yaml_text
from .document import Key
from .schema import ScenarioFile
from .secrets import without_secrets

_LARGEST_INLINE = 64


def resolved(
    file: ScenarioFile, read: dict[Key, Array], references: dict[Key, str]
) -> tuple[str, dict[str, Array]]:
    """The YAML text, and the large matrices that it refers to. `references` stand for the functions."""
    arrays: dict[str, Array] = {}

    def plain(value: Any, key: Key) -> Any:
        if key in references and value is not None:
            return references[key]
        if key in read:
            array = read[key]
            if array.size <= _LARGEST_INLINE:
                return array.tolist()
            name = f"{key[-1]}_{len(arrays) + 1}"
            arrays[name] = array
            return f"{MATRICES}:{name}"
        if hasattr(value, "model_fields_set"):
            value = {type(value).model_fields[name].alias or name: item for name, item in value}
            value = {name: item for name, item in value.items() if _says_something(name, item)}
        if isinstance(value, dict):
            return {str(name): plain(item, (*key, name)) for name, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item, (*key, index)) for index, item in enumerate(value)]
        return bare(value)

    return yaml_text(without_secrets(plain(file, ()))), arrays


def bare(value: Any) -> Any:
    """With nothing but built-in types inside."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(name): bare(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [bare(item) for item in value]
    kind = next((kind for kind in (bool, int, float) if isinstance(value, kind)), str)
    return None if value is None else kind(value)


def _says_something(name: str, value: Any) -> bool:
    is_empty = isinstance(value, list | dict) and not value
    return value is not None and (not is_empty or name == "angles")  # there, an empty list silences a warning
