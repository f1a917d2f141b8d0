"""The error that is expected of a simulated run itself, which may end before its errors have settled."""

from __future__ import annotations

import numpy as np

from ..observers.base import Analysis
from ..scenario import Scenario

_SETTLED = 0.01  # what may be left of the first squared error, half-way through a run
_MOST_SECONDS = 5.0


def run_error(scenario: Scenario, analysis: Analysis, steps: int) -> float | None:
    """The agents' mean `mse` over the second half of so many steps, or None if it is not finite."""
    offset = scenario.initial_state - scenario.options.x0
    with np.errstate(all="ignore"):
        by_agent = analysis.over_run(scenario.initial_covariance + np.outer(offset, offset), steps)
    error = float(np.mean(list(by_agent.values())))
    return error if np.isfinite(error) else None


def unsettled_run_error(scenario: Scenario, analysis: Analysis | None) -> float | None:
    """That of the scenario's run, if it is too short to settle and the figure is quick to work out."""
    steps = scenario.steps
    if analysis is None or not steps or not scenario.simulated or analysis.decay**steps < _SETTLED:
        return None
    if analysis.run_seconds(steps) > _MOST_SECONDS:
        return None
    return run_error(scenario, analysis, steps)
