"""How one step makes an agent's errors out of the network's errors and the sensors' noise."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from ...util.arrays import Array


class Terms(NamedTuple):
    """Σ_j errors[j] e_j(k) − Σ_j noises[j] v_j(k), for agents j with errors e_j and sensor noises v_j."""

    errors: dict[str, Array]
    noises: dict[str, Array]


class ErrorRule(NamedTuple):
    """An agent's next error is `following` plus the process noise. That of its x̂(k|k) is `filtered`."""

    following: Terms
    filtered: Terms | None = None

    def gains(self, agent: str) -> dict[str, Array]:
        """By name, those of x̂⁺ = F x̂ + K y + Σ_j (M_j x̂_j + K_j y_j), whose error follows this rule."""
        errors, noises = self.following
        named = {"F" if other == agent else f"M_{other}": gain for other, gain in errors.items()}
        return named | {"K" if other == agent else f"K_{other}": gain for other, gain in noises.items()}


Rules = Mapping[str, ErrorRule]
