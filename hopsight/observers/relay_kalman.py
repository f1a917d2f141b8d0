"""`relay-kalman`: each agent computes the conditional mean of the readings that have reached it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Self

import numpy as np

from ..errors import Refused
from ..filters.error_bounds import limits_of
from ..filters.kalman_filter import RunningFilter
from ..filters.kalman_updates import Covariance
from ..filters.out_of_sequence import Belief, Settings
from ..filters.plan import ArrivalPlan
from ..health.outlier_watch import OutlierWatch
from ..models.readings import Readings
from ..network.graph import Phase
from ..network.schedule import arrival_ages
from ..network.view import View
from ..progress.reports import counted
from ..util.arrays import Array
from .base import Analysis, Observer, Warn
from .batched import Batched, BatchedSteps
from .options import Option


class RelayKalman(Observer, Batched):
    """x̂_i(k+1) = E[x(k+1) | every y_j(t) that has reached agent i by step k].

    `max_hops` bounds the sensors that it uses, and `within` takes the fewest hops that bring the error within
    that factor of the limit. A reading counts if it is at most `window` steps later than the farthest
    sensor's. With nonlinear sensors it is an extended Kalman filter.
    """

    relays = True
    optimal = True
    on_schedule = True
    uses_prior = True
    tracks_covariance = True
    bounds_hops = True
    nonlinear = True
    no_filtered_form = None

    within = Option[float | None](
        "within",
        float,
        None,
        "relay-kalman: the fewest hops that come within this factor of the limit",
        ge=1,
        in_format_1=True,
    )
    gate = Option[float | None](
        "gate",
        float,
        None,
        "relay-kalman: down-weight a reading that is more standard deviations off",
        gt=0,
        essential=True,
    )

    def __init__(self, view: View) -> None:
        super().__init__(view)
        if self.within is not None:
            self._keep_nearest(self.within)
        self._watch: OutlierWatch | None = None
        self._input = np.zeros((self.model.m, 1))  # the newest, in place of that of the coming step

    def _keep_nearest(self, factor: float) -> None:
        everyone = self.sources
        try:
            enough = factor * self._steady_error()
        except Refused:
            return
        for most in sorted({0, *(route.hops for route in everyone.values())}):
            self.sources = {name: route for name, route in everyone.items() if route.hops <= most}
            try:
                if self._steady_error() <= enough:
                    return
            except Refused:
                continue

    def _steady_error(self) -> float:
        return float(np.trace(limits_of(self.model).covariances(self.plan()).of(self.options.filtered)))

    def plan(self, schedule: tuple[Phase, ...] = ()) -> ArrivalPlan:
        """The sensors that it uses, and when their readings arrive if nothing goes wrong."""
        infos = self.view.infos
        sensors = {name: infos[name].sensor for name in sorted(self.sources)}
        if not schedule:
            return ArrivalPlan(sensors, {name: (route.age,) for name, route in self.sources.items()})
        ages = arrival_ages(list(infos), schedule, self.name, self.options.hops_per_step)
        return ArrivalPlan(sensors, {name: tuple(ages[name].tolist()) for name in sensors})

    def start(self, step: int, estimate: Array, root: Array | None) -> None:
        plan = self.plan()
        prior = Belief(estimate, Covariance(self.prior_root(step) if root is None else root))
        settings = Settings(self.options.filtered, self.gate, self.options.diffuse, plan.lag)
        self._filter = RunningFilter(self.model, plan.sensors, step, prior, settings)
        self._is_ready = step > 0 or self.view.spec.scheduled  # then it cannot foresee the arrivals
        if self.gate is not None or not self._filter.exact.is_linear:
            self._watch = OutlierWatch(self.name, plan.sensors, self.gate, self.notices)
        self._follow()

    def get_ready(self) -> None:
        # The first step does this if nobody has before, so that the numbers are the same to the last bit.
        if not self._is_ready:
            self._is_ready = True
            self._filter.get_ready(self.plan())

    def step(self, step: int, u: Array, readings: Readings, shared: dict[str, bytes]) -> None:
        self.get_ready()
        self._input = u
        self._filter.advance(step, u, readings.fresh, readings.depth)
        self._follow()
        self._watch_over(step, readings)

    def skip(self, step: int, u: Array, readings: Readings) -> None:
        self._is_ready = True
        self._filter.advance(step, u, readings.fresh, readings.depth, lazily=True)
        if self._watch is not None:
            self._watch.count([reading.source for reading in readings.fresh])

    def catch_up(self) -> None:
        self._filter.catch_up()
        self._follow()

    @property
    def can_repeat(self) -> bool:
        return self._filter.is_steady

    def repeat(self, first: int, inputs: list[Array], arrivals: list[bytes], depth: int) -> BatchedSteps:
        running = self._filter
        estimate = running.estimate
        covariance = running.covariance
        was_steady = running.is_steady
        taken = []
        step = first
        for steps in running.repeat(first, inputs, arrivals, depth):
            taken.append(steps)
            if self._watch is not None:
                self._watch.repeat(
                    step, len(steps.predicted), running.sources_when_steady, running.exact.outliers
                )
            step += len(steps.predicted)
        self._follow()
        predicted = np.vstack([estimate.T, *(steps.predicted for steps in taken)])[:-1]
        filtered = np.vstack([steps.filtered for steps in taken]) if self.options.filtered else None
        if was_steady and all(steps.covariance is covariance for steps in taken):
            return BatchedSteps(predicted, filtered)
        counts = [len(steps.predicted) for steps in taken]
        deviations = [self._deviations(covariance), *(self._deviations(steps.covariance) for steps in taken)]
        filtered_std = None
        if self.options.filtered:
            rows = [np.linalg.norm(steps.filtered_covariance.root, axis=0) for steps in taken]
            filtered_std = np.repeat(rows, counts, axis=0)
        return BatchedSteps(
            predicted, filtered, np.repeat(deviations, [1, *counts], axis=0)[:-1], filtered_std
        )

    def adapted(self, view: View, step: int, warn: Warn) -> Observer:
        return self

    def _follow(self) -> None:
        running = self._filter
        self.estimate = running.estimate
        self.root = running.covariance.root
        self.deviations = self._deviations(running.covariance)
        if running.exact.corrections is not None:
            self.filtered = running.filtered
            self.filtered_root = running.filtered_covariance.root

    def _deviations(self, covariance: Covariance) -> Array:
        if covariance.deviations is None or not self.sensor.is_linear:
            C = self.sensor.jacobian(self.estimate[:, 0], self._input[:, 0])
            U = covariance.root
            mapped = np.concatenate([U, U.dot(C.T)], axis=1)
            mapped *= mapped
            covariance.deviations = np.sqrt(np.add.reduce(mapped))
        return covariance.deviations

    def _watch_over(self, step: int, readings: Readings) -> None:
        if self._watch is not None:
            self._watch.count([reading.source for reading in readings.fresh])
            self._watch.review(step, self._filter.exact.outliers)

    @classmethod
    def analyse(cls, observers: Mapping[str, Self], schedule: tuple[Phase, ...]) -> Analysis:
        anyone = next(iter(observers.values()))
        limits = limits_of(anyone.model)
        decay = max(observer.steady_filter().decay for observer in observers.values())
        plans = {name: observer.plan(schedule) for name, observer in observers.items()}
        steady = {name: limits.covariances(plans[name]) for name in counted(plans, "Verifying")}

        def over_run(initial: Array, steps: int) -> dict[str, float]:
            return {name: observers[name]._over_run(plan, initial, steps) for name, plan in plans.items()}

        def response(name: str) -> tuple[Array, Array, Array]:
            return _response(limits.error_maps(plans[name]))

        filtered = {name: both.filtered for name, both in steady.items()}
        predicted = {name: both.predicted for name, both in steady.items()}
        return Analysis(
            decay,
            predicted,
            over_run,
            response if all(plan.period == 1 for plan in plans.values()) else None,
            facts={"mean_errors": {"predicted": _mean_trace(predicted), "filtered": _mean_trace(filtered)}},
            filtered_covariance=filtered if anyone.options.filtered else None,
        )

    def _over_run(self, plan: ArrivalPlan, initial: Array, steps: int) -> float:
        # Started from the identity, the estimate is the map from the first error to the present one.
        # It carries the difference between the true first error and the one that the filter assumes.
        root = self.prior_root(0)
        surplus = initial - root.T @ root
        filtered = self.options.filtered
        prior = Belief(np.eye(self.model.n), Covariance(root))
        settings = Settings(filtered, lag=plan.lag)
        running = RunningFilter(self.model, plan.linear_sensors(), 0, prior, settings, may_relax=False)

        def error(carried: Array, covariance: Covariance) -> float:
            return float(np.vdot(covariance.root, covariance.root) + np.vdot(carried @ surplus, carried))

        errors = [] if filtered else [error(*prior)]
        for _ in running.on_zero_readings(plan, steps - len(errors)):
            if filtered:
                errors.append(error(running.filtered, running.filtered_covariance))
            else:
                errors.append(error(running.estimate, running.covariance))
        return max(float(np.mean(errors[steps // 2 :])), 0.0)


def _mean_trace(covariances: dict[str, Array]) -> float:
    return float(np.mean([np.trace(P) for P in covariances.values()]))


def _response(maps: list[Array]) -> tuple[Array, Array, Array]:
    """The (F, E, H) of `Analysis.response`, from the error maps of the steps since the oldest reading."""
    # The state is the error at the lag where all readings are in, and then the noise of each step since.
    n = len(maps[0])
    size = n * len(maps)
    F = np.eye(size, k=n)
    F[:n, :n] = maps[0]
    E = np.eye(size, n, k=n - size)
    H = np.zeros((n, size))
    onward = np.eye(n)
    for index in reversed(range(len(maps))):
        H[:, index * n : (index + 1) * n] = onward
        onward = onward @ maps[index]
    return F, E, H
