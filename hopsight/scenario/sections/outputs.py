"""Outputs with their names, of the plant or of one agent."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...errors import suggest
from ...models.model import Model
from ...models.nonlinear.output import NonlinearOutput
from ...models.sensor import OutputFunction
from ...models.sensor_form import SensorForm, output_function
from ...models.user_function import UserFunction
from ...user_code.functions import FunctionCode
from ...util.arrays import Array
from ..document import Document, Key


@dataclass(frozen=True, eq=False)
class NamedOutputs:
    """Rows of y = y0 + C x + D (u − u0). A row of an agent's own that was given no name has the name ''."""

    names: tuple[str, ...]
    C: Array
    D: Array
    y0: Array
    nonlinear: tuple[NonlinearOutput, ...] = ()  # the last rows
    form: SensorForm | None = None
    inputs: Mapping[str, int] = field(
        default_factory=dict
    )  # those that its agent measures, with their index in u

    @classmethod
    def of(cls, names: tuple[str, ...], C: Array, inputs: int) -> NamedOutputs:
        """With no offsets."""
        return cls(names, C, np.zeros((len(C), inputs)), np.zeros(len(C)))

    @property
    def function(self) -> OutputFunction:
        return output_function(self.C, self.nonlinear, self.form)

    @property
    def columns(self) -> tuple[str, ...]:
        """What its agent's source gives: the readings, and then the inputs."""
        return (*self.names, *self.inputs)

    @property
    def D_of_columns(self) -> Array:
        return np.vstack([self.D, np.zeros((len(self.inputs), self.D.shape[1]))])

    def y0_of_columns(self, u0: Array) -> Array:
        return np.append(self.y0, u0[list(self.inputs.values())])


def function_outputs(
    document: Document,
    key: Key,
    code: FunctionCode,
    parameters: dict[str, Any],
    names: list[str] | None,
    model: Model,
    x0: Array,
) -> NamedOutputs:
    """All that a user's h gives. It is tried at x0, and raises RunFailed if it fails there."""
    u = np.zeros(model.m)
    size = len(UserFunction(code.identity, len(names) if names else None, parameters, may_skip=True)(x0, u))
    if not size:
        raise document.refusal((*key, "h"), f"{code.name} returned nothing. Return a list of its readings.")
    form = SensorForm(code.identity, size, tuple(range(size)), parameters)
    given = names_of(document, (*key, "outputs"), names, [""] * size)
    outputs = replace(NamedOutputs.of(given, np.zeros((size, model.n)), model.m), form=form)
    return replace(outputs, C=outputs.function.jacobian(x0, u))


def names_of(
    document: Document, key: Key, names: list[str] | None, default: Sequence[str]
) -> tuple[str, ...]:
    """As many as the default has, and all distinct."""
    if names is None:
        return tuple(default)
    if len(names) != len(default):
        raise document.refusal(key, f"it has {len(names)} names. Give {len(default)}, one for each.")
    for index, name in enumerate(names):
        if not name.strip() or not name.isprintable() or name in names[:index]:
            raise document.refusal(key, f"{name!r} is empty, unprintable or repeated. Rename it.")
    return tuple(names)


def indices_of(
    document: Document, key: Key, names: list[str] | None, known: Sequence[str], what: str
) -> tuple[int, ...]:
    for index, name in enumerate(names or ()):
        if name not in known:
            raise document.refusal(key, f"'{name}' is not {what}. {suggest(name, known)}")
        if name in (names or ())[:index]:
            raise document.refusal(key, f"'{name}' is named twice. Take one out.")
    return tuple(map(known.index, names or ()))
