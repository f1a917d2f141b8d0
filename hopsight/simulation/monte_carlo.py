"""`compare`: several methods on the same noise and the same losses, over many runs.

Where all runs of a method have the same gains, they are the columns of one simulation. Random losses, a gate
and nonlinear sensors make each run's gains its own, and then each run is a simulation by itself.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..analysis.diagnosis import require_detectable
from ..analysis.run_error import run_error
from ..analysis.verification import MethodRefused, Verified, network_limits, start_agents, verify
from ..errors import Refused, RunFailed
from ..observers.lookup import observer_class
from ..progress.bar import ProgressBar
from ..reporting.comparison import Comparison, Setting, Sweep
from ..scenario import Scenario, load
from ..scenario.method_choice import MethodChoice
from ..util.blas_threads import one_thread
from ..util.randomness import stream
from .requests import chosen_methods, require_comparable, swept_key
from .scoring import Score, Tally, score
from .workers import in_order, usable_cores

Warn = Callable[[str], None]

_MOST_RUNS_PER_SEED = 500


def compare_methods(
    scenario: Scenario, runs: int, methods: Any, sweep: Any, warn: Warn, bar: ProgressBar
) -> Comparison | Sweep:
    """`methods` and `sweep` are as the user gave them. Every value is checked before the first run."""
    choices = chosen_methods(scenario, methods)
    if sweep is None:
        return _compare([scenario], runs, choices, warn, bar)[0]
    swept = swept_key(scenario, sweep)
    scenarios = [load(scenario, {swept.key: value}) for value in swept.values]
    return Sweep.of(swept.key, swept.shown_values(), _compare(scenarios, runs, choices, warn, bar))


@dataclass
class _Case:
    """One method in one scenario, and what has come of it so far."""

    scenario: Scenario
    method: MethodChoice
    limits: dict[str, float]
    simulations: int
    columns: int  # the runs in each simulation
    tally: Tally = field(default_factory=Tally)
    design: dict[str, Any] = field(default_factory=dict)  # the figures that need no simulation
    problem: dict[str, Any] | None = None

    def figures(self) -> dict[str, Any]:
        if self.problem is not None:
            return self.problem
        measured = self.tally.figures()
        curve = measured.pop("curve")
        return measured | self.design | {"curve": curve}


class _Task(NamedTuple):
    case: int
    simulation: int


class _Outcome(NamedTuple):
    score: Score | None = None
    design: dict[str, Any] | None = None  # comes with a case's first simulation
    problem: dict[str, Any] | None = None


@one_thread()
def _compare(
    scenarios: list[Scenario], runs: int, methods: list[MethodChoice], warn: Warn, bar: ProgressBar
) -> list[Comparison]:
    for scenario in scenarios:
        require_comparable(scenario, runs)
    warned = dict.fromkeys(warning for scenario in scenarios for warning in scenario.warnings)
    for warning in warned:
        warn(warning)
    groups = [_cases(scenario, methods, runs) for scenario in scenarios]
    cases = [case for group in groups for case in group]
    with closing(bar):
        _simulate(cases, bar)
    for warning in dict.fromkeys(warning for case in cases for warning in _passed_on(case)):
        warn(warning)
    return [
        Comparison({case.method.name: case.figures() for case in group}, _setting(group[0], runs))
        for group in groups
    ]


def _cases(scenario: Scenario, methods: list[MethodChoice], runs: int) -> list[_Case]:
    require_detectable(scenario)
    limits = network_limits(scenario)
    if _gains_differ_by_run(scenario):
        return [_Case(scenario, method, limits, simulations=runs, columns=1) for method in methods]
    return [_Case(scenario, method, limits, simulations=1, columns=runs) for method in methods]


def _gains_differ_by_run(scenario: Scenario) -> bool:
    links = scenario.fault_schedule.links.values()
    lossy = any(0 < chance < 1 for faults in links for chance, _ in faults.losses)
    sensors = [agent.info.sensor for agent in scenario.agents.values()]
    nonlinear = not (scenario.model.is_linear and all(sensor.is_linear for sensor in sensors))
    return lossy or nonlinear or any(scenario.asked_options.own.get(key) for key in ("gate", "liars"))


def _simulate(cases: list[_Case], bar: ProgressBar) -> None:
    def tasks() -> Iterator[_Task]:
        for index, case in enumerate(cases):
            for simulation in range(case.simulations):
                if case.problem is None:
                    yield _Task(index, simulation)

    def show_progress() -> None:
        done = sum(case.simulations if case.problem else len(case.tally.scores) for case in cases)
        bar.show(done / total)

    total = sum(case.simulations for case in cases)
    workers = min(usable_cores(), total)
    worker = _Worker(cases, show_progress if workers == 1 else lambda: None)
    with closing(in_order(worker.do, tasks(), workers, show_progress)) as outcomes:
        for task, outcome in outcomes:
            case = cases[task.case]
            case.problem = case.problem or outcome.problem
            case.design = outcome.design or case.design
            if outcome.score is not None:
                case.tally.add(outcome.score)


class _Worker:
    """Does tasks in one process. It verifies each case once, however many of its runs come this way."""

    def __init__(self, cases: list[_Case], on_batch: Callable[[], None]) -> None:
        self._cases = cases
        self._on_batch = on_batch
        self._verified: dict[int, Verified] = {}

    def do(self, task: _Task) -> _Outcome:
        case = self._cases[task.case]
        try:
            verified = self._ready(task)
            with np.errstate(over="ignore", invalid="ignore"):
                result = score(verified, case.columns, task.simulation, self._on_batch)
        except MethodRefused as refusal:
            return _Outcome(problem={"refused": refusal.reason})
        except Refused as refusal:
            return _Outcome(problem={"refused": str(refusal)})
        except RunFailed as failure:
            which = (
                f"In run {task.simulation + 1:,} of {case.simulations:,}: " if case.simulations > 1 else ""
            )
            return _Outcome(problem={"refused": f"{which}{failure}", "failed": True})
        return _Outcome(result, None if task.simulation else _design_figures(verified, len(result.curve)))

    def _ready(self, task: _Task) -> Verified:
        """With agents that stand at step 0, and the noise of this task's run."""
        case = self._cases[task.case]
        if task.case in self._verified:
            verified = self._verified[task.case]
            specs = {name: agent.spec for name, agent in verified.agents.items()}
            with np.errstate(all="ignore"):
                verified = replace(verified, agents=start_agents(specs, case.columns))
        else:
            verified = verify(case.scenario.with_method(case.method), case.columns, case.limits)
            self._verified = {task.case: verified}
        return replace(
            verified, scenario=_with_noise_of(task.simulation, case.simulations, verified.scenario)
        )


def _with_noise_of(run: int, runs: int, scenario: Scenario) -> Scenario:
    """With the noise that this run has as a column among all, so that a sweep keeps its noise.

    Each run must draw all columns to get its own, so very many runs are cut into groups with drawn seeds.
    """
    if runs == 1:
        return scenario
    width = min(runs, _MOST_RUNS_PER_SEED)
    group, column = divmod(run, width)
    source = scenario.plant.source
    options = source.options | {"column_of": (width, column)}
    if group:
        options["seed"] = int(stream(scenario.run.seed, "runs", group).integers(2**53))
    other = copy.copy(scenario)
    other.plant = replace(scenario.plant, source=replace(source, options=options))
    return other


def _design_figures(verified: Verified, steps: int) -> dict[str, Any]:
    """What the error analysis says, with no faults. A method that has none gets nulls."""
    scenario = verified.scenario
    check = verified.check
    figures: dict[str, Any] = dict.fromkeys(("predicted_mse", "steady_mse", "over_limit", "decay"))
    if verified.analysis is not None:
        steady = float(np.mean([agent["predicted_mse"] for agent in check.agents.values()]))
        limit = float(np.mean([agent["limit_mse"] for agent in check.agents.values()]))
        figures["predicted_mse"] = run_error(scenario, verified.analysis, steps)
        figures["steady_mse"] = steady
        figures["over_limit"] = steady / limit if limit else None
        figures["decay"] = check.decay
    return figures | {"warnings": [text for text in check.warnings if text not in scenario.warnings]}


def _passed_on(case: _Case) -> list[str]:
    """Why a user's method has no figures, and the warnings of the scenario's own method and the best one.

    Those of all methods would be a flood.
    """
    name = case.method.name
    if case.problem is not None and case.method.code is not None:
        return [f"{name} has no figures: {case.problem['refused'].rstrip('.')}."]
    warnings = []
    if name == case.scenario.options.method or observer_class(name).optimal:
        warnings += case.design.get("warnings", ())
    if case.problem is None and case.tally.has_collapsed:
        warnings.append(f"{name} has no finite NEES: its covariance is zero where its error is not.")
    return warnings


def _setting(case: _Case, runs: int) -> Setting:
    scenario = case.scenario
    labels = [label for label, _, _ in scenario.fault_schedule.marks(idle=False)]
    return Setting(
        name=scenario.name,
        runs=runs,
        estimate=scenario.options.estimate,
        limit_mse=float(np.mean(list(case.limits.values()))),
        faults=tuple(labels),
        model_is_exact=scenario.simulated and scenario.actual is scenario.model,
        period=scenario.file.plant.period,
    )
