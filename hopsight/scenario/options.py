"""The `observer` section."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from ..agent.spec import Options
from ..graph import Phase
from ..journeys import longest_wait
from ..model import Array
from . import schema
from .document import Document, Key
from .matrices import Matrices
from .network import known_agent

_WINDOW = 16


def read_options(
    matrices: Matrices, section: schema.Observer, n: int, agents: Collection[str], schedule: tuple[Phase, ...]
) -> Options:
    document = matrices.document
    values = dict(section)
    values["x0"] = matrices.vector(("observer", "x0"), section.x0, n, "state")
    if section.P0 is not None:
        values["P0"] = matrices.covariance(("observer", "P0"), section.P0, n, "state")
    wait = longest_wait(list(agents), schedule) if schedule else 0
    if section.window is None:
        values["window"] = max(_WINDOW, wait)
    elif section.window < wait and section.method == "relay-kalman":
        raise document.refusal(
            ("observer", "window"),
            f"readings wait up to {wait} steps on this schedule. Give that many, or leave it out.",
        )
    values["poles"] = {}
    for name, hops in section.poles.items():
        key = ("observer", "poles", name)
        values["poles"][known_agent(document, key, name, agents)] = [
            _poles(document, key, hop) for hop in hops
        ]
    return Options(**values)


def _poles(document: Document, key: Key, written: list[Any]) -> Array:
    try:
        poles = [complex(str(pole).replace(" ", "").replace("i", "j")) for pole in written]
    except ValueError:
        raise document.refusal(
            key, f"{written} are not all numbers. Write a complex pole as 0.5+0.2i."
        ) from None
    if not all(abs(pole) < 1 for pole in poles):
        raise document.refusal(
            key,
            "poles are per step, so they lie inside the unit circle. For a continuous a, give exp(a·period).",
        )
    if any(poles.count(pole) != poles.count(pole.conjugate()) for pole in poles):
        raise document.refusal(key, "a complex pole lacks its conjugate. Give both in the same hop.")
    return np.array([[pole.real, pole.imag] for pole in poles]).reshape(-1, 2)
