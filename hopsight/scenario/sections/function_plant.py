"""A plant that is a user's f, as a model with its linearisation at observer.x0."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ...models.angles import state_errors
from ...models.model import Model
from ...models.user_function import FunctionFailed
from ...util.arrays import Array
from .. import schema
from ..matrices import Matrices

_NUDGE = 1e-5


def linearised_at(model: Model, x0: Array) -> Model:
    """With A, B and Q of the step from x0, with the input at its operating point."""
    dynamics = model.dynamics
    u = np.zeros(model.m)
    _, A, noise_root = dynamics.linearise(x0, u)
    B = np.zeros((model.n, model.m))
    for column, nudge in enumerate(_NUDGE * np.eye(model.m)):
        sides = [_following(model, x0, side * nudge) for side in (1, 0, -1)]
        slopes = [
            state_errors(a, b, model.angles) for a, b in pairwise(sides) if a is not None and b is not None
        ]
        B[:, column] = np.mean(slopes, axis=0) / _NUDGE if slopes else 0.0
    Q = model.Q if noise_root is None else noise_root.T @ noise_root
    return replace(model, A=np.ascontiguousarray(A), B=B, Q=Q)


def count_inputs(
    matrices: Matrices, section: schema.PlantSection, agents: Mapping[str, schema.AgentSection]
) -> int:
    """With no B and no plant.inputs, the other keys that speak of inputs tell how many there are."""
    if section.inputs is not None:
        return len(section.inputs)
    scratch = Matrices(matrices.document.copy())  # these keys are read, and warned of, later
    law = section.input or schema.InputSection()
    key = ("plant", "input")
    vectors = {
        ("plant", "u0"): section.u0,
        (*key, "constant"): law.constant,
        (*key, "sine", "amplitude"): law.sine and law.sine.amplitude,
    }
    counts = [scratch.numbers(at, value).size for at, value in vectors.items() if value is not None]
    if law.feedback is not None:
        counts.append(scratch.numbers((*key, "feedback"), law.feedback).size // len(section.states or "x"))
    if law.file is not None:
        series = scratch.numbers((*key, "file"), law.file)
        counts.append(series.shape[1] if series.ndim == 2 else 1)
    named = [
        re.fullmatch(r"input_(\d{1,3})", name) for agent in agents.values() for name in agent.inputs or ()
    ]
    return max([*counts, *(int(match[1]) for match in named if match)], default=0)


def _following(model: Model, x: Array, u: Array) -> Array | None:
    """None for an input that f does not take, such as a flow below 0."""
    try:
        return model.predict(x, u)
    except FunctionFailed:
        return None
