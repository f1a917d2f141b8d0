"""The plant's input, and the sources of readings."""

from __future__ import annotations

from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import Refused, listing
from ..files import read_recording
from ..files.paths import locate
from ..models.linear import Model
from ..plant.control import InputSpec
from ..sources import SOURCES, source_class
from ..sources.base import SourceSpec
from ..util.arrays import LARGEST_VALUE, Array
from ..util.capacity import MAX_FILE_BYTES
from . import schema
from .document import Key
from .matrices import Matrices
from .network import known_agent
from .plant import Outputs


def read_input(
    matrices: Matrices, section: schema.Input, model: Model, agents: Collection[str], first: Array
) -> InputSpec:
    document, m, key = matrices.document, model.m, ("plant", "input")

    def vector(name: str, value: Any, default: float | Array = 0.0) -> Array:
        return (
            default + np.zeros(m)
            if value is None
            else matrices.vector((*key, *name.split(".")), value, m, "input")
        )

    if (section.feedback is None) != (section.agent is None):
        raise document.refusal(
            key, "give feedback and from together: the gain, and the agent whose estimate it takes."
        )
    feedback = series = None
    if section.agent is not None:
        known_agent(document, (*key, "from"), section.agent, agents)
        feedback = matrices.matrix(
            (*key, "feedback"), section.feedback, m, model.n, "one per input and per state"
        )
    if section.file is not None:
        series = matrices.matrix((*key, "file"), section.file, None, m, "one per input, with a row per step")
    limits, sine = (
        section.limits or schema.Limits(),
        section.sine or schema.Sine(amplitude=None, hertz=None, phase=None),
    )
    low, high = vector("limits.low", limits.low, -np.inf), vector("limits.high", limits.high, np.inf)
    if (low > high).any():
        raise document.refusal((*key, "limits"), "low is above high. Swap them.")
    safe = vector("safe", section.safe, np.clip(model.u0, low, high))
    if (safe < low).any() or (safe > high).any():
        raise document.refusal((*key, "safe"), "it lies outside the limits. Move it inside.")
    waves = [vector(f"sine.{name}", getattr(sine, name)) for name in ("amplitude", "hertz", "phase")]
    constant = model.u0 + vector("constant", section.constant)
    return InputSpec(
        constant, np.array(waves), series, feedback, section.agent, first, low, high, safe, section.hold
    )


def read_source(
    matrices: Matrices,
    key: Key,
    section: schema.Source,
    model: Model,
    sensors: dict[str, Outputs],
    others: list[str],
) -> SourceSpec:
    """A source for `sensors`. Whatever file it needs is read now, so that no other machine needs it."""
    document, kind = matrices.document, SOURCES[section.type]
    options = {name: value for name, value in section if name != "type" and value is not None}
    for name in options.keys() - {*kind.required, *kind.optional}:
        takes = listing(kind.required + kind.optional) or "no other keys"
        raise document.refusal(
            (*key, name), f"a source of type {section.type} does not take it. It takes {takes}."
        )
    for name in set(kind.required) - options.keys():
        raise document.refusal((*key, name), f"a source of type {section.type} needs this key. Add it.")
    if section.type == "replay":
        arrays = _recording(matrices, key, section, model, sensors, others)
        arrays["readings"] = _without_absurd(matrices, key, arrays["readings"])
        return SourceSpec("replay", arrays=arrays)
    attachment = None
    if reference := section.file or section.object:
        name, file = ("file", reference) if section.file else ("object", reference.rpartition(":")[0])
        if not file:
            raise document.refusal((*key, name), "write it as FILE.py:CLASS, such as rig.py:Rig.")
        path = _located(matrices, (*key, name), file)
        if not path.is_file() or path.stat().st_size > MAX_FILE_BYTES:
            raise document.refusal(
                (*key, name), f"{path} is not a file of at most {MAX_FILE_BYTES >> 20} MiB. Check the path."
            )
        options[name] = str(path) + reference[len(file) :]
        attachment = path.read_bytes()
    spec = SourceSpec(section.type, options, attachment=attachment)
    try:
        inputs = model.m if key[0] == "plant" else 0
        source_class(section.type).validate(
            spec, sum(len(s.names) for s in sensors.values()), inputs, model.n
        )
    except Refused as reason:
        raise document.refusal(key, str(reason)) from None
    return spec


def _located(matrices: Matrices, key: Key, file: str) -> Path:
    return locate(file, matrices.document.folder_for(key, file))


def _without_absurd(matrices: Matrices, key: Key, readings: Array) -> Array:
    absurd = np.abs(readings) >= LARGEST_VALUE
    if absurd.any():
        step = int(absurd.any(axis=1).argmax())
        matrices.document.warn(key, f"values of {LARGEST_VALUE:g} or more are gaps, first at step {step}.")
    return np.where(absurd, np.nan, readings)


def _recording(
    matrices: Matrices,
    key: Key,
    section: schema.Source,
    model: Model,
    sensors: dict[str, Outputs],
    others: list[str],
) -> dict[str, Array]:
    document = matrices.document
    if (section.file is None) == (section.readings is None):
        raise document.refusal(key, "a replay needs either file or readings. Give one of them.")
    if section.file is None:
        widths = {"readings": sum(len(sensor.names) for sensor in sensors.values()), "truth": model.n}
        arrays = {
            name: _series(matrices, (*key, name), getattr(section, name), width)
            for name, width in widths.items()
        }
        if arrays["truth"].size and len(arrays["truth"]) != len(arrays["readings"]):
            raise document.refusal((*key, "truth"), "it is not as long as readings. Give one row per step.")
        return {name: array for name, array in arrays.items() if name == "readings" or array.size}
    path = _located(matrices, (*key, "file"), section.file)
    section.file = str(path)
    try:
        recording = read_recording(
            path,
            sensors={name: sensor.names for name, sensor in sensors.items()},
            states=model.states,
            period=model.period,
            inputs=model.m if key[0] == "plant" else 0,
            columns=section.columns,
            values=section.values,
            decimal=section.decimal,
            dates=section.dates,
            others=others,
            warn=document.warnings.append,
        )
    except Refused as reason:
        raise document.refusal((*key, "file"), str(reason)) from None
    arrays = {name: array for name, array in vars(recording).items() if array is not None}
    if "inputs" in arrays:
        arrays["inputs"] = _held(_without_absurd(matrices, key, arrays["inputs"]), model.u0)
    return arrays


def _held(inputs: Array, first: Array) -> Array:
    """In a gap, an input keeps its last value."""
    padded = np.vstack([first, inputs])
    known = np.maximum.accumulate(np.arange(len(padded))[:, None] * ~np.isnan(padded))
    return np.take_along_axis(padded, known, axis=0)[1:]


def _series(matrices: Matrices, key: Key, value: Any, width: int) -> Array:
    if value is None:
        return np.zeros((0, width))
    array = matrices.numbers(key, value, gaps=True)
    array = array.reshape(-1, 1) if array.ndim < 2 else array
    if array.shape[1] != width or not len(array):
        raise matrices.document.refusal(
            key, f"it is {len(array)}×{array.shape[1]}. Give a row of {width} per step."
        )
    return array
