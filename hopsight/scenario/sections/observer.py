"""The `observer` section."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import Refused
from ...network.graph import Phase
from ...network.schedule import longest_wait
from ...network.view import Options
from ...observers import METHODS
from ...observers.lookup import observer_class, scenario_options
from ...user_code.parameters import to_stored
from ...util.arrays import Array
from ...util.serialization import to_plain
from ..document import Document, Key
from ..matrices import Matrices
from ..method_choice import MethodChoice, choose_method
from ..observer_schema import Shared
from ..saving import bare
from .network import known_agent

_DEFAULT_WINDOW = 16
_OF_USER_METHODS = ("parameters", "reference")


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
    choice = _chosen_method(document, section)
    window = section.window
    if window is None:
        window = max(_DEFAULT_WINDOW, longest_wait(list(agents), schedule) if schedule else 0)
    asked = Options(
        method=choice.name,
        x0=matrices.vector(("observer", "x0"), section.x0, n, "state"),
        P0=P0,
        window=window,
        max_hops=section.max_hops,
        diffuse=diffuse,
        estimate=section.estimate or "predicted",
        hops_per_step=hops_per_step,
        resend=bool(section.resend),
        own=_declared_options(document, section, agents),
    )
    return with_choice(asked, choice)


def with_choice(asked: Options, choice: MethodChoice) -> Options:
    """The same settings under another method."""
    own = asked.own | {"reference": choice.reference}
    return replace(asked, method=choice.name, code=choice.code, own=own)


def options_for(method: str, asked: Options) -> Options:
    """Without the settings that the method has no use for."""
    kind = observer_class(method)
    options = replace(asked, method=method)
    if method in METHODS:
        own = {key: value for key, value in asked.own.items() if key not in _OF_USER_METHODS}
        options = replace(options, code=None, own=own)
    if not kind.bounds_hops:
        options = replace(options, max_hops=None)
    if not kind.optimal:
        options = replace(options, hops_per_step=1, resend=False)
    return options


def _chosen_method(document: Document, section: Shared) -> MethodChoice:
    key = ("observer", "method")
    try:
        choice = choose_method(section.method, [document.folder_for(key, str(section.method))])
    except Refused as reason:
        raise document.refusal(key, str(reason)) from None
    # The scenario that a run folder keeps must find the file from there.
    section.method = choice.reference or choice.name
    return choice


def _declared_options(document: Document, section: Shared, agents: Collection[str]) -> dict[str, Any]:
    values = {}
    for name, option in scenario_options().items():
        value = getattr(section, name, None)
        if value not in (None, option.default) or option.in_format_1:
            values[name] = _parameters(document, value) if name == "parameters" else bare(value)
    for name in values["gamma"] if isinstance(values["gamma"], dict) else ():
        known_agent(document, ("observer", "gamma", name), name, agents)
    for name, hops in values["poles"].items():
        key = ("observer", "poles", name)
        known_agent(document, key, name, agents)
        hops[:] = [to_plain(_poles(document, key, hop), text=True) for hop in hops]
    return values


def _parameters(document: Document, given: Any) -> Any:
    try:
        return to_stored(given)
    except Refused as reason:
        raise document.refusal(("observer", "parameters"), str(reason)) from None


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
