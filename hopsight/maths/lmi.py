"""Linear matrix inequalities, solved by CVXPY with Clarabel."""

from __future__ import annotations

import warnings
from types import ModuleType
from typing import Any

from ..util.extras import require


def modelling() -> ModuleType:
    return require("cvxpy", "lmi", "Its design by linear matrix inequalities")


def positive(blocks: list[list[Any]]) -> Any:
    """The constraint that a symmetric block matrix is positive semidefinite."""
    matrix = modelling().bmat(blocks)
    return (matrix + matrix.T) / 2 >> 0


def minimise(cost: Any, constraints: list[Any]) -> bool:
    """Says whether the variables now hold a solution. The caller verifies what it makes of them."""
    cvxpy = modelling()
    problem = cvxpy.Problem(cvxpy.Minimize(cost), constraints)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            # One thread, so that every process gets the same digits.
            problem.solve(solver=cvxpy.CLARABEL, max_threads=1, max_iter=80)
        except cvxpy.SolverError:
            return False
    return problem.status in (cvxpy.OPTIMAL, cvxpy.OPTIMAL_INACCURATE)
