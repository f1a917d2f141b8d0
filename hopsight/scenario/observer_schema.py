"""The keys of the `observer` section: those that all methods share, and those that each declares."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import BeforeValidator, Discriminator, Tag, WithJsonSchema, create_model

from ..observers import DEFAULT, METHODS
from ..observers.lookup import scenario_options
from ..observers.options import Option
from .fields import Count, Matrix, Name, Number, Positive, Section, key
from .method_choice import require_method

_METHOD_SCHEMA = {"anyOf": [{"enum": list(METHODS)}, {"type": "string", "pattern": ".:."}]}
MethodKey = Annotated[Any, BeforeValidator(require_method), WithJsonSchema(_METHOD_SCHEMA)]
# A scenario's numbers are not flags, and its names may be written as numbers.
_AS_WRITTEN: dict[Any, Any] = {
    int: Count,
    float: Number,
    float | dict[str, float]: Annotated[
        Annotated[Positive, Tag("one")] | Annotated[dict[Name, Positive], Tag("by agent")],
        Discriminator(lambda value: "by agent" if isinstance(value, dict) else "one"),
    ],
    dict[str, list[list[Any]]]: dict[Name, list[list[Any]]],
}


class Shared(Section):
    """The keys that all methods share."""

    method: MethodKey = key("The estimator: a name, or FILE.py:CLASS for one of your own", DEFAULT)
    estimate: Literal["predicted", "filtered"] | None = key("x̂(k|k−1), which is the default, or x̂(k|k)")
    x0: Matrix = key("The first estimate", 0)
    P0: Matrix = key(
        "Its covariance, or diffuse. By default that of the steady filter on the agent's sources"
    )
    window: Count | None = key("Extra steps that a reading may be late. By default 16", le=100_000)
    max_hops: Count | None = key("Use only sources this near")
    resend: bool | None = key("Send a reading again until the neighbour has it")


def _field(option: Option[Any]) -> tuple[Any, Any]:
    kind = _AS_WRITTEN.get(option.kind, option.kind)
    default = option.default if option.in_format_1 else None
    if default is None:
        kind = kind | None
    return kind, key(option.description, default, **option.bounds)


_declared: dict[str, Any] = {name: _field(option) for name, option in scenario_options().items()}
if TYPE_CHECKING:
    Observer = Shared
else:
    Observer = create_model("Observer", __base__=Shared, **_declared)
