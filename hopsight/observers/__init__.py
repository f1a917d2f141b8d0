"""The table of methods. A new method is one file here and one line below."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .base import Observer

DEFAULT = "relay-kalman"
METHODS = {
    "relay-kalman": "relay_kalman:RelayKalman",
    "subspace-poles": "subspace_poles:SubspacePoles",
    "subspace-lq": "subspace_lq:SubspaceLQ",
    "fusion-stable": "fusion_stable:FusionStable",
    "fusion-optimal": "fusion_optimal:FusionOptimal",
    "fixed-information": "fixed_information:FixedInformation",
    "consensus-kalman": "consensus_kalman:ConsensusKalman",
    "switching": "switching:Switching",
    "switching-hinf": "switching_hinf:SwitchingHinf",
}


def observer_class(method: str) -> type[Observer]:
    """Imports only the method that is asked for."""
    module, name = METHODS[method].split(":")
    kind: type[Observer] = getattr(import_module(f".{module}", __name__), name)
    return kind
