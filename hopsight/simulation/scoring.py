"""One simulation of `compare`, measured against its truth, and the sum of many such."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..agent.runner import AgentRunner
from ..analysis.verification import Verified
from ..errors import RunFailed
from ..models.angles import short_way
from ..observers.user.observer import UserObserver
from ..util.arrays import Array
from ..wire.messages import BATCH
from .engine import Simulation

_STEPS_IF_ENDLESS = 1_000
_ROUNDING = 1e-7  # an error that is this share of the state counts as none
_SINGULAR = 1e-12  # the least pivot of a root, as a share of the greatest


class Score(NamedTuple):
    """What one simulation measured, as means over its agents. What is unknown is NaN."""

    curve: Array  # the squared error in each step, as a mean over the runs
    mse_by_run: Array  # over the second half of the steps
    nees: float
    bytes_per_step: float


def score(verified: Verified, runs: int, loss_run: int, on_batch: Callable[[], None]) -> Score:
    """Simulates `runs` runs as the columns of one simulation. `on_batch` is called every few steps."""
    steps = verified.scenario.steps or _STEPS_IF_ENDLESS
    # A rig or a recording may end early, so that its second half is known only afterwards.
    first_scored = steps // 2 if verified.scenario.simulated else 0
    meter = _Meter(runs, first_scored, verified.scenario.model.angles)
    sent_before_crashes = []
    simulation = Simulation(verified, lambda process, notice: None, runs, loss_run=loss_run, recorded=False)
    with closing(simulation):
        simulation.on_crash = lambda name: sent_before_crashes.append(simulation.bytes_sent.pop(name))
        truth_rows = slice(simulation.plant.input_rows.stop, None)
        for step in range(steps):
            if (record := simulation.step()) is None:
                break
            runners = simulation.runners.values()
            meter.add([runner for runner in runners if runner.held], record[truth_rows])
            if (step + 1) % BATCH == 0 or step + 1 == steps:
                for runner in runners:
                    runner.require_finite()
                on_batch()
    sent = sum(sent_before_crashes) + sum(simulation.bytes_sent.values())
    return meter.result(sent / len(verified.agents))


class Tally:
    """The scores of one method's simulations, which become its measured figures."""

    def __init__(self) -> None:
        self.scores: list[Score] = []  # without their curves, which are summed as they come
        self._curve_sum: Array | float = 0.0

    def add(self, new: Score) -> None:
        self._curve_sum = self._curve_sum + new.curve
        self.scores.append(new._replace(curve=np.zeros(0)))

    @property
    def has_collapsed(self) -> bool:
        """Whether a covariance was zero in a direction in which there was an error."""
        return any(entry.nees == np.inf for entry in self.scores)

    def figures(self) -> dict[str, Any]:
        by_run = np.concatenate([entry.mse_by_run for entry in self.scores])
        curve = np.divide(self._curve_sum, len(self.scores))
        return {
            "mse": _known(by_run.mean()),
            "mse_interval": _interval(by_run),
            "nees": _known(np.mean([entry.nees for entry in self.scores])),
            "bytes_per_step": float(np.mean([entry.bytes_per_step for entry in self.scores])),
            "curve": [_known(error) for error in curve.tolist()],
        }


class _Meter:
    """Takes the agents' errors step by step. Each run's own error and NEES count from `first_scored` on."""

    def __init__(self, runs: int, first_scored: int, angles: tuple[int, ...]) -> None:
        self._angles = angles
        self._first_scored = first_scored
        self._curve: list[float] = []
        self._nees: list[float] = []
        self._sum_by_run = np.zeros(runs)
        self._whiteners: dict[str, _Whitener] = {}

    def add(self, agents: list[AgentRunner], truth: Array) -> None:
        error = nees = np.nan
        if agents:
            errors = np.array([agent.held.estimate for agent in agents if agent.held]) - truth
            if self._angles:
                errors[:, self._angles] = short_way(errors[:, self._angles])
            error = float(np.vdot(errors, errors)) / (len(agents) * truth.shape[1])
        if len(self._curve) >= self._first_scored and np.isfinite(error):
            self._sum_by_run += np.einsum("anr,anr->r", errors, errors) / len(agents)
            squares = [self._normalised(agent, own, truth) for agent, own in zip(agents, errors, strict=True)]
            if known := [square for square in squares if square is not None]:
                nees = sum(known) / (len(known) * truth.size)
        self._curve.append(error)
        self._nees.append(nees)

    def result(self, bytes_sent: float) -> Score:
        steps = len(self._curve)
        if not steps:
            raise RunFailed("The source ended before its first step.")
        curve = np.array(self._curve)
        scored = int(np.isfinite(curve[steps // 2 :]).sum())
        if len(self._sum_by_run) == 1 or not scored:
            by_run = np.full(len(self._sum_by_run), _mean_of_known(curve[steps // 2 :]))
        else:
            by_run = self._sum_by_run / scored
        return Score(curve, by_run, _mean_of_known(np.array(self._nees[steps // 2 :])), bytes_sent / steps)

    def _normalised(self, runner: AgentRunner, errors: Array, truth: Array) -> float | None:
        """The sum of e' P⁻¹ e over the runs, or None if the agent keeps no covariance."""
        agent = runner.agent
        if isinstance(agent.observer, UserObserver):
            roots = [root for root in agent.observer.held_roots if root is not None]
            if len(roots) < errors.shape[1]:
                return None
            return sum(_Whitener(root).square(errors[:, [run]], truth) for run, root in enumerate(roots))
        if not agent.observer.tracks_covariance or not runner.held or runner.held.root is None:
            return None
        whitener = self._whiteners.get(agent.name)
        if whitener is None or whitener.root is not runner.held.root:
            whitener = self._whiteners[agent.name] = _Whitener(runner.held.root)
        return whitener.square(errors, truth)


class _Whitener:
    """Gives e' P⁻¹ e for P = root' root. It is infinite if there is an error where P is zero."""

    def __init__(self, root: Array) -> None:
        self.root = root
        self._inverse: Array | None = None
        if root.shape[0] == root.shape[1]:
            self._lu, self._pivots, _ = lapack.dgetrf(root.T)
            sizes = np.abs(self._lu.diagonal())
            if sizes.min() > _SINGULAR * sizes.max():
                return
        # In units of each state's own deviation, small does not pass for zero.
        deviations = np.linalg.norm(root, axis=0)
        deviations[deviations == 0] = 1.0
        self._inverse = np.linalg.pinv((root / deviations).T, _SINGULAR) / deviations

    def square(self, errors: Array, truth: Array) -> float:
        if self._inverse is None:
            whitened, _ = lapack.dgetrs(self._lu, self._pivots, errors)
        else:
            whitened = self._inverse @ errors
            unexplained = np.abs(errors - self.root.T @ whitened).max()
            if unexplained > _ROUNDING * (np.abs(truth).max() + np.abs(errors).max()):
                return np.inf
        return float(np.vdot(whitened, whitened))


def _mean_of_known(values: Array) -> float:
    known = values[~np.isnan(values)]
    return float(known.mean()) if known.size else np.nan


def _known(value: Any) -> float | None:
    return float(value) if -np.inf < value < np.inf else None


def _interval(by_run: Array) -> list[float] | None:
    """Student's 95% interval for the mean over the runs."""
    runs = len(by_run)
    if runs < 2 or not np.isfinite(by_run).all():
        return None
    from scipy.special import stdtrit

    mean = float(by_run.mean())
    scale = mean or 1.0  # the square of a large error would overflow
    half_width = float(stdtrit(runs - 1, 0.975) * (by_run / scale).std(ddof=1) * scale / np.sqrt(runs))
    return [max(mean - half_width, 0.0), mean + half_width]
