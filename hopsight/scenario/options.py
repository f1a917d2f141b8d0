"""The `observer` section."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from ..network.graph import Phase
from ..network.schedule import longest_wait
from ..network.view import Options
from ..observers.registry import all_options, observer_class
from ..util.arrays import Array
from ..util.serialization import to_plain
from .document import Document, Key
from .matrices import Matrices
from .network import known_agent
from .observer_section import Shared
from .saving import bare

_WINDOW = 16


def read_options(
    matrices: Matrices,
    section: Shared,
    n: int,
    agents: Collection[str],
    schedule: tuple[Phase, ...],
    hops_per_step: int | None,
) -> Options:
    """All that the section asks for. `options_for` cuts it down to one method's share."""
    document = matrices.document
    diffuse = isinstance(section.P0, str) and section.P0.strip().casefold() == "diffuse"
    P0 = None
    if section.P0 is not None and not diffuse:
        P0 = matrices.covariance(("observer", "P0"), section.P0, n, "state")
    wait = longest_wait(list(agents), schedule) if schedule else 0
    if section.window is not None and section.window < wait and observer_class(section.method).optimal:
        raise document.refusal(
            ("observer", "window"),
            f"readings wait up to {wait} steps on this schedule. Give that many, or leave it out.",
        )
    return Options(
        method=section.method,
        x0=matrices.vector(("observer", "x0"), section.x0, n, "state"),
        P0=P0,
        window=max(_WINDOW, wait) if section.window is None else section.window,
        max_hops=section.max_hops,
        diffuse=diffuse,
        estimate=section.estimate or "predicted",
        hops_per_step=hops_per_step,
        resend=bool(section.resend),
        own=_declared_options(document, section, agents),
    )


def options_for(method: str, asked: Options) -> Options:
    """Without the settings that the method has no use for."""
    kind = observer_class(method)
    options = replace(asked, method=method)
    if not kind.bounds_hops:
        options = replace(options, max_hops=None)
    if not kind.optimal:
        options = replace(options, hops_per_step=1, resend=False)
    return options


def _declared_options(document: Document, section: Shared, agents: Collection[str]) -> dict[str, Any]:
    values = {}
    for name, option in all_options().items():
        value = getattr(section, name, None)
        if value is not None or option.in_format_1:
            values[name] = bare(value)
    for name, hops in values["poles"].items():
        key = ("observer", "poles", name)
        known_agent(document, key, name, agents)
        hops[:] = [to_plain(_poles(document, key, hop), text=True) for hop in hops]
    return values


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
