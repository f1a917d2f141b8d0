"""Checks a document against the schema, and says what is wrong in the user's terms."""

from __future__ import annotations

import re
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from ..errors import Refused, suggest
from ..util.reserved_names import COLLECTOR, PLANT
from .declared_schema import TruthSection
from .document import Document, Key
from .schema import ScenarioFile

_MOST_SHOWN = 4


def validate(document: Document) -> ScenarioFile:
    data = {name: section for name, section in document.data.items() if section is not None}
    try:
        return ScenarioFile.model_validate(data)
    except ValidationError as failure:
        # A misspelt key is also a missing one, and the first tells the user more.
        errors = sorted(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
    problems: dict[Key, str] = {}
    for error in errors:
        key = _written_part(data, error["loc"], error["type"] == "missing")
        problems.setdefault(key, f"{document.where(key)}{_explain(dict(error))}")
    raise Refused("\n".join(list(problems.values())[:_MOST_SHOWN]))


def check_names(document: Document, section: str, names: list[str]) -> None:
    """Names of agents and hosts become file names and unit names, and stand in links."""
    seen: dict[str, str] = {}
    for name in names:
        if not re.fullmatch(r"\w[\w.-]*", name) or len(name.encode()) > 48:
            problem = (
                "this name is also used for files, so it may hold only letters, digits, '_', '-' and '.', "
                "begin with a letter or digit, and be 48 bytes long at most. Rename it."
            )
        elif section == "agents" and name.casefold() in (PLANT, COLLECTOR):
            problem = "this is the name of one of hopsight's own processes. Rename the agent."
        elif seen.setdefault(name.casefold(), name) != name:
            twin = seen[name.casefold()]
            problem = f"it differs from '{twin}' only in case, which many disks ignore. Rename it."
        else:
            continue
        raise document.refusal((section, name), problem)


def _written_part(data: Any, location: Key, missing: bool) -> Key:
    """The location, without the labels that pydantic adds for the members of a union."""
    for depth, part in enumerate(location):
        try:
            data = data[part]
        except (KeyError, IndexError, TypeError):
            return location[: depth + 1 if missing else depth]
    return location


def _explain(error: dict[str, Any]) -> str:
    kind = error["type"]
    location = error["loc"]
    value = error["input"]
    if kind == "extra_forbidden":
        hint = " A comma has split a value: use a decimal point." if str(location[-1])[:1].isdigit() else ""
        return f"unknown key.{hint} {suggest(str(location[-1]), _fields_at(location[:-1]))}"
    if kind == "missing":
        field = _fields_at(location[:-1]).get(str(location[-1]))
        meaning = f" ({field.description.rstrip('.')})" if field and field.description else ""
        return f"this key is required{meaning}. Add it."
    if kind == "value_error":
        return str(error["ctx"]["error"])
    shown = "nothing" if value is None else repr(value)[:60]
    if kind in ("model_type", "dict_type"):
        return f"expected keys with values here, such as {{key: value}}, but got {shown}."
    if kind == "too_short":
        return "this cannot be empty. Give at least one entry."
    return f"{error['msg'].replace('Input should', 'this should')}, but got {shown}."


def _fields_at(location: Key) -> dict[str, Any]:
    fields: dict[str, Any] = dict(ScenarioFile.model_fields)
    skip = False
    for part in location:
        if skip or isinstance(part, int) or part not in fields:
            skip = False
            continue
        annotation = fields[str(part)].annotation
        skip = getattr(annotation, "__origin__", None) is dict
        section = TruthSection if part == "truth" else _section_in(annotation)
        fields = {f.alias or name: f for name, f in section.model_fields.items()} if section else {}
    return fields


def _section_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_section_in, get_args(annotation))), None)
