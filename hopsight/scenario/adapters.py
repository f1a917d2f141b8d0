"""Objects of python-control, SciPy and NetworkX, as the keys of a scenario. None of them is imported."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from ..errors import Refused
from .document import Assuming, Document


def plant_keys(plant: Any, more: dict[str, Any]) -> dict[str, Any]:
    if isinstance(plant, Mapping):
        return dict(plant) | more
    if all(hasattr(plant, name) for name in ("A", "B", "C", "D", "dt")):
        keys: dict[str, Any] = {"A": plant.A}
        keys |= {name: getattr(plant, name) for name in "BCD" if np.size(getattr(plant, name))}
    elif all(hasattr(plant, name) for name in ("updfcn", "outfcn", "params", "dt")):
        keys = _function_keys(plant)
        more = more | {"parameters": keys["parameters"] | dict(more.get("parameters") or {})}
    else:
        raise Refused(
            "plant: expected a dict of keys, a StateSpace or a NonlinearIOSystem, but got a "
            f"{type(plant).__name__}. Convert it."
        )
    keys["time"] = "discrete" if plant.dt else "continuous"
    if plant.dt and plant.dt is not True:
        keys["period"] = plant.dt
    for key, letter in (("states", "x"), ("outputs", "y"), ("inputs", "u")):
        labels = list(getattr(plant, f"{key[:-1]}_labels", ()))
        if labels != [f"{letter}[{index}]" for index in range(len(labels))]:
            keys[key] = labels
    if "period" in keys and more.get("period", plant.dt) != plant.dt:
        raise Refused(
            f"plant.period: it is {more['period']}, and the system is sampled at dt = {plant.dt}. "
            "Leave period out, or give the continuous system."
        )
    # SciPy's None means continuous, and python-control's means that nobody has said.
    if plant.dt is None and hasattr(plant, "isctime") and "time" not in more:
        guess = "the system has dt=None, and is taken to be continuous. Give it dt=0, or its period as dt."
        return Assuming(keys | more, {"time": guess})
    return keys | more


def _function_keys(system: Any) -> dict[str, Any]:
    """Of a NonlinearIOSystem, whose functions take the time first."""
    if not system.nstates or system.updfcn is None or system.ninputs is None:
        raise Refused("plant: the system does not say how many states and inputs it has. Give it both.")
    keys = {
        "f": partial(system.updfcn, 0.0),
        "parameters": dict(system.params),
        "states": [f"x{index + 1}" for index in range(system.nstates)],
        "inputs": [f"input_{index + 1}" for index in range(system.ninputs)],
    }
    for function in filter(None, (system.updfcn, system.outfcn)):
        if _depends_on_time(function, system):
            raise Refused("plant: the system depends on the time t. Make the time a state, or an input.")
    if system.outfcn is None:
        return keys | {"C": np.eye(system.nstates)}
    return keys | {"h": partial(system.outfcn, 0.0)}


def _depends_on_time(function: Any, system: Any) -> bool:
    def at(time: float) -> Any:
        return function(
            time, np.linspace(0.3, 0.7, system.nstates), np.full(system.ninputs, 0.5), system.params
        )

    # A function that fails is refused later, with its line.
    with suppress(Exception), np.errstate(all="ignore"):
        first, *later = (np.array(at(time), float) for time in (0.0, 1.0, 7.3, 1e6 + 1))
        return not all(np.array_equal(first, other, equal_nan=True) for other in later)
    return False


def network_keys(network: Any) -> Any:
    if hasattr(network, "is_directed") and hasattr(network, "edges"):
        return {"links": _links(network.edges(), "->" if network.is_directed() else "<->")}
    if isinstance(network, str):
        return {"topology": network}
    if type(network).__module__.startswith("networkx") and "Edge" in type(network).__name__:
        # The edges of a graph with no directions hold each pair both ways round.
        backwards = [(b, a) for a, b, *rest in network if (b, a, *rest) in network]
        return {"links": _links([*network, *backwards], "->")}
    if isinstance(network, Mapping) or not isinstance(network, Iterable):
        return network
    if getattr(network, "ndim", 1) > 1:
        raise Refused(
            "network: an array may be pairs or an adjacency matrix. "
            "Give a list of links, or networkx.from_numpy_array(matrix)."
        )
    links = list(network)
    if not links or not all(isinstance(link, list | tuple) and len(link) == 2 for link in links):
        return {"links": links}
    pairs = {(str(a), str(b)) for a, b in links}
    if any((b, a) in pairs for a, b in pairs if a != b):
        return {"links": _links(links, "->")}
    guess = "each pair is taken as a link both ways. Write 'a <-> b' to say so, or 'a -> b' for one way."
    return Assuming({"links": _links(links, "<->")}, {"links": guess})


def warn_of_assumptions(document: Document) -> None:
    for name, section in document.data.items():
        if isinstance(section, Assuming):
            for key, guess in section.assumptions.items():
                document.warn((name, key), guess)


def _links(edges: Iterable[Any], arrow: str) -> list[str]:
    return [f"{a} {arrow} {b}" for a, b, *_ in edges if a != b]
