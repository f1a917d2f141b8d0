"""The `plant.input` section."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from ...models.model import Model
from ...plant.control import InputSpec
from ...util.arrays import Array
from .. import schema
from ..matrices import Matrices
from .network import known_agent


def read_input(
    matrices: Matrices,
    section: schema.InputSection,
    model: Model,
    agents: Collection[str],
    first_estimate: Array,
) -> InputSpec:
    document = matrices.document
    key = ("plant", "input")

    def vector(name: str, value: Any, default: float | Array = 0.0) -> Array:
        if value is None:
            return default + np.zeros(model.m)
        return matrices.vector((*key, *name.split(".")), value, model.m, "input")

    if (section.feedback is None) != (section.agent is None):
        problem = "give feedback and from together: the gain, and the agent whose estimate it takes."
        raise document.refusal(key, problem)
    if section.blind is not None and section.agent is None:
        raise document.refusal((*key, "blind"), "only a loop can steer blind. Give feedback and from too.")
    feedback = series = None
    if section.agent is not None:
        known_agent(document, (*key, "from"), section.agent, agents)
        why = "one per input and per state"
        feedback = matrices.matrix((*key, "feedback"), section.feedback, model.m, model.n, why)
    if section.file is not None:
        why = "one per input, with a row per step"
        series = matrices.matrix((*key, "file"), section.file, None, model.m, why)
    limits = section.limits or schema.LimitsSection()
    low = vector("limits.low", limits.low, -np.inf)
    high = vector("limits.high", limits.high, np.inf)
    if (low > high).any():
        raise document.refusal((*key, "limits"), "low is above high. Swap them.")
    safe = vector("safe", section.safe, np.clip(model.u0, low, high))
    if (safe < low).any() or (safe > high).any():
        raise document.refusal((*key, "safe"), "it lies outside the limits. Move it inside.")
    sine = section.sine or schema.SineSection(amplitude=None, hertz=None, phase=None)
    waves = np.array(
        [vector(f"sine.{name}", getattr(sine, name)) for name in ("amplitude", "hertz", "phase")]
    )
    constant = model.u0 + vector("constant", section.constant)
    return InputSpec(
        constant,
        waves,
        series,
        feedback,
        section.agent,
        first_estimate,
        low,
        high,
        safe,
        section.hold,
        section.blind,
    )
