"""The least error that a network allows: that of the conditional mean of the readings that arrive."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ..errors import Refused, listing
from ..maths.linalg import root, spectral_radius, symmetric, whitener
from ..maths.riccati import predictor_gain, steady_covariance
from ..maths.subspaces import involved, unseen_modes
from ..maths.units import natural_scales
from ..models.model import Model
from ..models.sensor import Sensor
from ..progress.reports import report
from ..util.arrays import Array
from .kalman_updates import EXACT, Covariance
from .linear_roll import LinearRoll
from .plan import ArrivalPlan, common_period
from .roll import Belief, Settings
from .square_root import by_cholesky, compress, correct, predictor_of

_DIFFUSE = 1e8  # times a state's own scale. Its bias and its rounding are then both far below the noise


class SteadyFilter(NamedTuple):
    """The settled Kalman filter on some sensors with no delay.

    P is the covariance of its prediction, for step 0 of the period if it has one. Its error shrinks by the
    factor `decay` in each step.
    """

    P: Array
    root: Array
    decay: float


class SteadyCovariances(NamedTuple):
    """Of the errors of x̂(k|k−1) and x̂(k|k). For a periodic filter they are means over the period."""

    predicted: Array
    filtered: Array

    def of(self, filtered: bool) -> Array:
        return self.filtered if filtered else self.predicted


class Limits:
    """Steady filters of one plant. Agents that use the same sensors share the work.

    Give the sensors in the order of their names, so that every process gets the very same numbers.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self._predictor = predictor_of(model)
        self._filters: dict[frozenset[Sensor], SteadyFilter] = {}
        self._unverified: dict[frozenset[Sensor], Array] = {}
        self._last_plan: tuple[ArrivalPlan, SteadyCovariances] | None = None
        self._outputs: dict[Sensor, Array] = {}

    def steady(self, sensors: Sequence[Sensor]) -> SteadyFilter:
        """Raises Refused if the sensors leave a mode unseen that does not die out."""
        key = frozenset(sensors)
        if key not in self._filters:
            self._filters[key] = self.solve(sensors)
        return self._filters[key]

    def steady_root(self, sensors: Sequence[Sensor]) -> Array:
        """`steady(sensors).root`, but quicker where it is not known yet, as it does not verify the filter."""
        key = frozenset(sensors)
        if key in self._filters or any(sensor.every > 1 for sensor in sensors):
            return self.steady(sensors).root
        if key not in self._unverified:
            try:
                self._unverified[key] = steady_covariance(self.model.A, self._merged(sensors), self.model.Q)
            except np.linalg.LinAlgError:
                return self.steady(sensors).root  # which says why there is none
        return root(self._unverified[key])

    def covariances(self, plan: ArrivalPlan) -> SteadyCovariances:
        """The steady errors when readings come as planned."""
        if self._last_plan is None or self._last_plan[0] != plan:
            start = self.steady(list(plan.sensors.values())).root
            found = self.rolled_forward(start, plan) if plan.period == 1 else self._mean(start, plan)
            self._last_plan = (plan, found)
        return self._last_plan[1]

    def rolled_forward(self, U: Array, plan: ArrivalPlan) -> SteadyCovariances:
        """The errors under a constant plan, from the root U of the prior of the step `plan.lag` back."""
        *older, newest = self._outputs_by_step(plan)
        quickly = True
        for H in older:
            factored = by_cholesky(U, self._predictor.joint(H, np.ones(len(H))), EXACT) if quickly else None
            quickly = factored is not None
            U = (factored or self._predictor.by_qr(U, H)).root
        predicted = self._predictor.by_qr(U, newest).root
        filtered = correct(U, newest)[0]
        return SteadyCovariances(predicted.T @ predicted, filtered.T @ filtered)

    def error_maps(self, plan: ArrivalPlan) -> list[Array]:
        """Under a constant plan, A − K C of each step from the oldest reading to the newest."""
        U = self.steady(list(plan.sensors.values())).root
        maps = []
        for H in self._outputs_by_step(plan):
            U, gain = self._predictor.advance(U, H)
            maps.append(self.model.A - gain @ H)
        return maps

    def diffuse_root(self, sensors: Sequence[Sensor]) -> Array:
        """A prior so wide, in each state's own units, that the first readings decide."""
        A = self.model.A
        seen = self._merged(sensors)
        sensitivity = np.zeros(self.model.n)
        for _ in range(min(self.model.n, 20)):
            sensitivity = np.maximum(sensitivity, np.abs(seen).max(axis=0, initial=0.0))
            seen = seen @ A
        # A state's scale is its steady error, or the change in it that the sensors can just tell.
        resolution = np.divide(1.0, sensitivity, out=np.zeros(len(A)), where=sensitivity > 1e-30)
        error = np.sqrt(np.abs(self.steady(sensors).P.diagonal()))
        # The variance of a state that no noise reaches may be rounding, which is no scale.
        is_rounding = (error < 1e-7 * error.max()) & (resolution > 1e6 * error)
        error = np.where(is_rounding & (error > 0), np.minimum(resolution, error.max()), error)
        scale = np.where(error > 0, np.clip(resolution, error, 1e6 * error), resolution)
        return np.diag(_DIFFUSE * np.where(scale > 0, scale, 1.0))

    def _outputs_by_step(self, plan: ArrivalPlan) -> list[Array]:
        """The whitened outputs that have come of each step, from the oldest to the newest."""
        by_age: dict[int, list[Array]] = {}
        for name, sensor in plan.sensors.items():
            by_age.setdefault(plan.ages[name][0], []).append(self._whitened(sensor))
        outputs = [np.zeros((0, self.model.n))]
        for age in range(plan.lag + 1):
            outputs.append(compress(np.vstack([outputs[-1], *by_age.get(age, [])])))
        return outputs[:0:-1]

    def _mean(self, U: Array, plan: ArrivalPlan) -> SteadyCovariances:
        prior = Belief(np.zeros((self.model.n, 1)), Covariance(U))
        settings = Settings(filtered=True, lag=plan.lag)
        roll = LinearRoll(self.model, plan.linear_sensors(), 0, prior, settings, may_relax=False)
        predicted = np.zeros_like(U)
        filtered = np.zeros_like(U)
        lag = plan.lag
        period = plan.period
        for step, readings in zip(range(lag + period), plan.zero_readings(self.model.m, 1), strict=False):
            roll.advance(range(step, step + 1), readings)
            report(f"Going through the filter's period: step {step:,} of {period:,}")
            if step >= lag:
                predicted += roll.predicted.covariance.root.T @ roll.predicted.covariance.root
                filtered += roll.filtered.covariance.root.T @ roll.filtered.covariance.root
        return SteadyCovariances(symmetric(predicted / period), symmetric(filtered / period))

    def _whitened(self, sensor: Sensor) -> Array:
        if sensor not in self._outputs:
            H = sensor.C / np.sqrt(sensor.R) if sensor.p == 1 else whitener(sensor.R) @ sensor.C
            self._outputs[sensor] = compress(H)
        return self._outputs[sensor]

    def _merged(self, sensors: Iterable[Sensor]) -> Array:
        return compress(np.vstack([np.zeros((0, self.model.n)), *map(self._whitened, sensors)]))

    def solve(self, sensors: Sequence[Sensor]) -> SteadyFilter:
        """As `steady`, for sensors that will not be asked about again."""
        A = self.model.A
        Q = self.model.Q
        C = np.vstack([np.zeros((0, self.model.n)), *(sensor.C for sensor in sensors)])
        modes, subspace = unseen_modes(A, C, Q)
        if modes.size:
            raise Refused(
                f"none of the sensors that it uses sees {describe_modes(self.model, modes, subspace)}"
            )
        period = common_period({sensor.every for sensor in sensors})
        try:
            A, H, Q = self._lifted(sensors, period) if period > 1 else (A, self._merged(sensors), Q)
            known = self._unverified.pop(frozenset(sensors), None)
            P = steady_covariance(A, H, Q) if known is None else known
            decay = spectral_radius(A - predictor_gain(A, H, P) @ H) ** (1 / period)
        except np.linalg.LinAlgError:
            decay = np.inf
        if decay <= 1 + 1e-5:
            return SteadyFilter(P, root(P), decay)
        if period > 1:
            raise Refused("with their `every`, the sensors that it uses miss a mode that does not die out")
        raise Refused(
            "the sensors that it uses see a mode that does not die out too faintly to be told from rounding"
        )

    def _lifted(self, sensors: Sequence[Sensor], period: int) -> tuple[Array, Array, Array]:
        """The A, H and Q for which one step of the Riccati equation is a whole period of this filter.

        They come from a filter that knows the state at the start of the period: how an error in that state
        would carry to the end, how it would show in the innovations, and the covariance at the end.
        """
        n = self.model.n
        carried = np.eye(n)
        shown = np.zeros((0, n))
        U = np.zeros((n, n))
        with np.errstate(all="ignore"):
            for H in self._outputs_of_period(sensors, period):
                factored = self._predictor.by_qr(U, H)
                U = factored.root
                if len(H):
                    innovations = np.linalg.solve(np.tril(factored.columns[: len(H)]), H @ carried)
                    shown = compress(np.vstack([shown, innovations]))
                carried = (self.model.A - factored.gain() @ H) @ carried
            Q = U.T @ U
        if not all(np.isfinite(matrix).all() for matrix in (carried, shown, Q)):
            raise np.linalg.LinAlgError("the error overflows between two readings")
        if unseen_modes(carried, shown, Q)[0].size:
            raise np.linalg.LinAlgError("a mode is hidden by the sampling")
        return carried, shown, Q

    def _outputs_of_period(self, sensors: Sequence[Sensor], period: int) -> Iterator[Array]:
        by_rate = sorted(sensors, key=lambda sensor: sensor.every)
        merged = {
            every: self._merged(alike) for every, alike in groupby(by_rate, lambda sensor: sensor.every)
        }
        for step in range(period):
            due = [H for every, H in merged.items() if step % every == 0]
            yield np.vstack([np.zeros((0, self.model.n)), *due])


def describe_modes(model: Model, modes: np.ndarray, subspace: Array) -> str:
    """The modes and the states that they move, for a message."""
    words = [
        f"{mode.real:.6g}" if abs(mode.imag) < 1e-7 else f"{mode.real:.4g} ± {mode.imag:.4g}i"
        for mode in modes.astype(complex)
        if mode.imag > -1e-7
    ]
    states = listing(model.states[state] for state in involved(subspace, natural_scales(model.A, model.Q)))
    noun = "modes" if len(words) > 1 else "mode"
    return f"the {noun} {listing(words, 6)} (in {states})"


@lru_cache(maxsize=2)
def limits_of(model: Model) -> Limits:
    return Limits(model)
