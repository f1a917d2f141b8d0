"""`fixed-information`: consensus on estimates, weighted by constant information matrices.

    Ω̃_i = Σ_{τ<k̄} β^τ (A^−τ)' (Σ_j (Π^τ)_ij S_j) A^−τ        Ω̄_i = β (A⁻¹)' Ω̃_i A⁻¹
    Ω_i = S_i + Σ_j π_ij Ω̄_j        x̂_i⁺ = A Ω_i⁻¹ (Σ_j π_ij Ω̄_j x̂_j + C_i' R_i⁻¹ y_i)

with S_i = C_i' R_i⁻¹ C_i. The error decays at least as fast as √β.

Rego, Aguiar, Pascoal and Jones, "A Design Method for Distributed Luenberger Observers".
"""

from __future__ import annotations

import numpy as np

from hopsight.errors import Refused
from hopsight.maths.linalg import condition, decouple, modes_beyond, symmetric
from hopsight.network.messages import Round, Rounds

from ..dynamics import ILL_CONDITIONED
from ..exchange import Exchange, Gains
from ..options import Option
from .weights import consensus_weights

_WORST_CONDITION = 1e13


class FixedInformation(Exchange):
    """Modes faster than √β would overflow A^−τ, and need no help: they are split off and only predicted."""

    beta = Option(
        "beta",
        float,
        0.7,
        "fixed-information: the error decays at least as fast as its root",
        gt=0,
        lt=1,
        in_format_1=True,
    )

    def design(self) -> Rounds:
        graph, A, beta = self.view.graph, self.model.A, self.beta
        weights = consensus_weights(graph, self.name)
        T, Z, count = modes_beyond(A, np.sqrt(beta))
        slow, coordinates = Z[:, :count], np.linalg.solve(decouple(T, count), Z.T)[:count]
        backward = np.linalg.inv(T[:count, :count])
        sensing = np.linalg.solve(self.sensor.R, self.sensor.C @ slow).T * self.measures
        own = sensing @ self.sensor.C @ slow
        information = own
        # Π has a positive diagonal, so its primitivity index is the network's diameter.
        for _ in range(self.model.n + max(self.view.reach, 1)):
            carried = symmetric(beta * backward.T @ information @ backward)
            heard = yield dict.fromkeys(self.view.spec.info.tells, Round(design={"information": carried}))
            parts = {name: weights[name] * heard[name].design["information"] for name in self.hears}
            information = own + weights[self.name] * carried + sum(parts.values())
        if condition(information) > _WORST_CONDITION:
            raise Refused(
                f"{ILL_CONDITIONED}: the information matrix of agent {self.name} is singular "
                f"to rounding, as a mode slower than √β = {np.sqrt(beta):.3g} is seen faintly or not at all. "
                "A higher observer.beta may do"
            )
        ahead = A @ slow
        K = ahead @ np.linalg.solve(information, sensing)
        M = {name: ahead @ np.linalg.solve(information, part) @ coordinates for name, part in parts.items()}
        self.gains = Gains(K, M)
