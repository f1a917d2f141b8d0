"""`switching-hinf`: the least H∞ bound μ from noise to error, when every graph is connected.

It solves the switching-topologies paper's LMI (43). That matrix is an arrow: the agents' blocks touch
only its first row and column. So it is split, with no loss, into one small inequality per agent.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..errors import Refused
from ..graph import routes_to
from ..maths import lmi
from ..model import Array
from .sampled_consensus import SampledConsensus

if TYPE_CHECKING:
    from ..scenario import Scenario

_MOST_WORK = 2e10


class SwitchingHinf(SampledConsensus):
    """`p_min` bounds each P_i from below, and `chi_max` bounds χ. μ is a bound for the continuous observer."""

    @classmethod
    def solve(cls, A: Array, outputs: dict[str, Array], scenario: Scenario) -> dict[str, dict[str, Array]]:
        n, N, options = len(A), len(outputs), scenario.options
        for index, graph in enumerate(scenario.graphs):
            if len(routes_to(next(iter(graph)), graph)) < N:
                which = f"entry {index + 1} of the schedule" if scenario.schedule else "this network"
                raise Refused(f"it needs every graph to be connected, and {which} is not")
        if sum(((3 * n + len(C)) ** 2 / 2) ** 3 + 2e7 for C in outputs.values()) > _MOST_WORK:
            raise Refused(
                f"it is too large to design: its LMI would take many minutes for {N} agents of {n} states"
            )
        cvxpy, identity = lmi.modelling(), np.eye(n)
        connectivity = 2 * (1 - np.cos(np.pi / N))  # no connected graph of N agents has less
        mu_squared, chi = cvxpy.Variable(), cvxpy.Variable(nonneg=True)
        constraints, unknowns, corner = [chi <= options.chi_max], {}, -N * identity
        for name, C in outputs.items():
            sensed = C if len(C) else np.zeros((1, n))
            P, share = cvxpy.Variable((n, n), symmetric=True), cvxpy.Variable((n, n), symmetric=True)
            Y = cvxpy.Variable((n, len(sensed)))
            half = P @ A + Y @ sensed
            Lambda, Xi = half + half.T, cvxpy.hstack([P, Y])
            rows = [
                [share, -Lambda, Xi],
                [-Lambda, (2 * connectivity * chi - 1) * identity - Lambda, Xi],
                [Xi.T, Xi.T, mu_squared * np.eye(n + len(sensed))],
            ]
            constraints += [lmi.positive(rows), P >> options.p_min * identity]
            corner = corner - Lambda - share
            unknowns[name] = P, Y
        if not lmi.minimise(mu_squared, [*constraints, lmi.positive([[corner]])]):
            raise Refused(
                f"its LMI has no solution that the solver can find with χ ≤ {options.chi_max:g} and "
                f"P ⪰ {options.p_min:g} I. A higher observer.chi_max or a lower observer.p_min may do"
            )
        return {
            name: {
                "L": np.linalg.solve(P.value, Y.value)[:, : len(outputs[name])].copy(),
                "coupling": chi.value * np.linalg.inv(P.value),
                "mu": np.sqrt([mu_squared.value]),
            }
            for name, (P, Y) in unknowns.items()
        }
