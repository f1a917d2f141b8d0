"""The sections whose keys are declared by the sources, the outputs and the kinds of nonlinear sensor."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import BeforeValidator, WithJsonSchema, create_model

from ..models.nonlinear import SENSOR_KINDS
from ..models.nonlinear.output import sensor_class
from ..outputs import OUTPUTS, output_class
from ..sources import SOURCES, source_class
from ..sources.replay import LOG_KEYS
from ..util.arrays import Array
from ..util.scenario_keys import AttachedClass, AttachedFile, ScenarioKey, TableOfTruth, Tls
from .fields import (
    Cells,
    Count,
    Files,
    Matrix,
    Missing,
    MissingByColumn,
    Name,
    Names,
    Number,
    Numbers,
    Password,
    Section,
    Text,
    Texts,
    TlsFiles,
    key,
    one_of,
)


def _truth(value: Any) -> Any:
    """A map of keys is checked as one. A file name, a matrix or a table in memory is read later."""
    is_columns = isinstance(value, dict) and value and not value.keys() & {"file", "rename", "columns"}
    is_columns = is_columns and not any(isinstance(column, str) for column in value.values())
    return TruthSection.model_validate(value) if isinstance(value, dict) and not is_columns else value


TruthValue = Annotated[Any, BeforeValidator(_truth), WithJsonSchema({"type": ["string", "object", "array"]})]

# A scenario's numbers are not flags, its names may be written as numbers, and one entry needs no list.
_AS_WRITTEN: dict[Any, Any] = {
    int: Count,
    float: Number,
    str: Name,
    list[str]: Names,
    list[float]: Numbers,
    list[float | str]: Missing,
    list[float | str] | dict[str, list[float | str]]: MissingByColumn,
    str | list[str]: Files,
    dict[str, str]: dict[Name, Name],
    dict[str, list[str]]: dict[Name, Cells],
    Array: Matrix,
    AttachedFile: Name,
    AttachedClass: Name,
    TableOfTruth: TruthValue,
}


# In a source or an output, a variable may stand for any text.
_OF_DEVICES = _AS_WRITTEN | {
    str: Text,
    list[str]: Texts,
    dict[str, str | dict[str, str]]: dict[Name, Text | dict[Name, Text]],
    Tls: TlsFiles,
}


def _fields(keys: Iterable[ScenarioKey], as_written: Mapping[Any, Any] = _AS_WRITTEN) -> dict[str, Any]:
    fields = {}
    for one in keys:
        kind = Password if one.secret else as_written.get(one.kind, one.kind)
        if not one.required and one.default is None and kind not in (Matrix, TruthValue):
            kind = kind | None
        fields[one.name] = kind, key(one.description, ... if one.required else one.default, **one.bounds)
    return fields


def _all_keys(table: Iterable[str], class_of: Callable[[str], Any]) -> list[ScenarioKey]:
    """Of all sources or all outputs. Those that share a key give it one type, and each its own meaning."""
    takers: dict[str, dict[str, ScenarioKey]] = {}
    for kind in table:
        for one in class_of(kind).keys:
            takers.setdefault(one.name, {})[kind] = one
    merged = []
    for declared in takers.values():
        meanings: dict[str, list[str]] = {}
        for kind, one in declared.items():
            meanings.setdefault(one.description, []).append(kind)
        description = ". ".join(f"{', '.join(kinds)}: {meaning}" for meaning, kinds in meanings.items())
        widest = declared.get("replay") or next(iter(declared.values()))
        merged.append(widest._replace(description=description, required=False, default=None))
    return merged


def _sensor_field(kind: str) -> tuple[Any, Any]:
    sensor = sensor_class(kind)
    section = create_model(f"{sensor.__name__}Section", __base__=Section, **_fields(sensor.keys))
    return section | None, key(sensor.description)


class _WithSensors(Section):
    @property
    def nonlinear_sensors(self) -> dict[str, Section]:
        """The keys of each that is given, by its kind."""
        return {kind: section for kind in SENSOR_KINDS if (section := getattr(self, kind)) is not None}


if TYPE_CHECKING:
    NonlinearSensors = _WithSensors

    class LogSection(Section):
        def __getattr__(self, name: str) -> Any: ...
        def __setattr__(self, name: str, value: Any) -> None: ...

    class TruthSection(LogSection): ...

    class SourceSection(LogSection): ...

    class OutputSection(LogSection): ...

else:
    NonlinearSensors = create_model(
        "NonlinearSensors", __base__=_WithSensors, **{kind: _sensor_field(kind) for kind in SENSOR_KINDS}
    )
    LogSection = create_model("LogSection", __base__=Section, **_fields(LOG_KEYS))
    TruthSection = create_model(
        "TruthSection",
        __doc__="A table of the true state.",
        __base__=LogSection,
        file=(Files, key("The table, with its times and a column for any of the states", ...)),
    )
    SourceSection = create_model(
        "SourceSection",
        __doc__="Where readings come from.",
        __base__=Section,
        type=(one_of(SOURCES), key("Where readings come from", "simulated")),
        repeats=(
            Literal["keep", "gap"] | None,
            key("With gap, a reading that equals the one before is none"),
        ),
        **_fields(_all_keys(SOURCES, source_class), _OF_DEVICES),
    )
    OutputSection = create_model(
        "OutputSection",
        __doc__="Where a node sends its estimates.",
        __base__=Section,
        type=(one_of(OUTPUTS), key("How the estimates are sent", "udp")),
        **_fields(_all_keys(OUTPUTS, output_class), _OF_DEVICES),
    )
