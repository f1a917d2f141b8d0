"""What an FMU says of itself, held against the scenario. None of its code runs here."""

from __future__ import annotations

import io
import math
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import Refused, suggest
from ..util.extras import require
from ..util.number_text import counted
from .base import SourceSpec


class Variables:
    """The unit's variables for each key of the source. An array of FMI 3 stands for all its entries."""

    def __init__(self, spec: SourceSpec, outputs: int, inputs: int, states: int) -> None:
        self.name = Path(spec.options["file"]).name
        self.model = self._description(spec.attachment or b"")
        self._known = {variable.name: variable for variable in self.model.modelVariables}
        for variable in self.model.modelVariables:
            self._known |= {alias.name: variable for alias in getattr(variable, "aliases", [])}
        self.outputs = self._listed(spec, "outputs", outputs, "reading")
        self.inputs = self._listed(spec, "inputs", inputs, "input")
        self.states = self._listed(spec, "states", states, "state") if "states" in spec.options else []
        for variable in self.inputs:
            if variable.causality != "input" and variable.variability != "tunable":
                known = [name for name, other in self._known.items() if other.causality == "input"]
                raise Refused(f"'{variable.name}' is no input of {self.name}. {suggest('', known)}")
        if len({variable.name for variable in self.inputs}) < len(self.inputs):
            raise Refused("inputs names a variable twice. Name each once.")
        self.parameters = [self._start(*entry) for entry in spec.options.get("parameters", {}).items()]

    def _description(self, content: bytes) -> Any:
        fmpy = require("fmpy", "fmu", "An FMU source")
        try:
            # Many exporters break the schema in ways that do no harm.
            model = fmpy.read_model_description(io.BytesIO(content), validate=False)
        except Exception as error:
            raise Refused(f"{self.name} cannot be read as an FMU ({error}). Export it again.") from None
        if model.fmiVersion.startswith("1"):
            raise Refused(f"{self.name} is FMI {model.fmiVersion}. Export it as FMI 2 or 3.")
        if model.coSimulation is None:
            kind = "model exchange" if model.modelExchange else "scheduled execution"
            raise Refused(f"{self.name} is for {kind} only, and has no solver. Export it for co-simulation.")
        return model

    def _find(self, key: str, name: str) -> Any:
        if name not in self._known:
            raise Refused(f"{key}: {self.name} has no variable '{name}'. {suggest(name, self._known)}")
        return self._known[name]

    def _listed(self, spec: SourceSpec, key: str, wanted: int, noun: str) -> list[Any]:
        variables = [self._find(key, name) for name in spec.options.get(key, [])]
        for variable in variables:
            if variable.type in ("String", "Binary", "Clock"):
                raise Refused(f"{key}: '{variable.name}' is of type {variable.type}. Name a number.")
        if (given := sum(map(size, variables))) != wanted:
            raise Refused(
                f"{key} names {counted(given, 'value')} of {self.name}, and the scenario has "
                f"{counted(wanted, noun)} here. Name one for each, in the scenario's order."
            )
        return variables

    def _start(self, name: str, value: Any) -> tuple[Any, list[Any]]:
        variable = self._find("parameters", name)
        if variable.start is None or variable.variability == "constant":
            raise Refused(f"parameters: {self.name} does not let '{name}' be set. Remove it.")
        if variable.causality == "structuralParameter" or variable.type in ("Binary", "Clock"):
            raise Refused(f"parameters: hopsight cannot set '{name}'. Set it before exporting {self.name}.")
        if variable.type == "String":
            return variable, [str(value)]
        try:
            values = np.broadcast_to(np.array(value, float).ravel(), size(variable))
            fits = np.isfinite(values).all() and (is_real(variable) or (values == values.round()).all())
        except (TypeError, ValueError):
            fits = False
        if not fits:
            wanted = counted(size(variable), "number" if is_real(variable) else "whole number")
            raise Refused(f"parameters: '{name}' is {value!r}. Give {wanted}.")
        low, high = bounds(variable)
        if not all(low <= entry <= high for entry in values):
            raise Refused(
                f"parameters: '{name}' is of type {variable.type}, which holds {low:g} to {high:g}. "
                "Give such a value."
            )
        return variable, values.tolist()


def size(variable: Any) -> int:
    return math.prod(variable.shape or ())


def is_real(variable: Any) -> bool:
    return variable.type in ("Real", "Float32", "Float64")


def bounds(variable: Any) -> tuple[float, float]:
    """The least and the greatest number that its type holds."""
    if variable.type == "Boolean":
        return 0, 1
    if is_real(variable):
        largest = float(np.finfo(np.float32 if variable.type == "Float32" else np.float64).max)
        return -largest, largest
    whole = np.iinfo("int32" if variable.type in ("Integer", "Enumeration") else variable.type.lower())
    return whole.min, whole.max


def as_held(variable: Any, value: Any) -> Any:
    """The nearest value of the variable's type."""
    if variable.type == "String":
        return value
    low, high = bounds(variable)
    value = min(max(value, low), high)
    if is_real(variable):
        return float(np.float32(value)) if variable.type == "Float32" else value
    return bool(round(value)) if variable.type == "Boolean" else round(value)
