"""`relay-kalman`: each agent computes the conditional mean of the readings that have reached it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from typing import Self

import numpy as np

from ..errors import Refused
from ..filters.choice import roll_for
from ..filters.error_bounds import limits_of
from ..filters.gate import Outlier
from ..filters.kalman_updates import Covariance
from ..filters.liars.hypotheses import Hypotheses
from ..filters.liars.roll import OutvotingRoll
from ..filters.linear_roll import LinearRoll
from ..filters.plan import ArrivalPlan
from ..filters.recovery import Recovery
from ..filters.roll import Belief, Roll, Settings
from ..filters.steady_gains import steady_gains
from ..health.kinds import sensors as kinds
from ..health.outlier_watch import OutlierWatch
from ..maths.work import product_seconds, update_seconds
from ..models.readings import Readings
from ..models.sensor import Sensor
from ..network.graph import Phase
from ..network.schedule import arrival_ages
from ..network.view import View
from ..progress.reports import counted
from ..util.arrays import Array
from .base import Analysis, Observer, Warn
from .options import Option


class RelayKalman(Observer):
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
    liars = Option("liars", int, 0, "relay-kalman: how many sensors may be wrong at once", essential=True)

    def __init__(self, view: View) -> None:
        super().__init__(view)
        if self.within is not None:
            self._keep_nearest(self.within)
        self._watch: OutlierWatch | None = None
        self._hypotheses = self._possible_liars() if self.liars else None

    def _possible_liars(self) -> Hypotheses | None:
        """None if there is no sensor that the others can check."""
        plan = self.plan()
        try:
            hypotheses = Hypotheses(self.model, plan.sensors, self.liars, plan.lag + self.options.window)
        except Refused as size:
            raise Refused(
                f"with observer.liars: {self.liars}, agent {self.name} needs {size}. Lower that key, or "
                f"give it fewer sensors by observer.max_hops, observer.within or agents.{self.name}.ignore"
            ) from None
        return hypotheses if len(hypotheses) > 1 else None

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
        sensors = {name: infos[name].sensor for name in sorted(self.sources) if infos[name].sensor.p}
        if not schedule:
            return ArrivalPlan(sensors, {name: (self.sources[name].age,) for name in sensors})
        ages = arrival_ages(list(infos), schedule, self.name, self.options.hops_per_step)
        return ArrivalPlan(sensors, {name: tuple(ages[name].tolist()) for name in sensors})

    def start(self, step: int, estimate: Array, root: Array | None) -> None:
        plan = self.plan()
        prior = Belief(estimate, Covariance(self.prior_root(step) if root is None else root))
        settings = Settings(
            self.options.filtered,
            self.gate,
            self.options.diffuse,
            plan.lag,
            self.sensor,
            self.view.spec.plane,
        )
        new_roll = partial(self._new_roll, plan.sensors, settings)
        self._roll = new_roll(step, prior)
        if self.gate is not None or not (self.model.is_linear and self._roll.table.function.is_linear):
            self._watch = OutlierWatch(self.name, plan.sensors, self.gate, self.notices)
            self._recovery = Recovery(plan.sensors, step, new_roll)

    def _new_roll(self, sensors: Mapping[str, Sensor], settings: Settings, step: int, prior: Belief) -> Roll:
        if self._hypotheses is None:
            self._name_liars(step, {})
            return roll_for(self.model, sensors, step, prior, settings)
        return OutvotingRoll(self.model, sensors, step, prior, settings, self._hypotheses, self.left_out)

    # These are read from the roll only when somebody asks, which in most steps nobody does.
    estimate = property(lambda self: self._roll.predicted.x)
    root = property(lambda self: self._roll.predicted.covariance.root)
    deviations = property(lambda self: self._roll.deviations)
    filtered = property(lambda self: self._roll.filtered.x)
    filtered_root = property(lambda self: self._roll.filtered.covariance.root)

    @property
    def filtered_std(self) -> Array | None:
        return self._roll.filtered_std

    @property
    def steps_at_once(self) -> int:
        return self._roll.steps_at_once

    @property
    def fills_plane(self) -> bool:
        return bool(self.model.functions)

    def step(self, step: int, u: Array, readings: Readings, shared: dict[str, bytes]) -> None:
        self.advance(range(step, step + 1), readings, shared, None)

    def advance(self, steps: range, readings: Readings, shared: dict[str, bytes], rows: Array | None) -> None:
        if self._watch is None:
            self._roll.advance(steps, readings, rows)
            return self._take_verdicts()
        came = readings.sources_that_came(steps)
        done = 0
        while done < len(steps):
            part = slice(done, done + self._recovery.steps_at_once)
            self._roll.advance(steps[part], readings, None if rows is None else rows[part])
            self._take_verdicts()
            for step, sources, outliers in self._judged(steps[part], came[part]):
                found = self._recovery.review(step, sources, outliers, self._roll, readings)
                if found is not None:
                    self._roll, source = found
                    self._watch.start_anew(step, source)
                self._watch.review(step, sources, outliers)
            done = part.stop

    def skip(self, steps: range, readings: Readings) -> None:
        self._roll.skip(steps, readings)
        self._take_verdicts()
        if self._watch is not None:
            self._recovery.skip()
            for judged in self._judged(steps, readings.sources_that_came(steps)):
                self._watch.review(*judged)

    def adapted(self, view: View, step: int, warn: Warn) -> Observer:
        return self

    def _take_verdicts(self) -> None:
        while self._roll.verdicts:
            self._name_liars(*self._roll.verdicts.pop(0))

    def _name_liars(self, step: int, liars: Mapping[str, int]) -> None:
        for source in sorted(self.left_out.keys() - liars.keys()):
            self.notices.append(kinds.taken_back(source).at(step))
        for source in sorted(liars.keys() - self.left_out.keys()):
            kind = kinds.outvoted if source == self.name else kinds.left_out
            self.notices.append(kind(source, liars[source]).at(step))
        self.left_out = liars

    def _judged(self, steps: range, came: list[list[str]]) -> list[tuple[int, list[str], list[Outlier]]]:
        """Each of the steps just taken, with the sources that came in it and the outliers found in it."""
        found = defaultdict(list)
        for step, outlier in self._roll.outliers:
            found[step].append(outlier)
        self._roll.outliers.clear()
        return [(step, sources, found[step]) for step, sources in zip(steps, came, strict=True)]

    @classmethod
    def analyse(cls, observers: Mapping[str, Self], schedule: tuple[Phase, ...]) -> Analysis:
        anyone = next(iter(observers.values()))
        limits = limits_of(anyone.model)
        decay = max(observer.steady_filter().decay for observer in observers.values())
        plans = {name: observer.plan(schedule) for name, observer in observers.items()}
        steady = {name: limits.covariances(plans[name]) for name in counted(plans, "Verifying")}

        def over_run(initial: Array, steps: int) -> dict[str, float]:
            return {
                name: observers[name]._over_run(plan, initial, steps)
                for name, plan in counted(plans.items(), "Following the error over the run")
            }

        def run_seconds(steps: int) -> float:
            n = anyone.model.n
            return steps * sum(
                (plan.lag + 2)
                * (update_seconds(n, sum(s.p for s in plan.sensors.values())) + 2 * product_seconds(n))
                for plan in plans.values()
            )

        def response(name: str) -> tuple[Array, Array, Array]:
            return _response(limits.error_maps(plans[name]))

        filtered = {name: both.filtered for name, both in steady.items()}
        predicted = {name: both.predicted for name, both in steady.items()}
        return Analysis(
            decay,
            predicted,
            over_run,
            run_seconds,
            response if all(plan.period == 1 for plan in plans.values()) else None,
            facts={
                "mean_errors": {"predicted": _mean_trace(predicted), "filtered": _mean_trace(filtered)},
                "gains": lambda: {name: steady_gains(limits, plan.sensors) for name, plan in plans.items()},
            },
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
        roll = LinearRoll(self.model, plan.linear_sensors(), 0, prior, settings, may_relax=False)

        def error(carried: Array, covariance: Covariance) -> float:
            return float(np.vdot(covariance.root, covariance.root) + np.vdot(carried @ surplus, carried))

        errors = [] if filtered else [error(*prior)]
        windows = plan.zero_readings(self.model.m, self.model.n)
        for step, readings in zip(range(steps - len(errors)), windows, strict=False):
            roll.advance(range(step, step + 1), readings)
            errors.append(error(*(roll.filtered if filtered else roll.predicted)))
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
