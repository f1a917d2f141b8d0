"""`fixed-information`: consensus on estimates, weighted by constant information matrices.

    Ω̃_i = Σ_{τ<k̄} β^τ (A^−τ)' (Σ_j (Π^τ)_ij S_j) A^−τ        Ω̄_i = β (A⁻¹)' Ω̃_i A⁻¹
    Ω_i = S_i + Σ_j π_ij Ω̄_j        x̂_i(k|k) = Ω_i⁻¹ (Σ_j π_ij Ω̄_j x̂_j + C_i' R_i⁻¹ y_i)

with S_i = C_i' R_i⁻¹ C_i and x̂_i⁺ = A x̂_i(k|k). The error decays at least as fast as √β.

Rego, Aguiar, Pascoal and Jones, "A Design Method for Distributed Luenberger Observers".
"""

from __future__ import annotations

import numpy as np

from hopsight.errors import Refused
from hopsight.maths.linalg import condition, decouple, modes_beyond, symmetric
from hopsight.network.messages import Round, Rounds
from hopsight.util.arrays import Array

from ..base import Problem
from ..exchange import Exchange, Gains
from ..options import Option
from ..units import Units, in_balanced_units
from ..verification.error_system import ILL_CONDITIONED
from .weights import consensus_weights

_WORST_CONDITION = 1e13


class FixedInformation(Exchange):
    """An observer with constant gains, which neighbours find together by passing information matrices.

    Modes faster than √β would overflow A^−τ, and need no help: they are split off and only predicted.
    """

    no_filtered_form = None

    beta = Option(
        "beta",
        float,
        0.7,
        "fixed-information: the error decays at least as fast as its root",
        gt=0,
        lt=1,
        in_format_1=True,
    )

    @classmethod
    def prepare_again(cls, problem: Problem) -> dict[str, dict[str, Array]]:
        cls.prepare(problem)
        return in_balanced_units(problem)

    def design(self) -> Rounds:
        units = Units(self.view)
        sensor = units.sensor(self.sensor)
        weights = consensus_weights(self.view.graph, self.name)
        T, Z, count = modes_beyond(units.model.A, np.sqrt(self.beta))
        slow = Z[:, :count]
        coordinates = np.linalg.solve(decouple(T, count), Z.T)[:count]
        backward = np.linalg.inv(T[:count, :count])
        sensing = np.linalg.solve(sensor.R, sensor.C @ slow).T
        if not self.measures:
            sensing = np.zeros_like(sensing)
        own = sensing @ sensor.C @ slow
        information = own
        # Π has a positive diagonal, so its primitivity index is the network's diameter.
        for _ in range(self.model.n + max(self.view.reach, 1)):
            carried = symmetric(self.beta * backward.T @ information @ backward)
            heard = yield dict.fromkeys(self.view.spec.info.tells, Round(design={"information": carried}))
            parts = {name: weights[name] * heard[name].design["information"] for name in self.hears}
            information = own + weights[self.name] * carried + sum(parts.values())
        self._require_regular(information)

        def gains_along(directions: Array) -> Gains:
            K = directions @ np.linalg.solve(information, sensing)
            M = {
                name: units.state_gain(directions @ np.linalg.solve(information, part) @ coordinates)
                for name, part in parts.items()
            }
            return Gains(units.output_gain(K, self.sensor), M)

        self.gains = gains_along(units.model.A @ slow)
        if self.options.filtered:
            self.filter_gains = gains_along(slow)

    def _require_regular(self, information: Array) -> None:
        if condition(information) > _WORST_CONDITION:
            raise Refused(
                f"{ILL_CONDITIONED}: the information matrix of agent {self.name} is singular to rounding, "
                f"as a mode slower than √β = {np.sqrt(self.beta):.3g} is seen faintly or not at all. "
                "A higher observer.beta may do"
            )
