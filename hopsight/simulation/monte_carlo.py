"""`compare`: every method on the same noise."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing
from typing import Any

import numpy as np

from ..analysis.diagnosis import require_detectable
from ..analysis.verification import MethodRefused, Verified, full_views, network_limits, verify
from ..errors import Refused, RunFailed
from ..observers import METHODS
from ..scenario import Scenario
from ..util.blas_threads import one_thread
from ..util.capacity import MAX_RUN_COLUMNS
from ..wire.messages import BATCH
from .engine import Simulation

_STEPS_IF_ENDLESS = 1_000


def compare_methods(scenario: Scenario, runs: int) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each method's figures as means over the agents, or else the reason why it is `refused`."""
    _require_comparable(scenario, runs)
    with one_thread():
        views = full_views(scenario)
        require_detectable(scenario, views)
        limits = network_limits(scenario, views)
    for method in METHODS:
        try:
            figures = compare_method(scenario.with_method(method), runs, limits)
        except MethodRefused as refusal:
            figures = {"refused": refusal.reason}
        except (Refused, RunFailed) as problem:
            figures = {"refused": str(problem)}
        yield method, figures


def _require_comparable(scenario: Scenario, runs: int) -> None:
    most = max(1, MAX_RUN_COLUMNS // (scenario.model.n * len(scenario.agents)))
    if not 1 <= runs <= most:
        raise Refused(f"--runs is {runs:,}. For this scenario it can be from 1 to {most:,}.")
    if scenario.live:
        raise scenario.document.refusal(
            ("plant", "source"),
            "a live source cannot give every method the same readings. Replay an exported run, or simulate.",
        )
    if runs > 1 and not scenario.simulated:
        raise scenario.document.refusal(
            ("plant", "source"), "only a simulated plant has new noise for each run. Leave --runs out."
        )


@one_thread()
def compare_method(scenario: Scenario, runs: int, limits: dict[str, float] | None = None) -> dict[str, Any]:
    verified = verify(scenario, runs, limits)
    agents = verified.check.agents.values()
    steps, mse, sent = _simulate(verified, runs)
    offset = scenario.initial_state - scenario.options.x0
    with np.errstate(all="ignore"):
        predicted = verified.analysis.over_run(scenario.initial_covariance + np.outer(offset, offset), steps)
    steady, limit = (
        float(np.mean([agent[key] for agent in agents])) for key in ("predicted_mse", "limit_mse")
    )
    return {
        "mse": mse,
        "predicted_mse": float(np.mean(list(predicted.values()))),
        "steady_mse": steady,
        "over_limit": steady / limit if limit else None,
        "decay": verified.check.decay,
        "bytes_per_step": sent / steps / len(agents),
    }


def _simulate(verified: Verified, runs: int) -> tuple[int, float | None, int]:
    """The steps, the mean squared error over their second half, and the bytes that all agents sent."""
    errors: list[float] = []
    sent_before_crashes = []
    with closing(Simulation(verified, lambda process, notice: None, runs)) as simulation:
        simulation.on_crash = lambda name: sent_before_crashes.append(simulation.bytes_sent.pop(name))
        truth_rows = slice(simulation.plant.input_rows.stop, None)
        while len(errors) < (verified.scenario.steps or _STEPS_IF_ENDLESS):
            if (record := simulation.step()) is None:
                break
            held = [runner.agent.held[0] for runner in simulation.runners.values() if runner.agent.held]
            wrong = np.array(held) - record[truth_rows] if held else np.array([np.nan])
            errors.append(float(np.vdot(wrong, wrong)) / (runs * len(wrong)))
            for runner in simulation.runners.values():
                runner.row.clear()
                if not len(errors) % BATCH:
                    runner.require_finite()
    if not errors:
        raise RunFailed("The source ended before its first step.")
    known = [error for error in errors[len(errors) // 2 :] if np.isfinite(error)]
    mse = float(np.mean(known)) if known else None
    return len(errors), mse, sum(sent_before_crashes) + sum(simulation.bytes_sent.values())
