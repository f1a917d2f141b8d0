"""`switching-hinf`: the least H∞ bound μ from noise to error, when every graph is connected.

It solves the switching-topologies paper's LMI (43). That matrix is an arrow: the agents' blocks touch
only its first row and column. So it is split, with no loss, into one small inequality per agent.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hopsight.errors import Refused
from hopsight.maths import lmi
from hopsight.network.graph import routes_to
from hopsight.network.view import Options
from hopsight.util.arrays import Array

from ..base import Problem
from ..options import Option
from .sampled_consensus import Design, SampledConsensus

P_MIN = Option("p_min", float, 0.1, "switching-hinf: the lower bound on each P", gt=0, in_format_1=True)
CHI_MAX = Option(
    "chi_max", float, 200.0, "switching-hinf: the upper bound on the coupling", gt=0, in_format_1=True
)
_MOST_WORK = 2e10
_PACES = (3.0, 1.0, 0.3, 0.1)  # per period: the bounds to try when the optimum is too quick to be sampled


class SwitchingHinf(SampledConsensus):
    """The sampled consensus observer, with the gains of the least H∞ bound μ.

    `p_min` bounds each P_i from below, and `chi_max` bounds χ. μ holds for the continuous observer.
    """

    p_min = P_MIN
    chi_max = CHI_MAX

    @classmethod
    def designs(cls, A: Array, outputs: dict[str, Array], problem: Problem) -> Iterator[Design]:
        n = len(A)
        N = len(outputs)
        options = problem.options
        for index, graph in enumerate(problem.graphs):
            if len(routes_to(next(iter(graph)), graph)) < N:
                which = f"entry {index + 1} of the schedule" if problem.schedule else "this network"
                raise Refused(f"it needs every graph to be connected, and {which} is not")
        work = sum(((3 * n + len(C)) ** 2 / 2) ** 3 + 2e7 for C in outputs.values())
        if work > _MOST_WORK:
            raise Refused(f"it is too large to design: an LMI for {N} agents of {n} states takes minutes")
        design = _solve(A, outputs, options, None)
        if design is None:
            raise Refused(
                f"its LMI has no solution that the solver can find with χ ≤ {CHI_MAX.of(options):g} and "
                f"P ⪰ {P_MIN.of(options):g} I. A higher observer.chi_max or a lower observer.p_min may do"
            )
        yield design
        for pace in _PACES[: int(_MOST_WORK / work) - 1]:
            if gentler := _solve(A, outputs, options, pace / problem.model.period):
                yield gentler


def _solve(A: Array, outputs: dict[str, Array], options: Options, fastest: float | None) -> Design | None:
    """`fastest` bounds, per second, how quickly the sensor and each neighbour may pull an estimate."""
    n = len(A)
    N = len(outputs)
    cvxpy = lmi.modelling()
    identity = np.eye(n)
    connectivity = 2 * (1 - np.cos(np.pi / N))  # no connected graph of N agents has less
    mu_squared = cvxpy.Variable()
    chi = cvxpy.Variable(nonneg=True)
    constraints = [chi <= CHI_MAX.of(options)]
    unknowns = {}
    corner = -N * identity
    for name, C in outputs.items():
        sensed = C if len(C) else np.zeros((1, n))
        P = cvxpy.Variable((n, n), symmetric=True)
        share = cvxpy.Variable((n, n), symmetric=True)
        Y = cvxpy.Variable((n, len(sensed)))
        half = P @ A + Y @ sensed
        Lambda = half + half.T
        Xi = cvxpy.hstack([P, Y])
        rows = [
            [share, -Lambda, Xi],
            [-Lambda, (2 * connectivity * chi - 1) * identity - Lambda, Xi],
            [Xi.T, Xi.T, mu_squared * np.eye(n + len(sensed))],
        ]
        constraints += [lmi.positive(rows), P >> P_MIN.of(options) * identity]
        if fastest is not None:
            pull = Y @ sensed / fastest
            constraints += [P >> chi / fastest * identity, lmi.positive([[P, pull], [pull.T, P]])]
        corner = corner - Lambda - share
        unknowns[name] = P, Y
    if not lmi.minimise(mu_squared, [*constraints, lmi.positive([[corner]])]):
        return None
    return {
        name: {
            "L": np.linalg.solve(P.value, Y.value)[:, : len(outputs[name])].copy(),
            "coupling": chi.value * np.linalg.inv(P.value),
            "mu": np.sqrt([mu_squared.value]),
        }
        for name, (P, Y) in unknowns.items()
    }
