"""The kinds of value that a scenario's keys take."""

from __future__ import annotations

import math
from collections.abc import Callable
from numbers import Integral
from os import PathLike
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    PlainValidator,
    Tag,
    WithJsonSchema,
    WrapValidator,
)

from ..errors import suggest
from ..util.secrets import variable_of


def _text(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, Integral | float | PathLike):
        return value
    return getattr(value, "text", str(value))


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("expected a number here, not true or false")
    return value


def _number_or_word(value: Any) -> Any:
    """NaN and infinity are gaps in any case, and stand here as the words that they are in a file."""
    try:
        number = float(_not_a_flag(value))
    except (TypeError, ValueError):
        return _not_a_flag(value)
    return number if math.isfinite(number) else str(number)


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str | int | float) else value


def _cell(value: Any) -> Any:
    return str(value).lower() if isinstance(value, bool) else value


def _list_or_map(value: Any) -> str:
    return "map" if isinstance(value, dict) else "list"


def _one_or_several(value: Any) -> str:
    return "several" if isinstance(value, list | tuple) else "one"


def _open_ended(value: Any) -> Any:
    if not isinstance(value, list | tuple) or len(value) not in (1, 2):
        raise ValueError("write a range as [first, last], or as [first] if it has no end")
    return (value[0], None if len(value) == 1 or value[1] == float("inf") else value[1])


def _or_variable(value: Any, as_text: Callable[[Any], Any]) -> Any:
    if isinstance(value, dict) and list(value) == ["env"] and not variable_of(value):
        raise ValueError("write a variable's name in capitals, digits and _, as in {env: MQTT_PASSWORD}")
    return value if variable_of(value) else as_text(value)


def _unquoted_text(value: Any) -> str:
    """Its error does not show the value, which may be a password."""
    text = _text(value)
    if not isinstance(text, str):
        raise ValueError("expected {env: NAME} here, or text in quotes")
    return str(text)


def _private_text(value: Any) -> Any:
    return _or_variable(value, _unquoted_text)


def _tls(value: Any) -> Any:
    if isinstance(value, bool):
        return value
    if not isinstance(value, dict) or not value.keys() <= {"ca", "cert", "key"}:
        raise ValueError(
            "give true for the system's certificates, or {ca: FILE}, which also takes cert and key"
        )
    if "key" in value and "cert" not in value:
        raise ValueError("a key needs its certificate. Add cert")
    return {name: _private_text(file) for name, file in value.items()}


def _two_bounds(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError("write it as [low, high], with null for no bound, such as [null, 4]")
    return [
        None if bound == endless else bound
        for bound, endless in zip(value, (-math.inf, math.inf), strict=True)
    ]


def one_of(table: dict[str, Any]) -> Any:
    def known(value: str) -> str:
        if value not in table:
            raise ValueError(f"'{value}' is unknown. {suggest(value, table)}")
        return value

    return Annotated[str, AfterValidator(known), WithJsonSchema({"enum": list(table)})]


Name = Annotated[str, BeforeValidator(_text), WithJsonSchema({"type": ["string", "number"]})]
Names = Annotated[
    list[Name], BeforeValidator(_listed), WithJsonSchema({"type": ["array", "string", "number"]})
]
_TEXT_OR_VARIABLE = WithJsonSchema({"type": ["string", "number", "object"]})
Text = Annotated[Name, WrapValidator(_or_variable), _TEXT_OR_VARIABLE]
Texts = Annotated[
    list[Text],
    BeforeValidator(lambda value: [value] if variable_of(value) else _listed(value)),
    WithJsonSchema({"type": ["array", "string", "number", "object"]}),
]
Password = Annotated[Any, PlainValidator(_private_text), _TEXT_OR_VARIABLE]
TlsFiles = Annotated[Any, PlainValidator(_tls), WithJsonSchema({"type": ["boolean", "object"]})]
Count = Annotated[int, Field(ge=0, lt=2**53), BeforeValidator(_not_a_flag)]
Length = Annotated[int, Field(ge=1, lt=2**53), BeforeValidator(_not_a_flag)]
Positive = Annotated[float, Field(gt=0), BeforeValidator(_not_a_flag)]
Share = Annotated[float, Field(ge=0, le=1), BeforeValidator(_not_a_flag)]
Number = Annotated[float, BeforeValidator(_not_a_flag)]
Numbers = Annotated[list[Number], BeforeValidator(_listed), WithJsonSchema({"type": ["array", "number"]})]
Missing = Annotated[
    list[Annotated[float | str, BeforeValidator(_number_or_word)]],
    BeforeValidator(_listed),
    WithJsonSchema({"type": ["array", "number", "string"]}),
]
MissingByColumn = Annotated[
    Annotated[Missing, Tag("list")] | Annotated[dict[Name, Missing], Tag("map")], Discriminator(_list_or_map)
]
Cells = Annotated[
    list[Annotated[Name, BeforeValidator(_cell)]],
    Field(min_length=1),
    BeforeValidator(_listed),
    WithJsonSchema({"type": ["array", "string", "number", "boolean"]}),
]
Files = Annotated[
    Annotated[Text, Tag("one")] | Annotated[list[Name], Field(min_length=1), Tag("several")],
    Discriminator(_one_or_several),
    WithJsonSchema({"type": ["string", "number", "object", "array"]}),
]
Port = Annotated[int, Field(ge=1, le=65535)]
Range = Annotated[tuple[Count, Count | None], BeforeValidator(_open_ended), WithJsonSchema({"type": "array"})]
Bounds = Annotated[
    list[Number | list[Number | None] | None], BeforeValidator(_two_bounds), WithJsonSchema({"type": "array"})
]
Links = Annotated[list[str], BeforeValidator(_listed), WithJsonSchema({"type": ["array", "string"]})]
Matrix = Annotated[Any, WithJsonSchema({"type": ["array", "string", "number"]})]


def key(description: str, default: Any = None, **more: Any) -> Any:
    return Field(default, description=description, **more)


class Section(BaseModel):
    """A map of keys in a scenario, which refuses those that it does not know."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, defer_build=True)
