"""`relay-kalman`: each agent computes the conditional mean of the readings that have reached it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Self

import numpy as np

from ..errors import Refused
from ..filters.error_bounds import limits_of
from ..filters.out_of_sequence import OutOfSequenceFilter
from ..maths.linalg import symmetric
from ..models.readings import Reading, Readings
from ..network.graph import Phase
from ..network.schedule import arrival_ages
from ..network.view import View
from ..util.arrays import Array
from .base import Analysis, Observer, Warn
from .batched import BatchedSteps
from .options import Option


class RelayKalman(Observer):
    """x̂_i(k+1) = E[x(k+1) | every y_j(t) that has reached agent i by step k].

    `max_hops` limits the sources, and `within` takes the fewest hops that bring the error within that
    factor of the limit. A reading counts if it is at most `window` steps later than the farthest source.
    """

    relays = True
    optimal = True
    on_schedule = True
    uses_prior = True
    tracks_covariance = True
    bounds_hops = True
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
        "relay-kalman: weigh down a reading that is more standard deviations off",
        gt=0,
        essential=True,
    )

    def __init__(self, view: View) -> None:
        super().__init__(view)
        if self.within is not None:
            self._keep_nearest(self.within)
        self._states_and_outputs = np.vstack([np.eye(self.model.n), self.sensor.C]).T

    def _keep_nearest(self, factor: float) -> None:
        limits, everyone = limits_of(self.model), self.sources
        try:
            enough = factor * np.trace(limits.covariance(self.ages()))
        except Refused:
            return
        for most in sorted({0, *(route.hops for route in everyone.values())}):
            self.sources = {name: route for name, route in everyone.items() if route.hops <= most}
            try:
                if np.trace(limits.covariance(self.ages())) <= enough:
                    return
            except Refused:
                continue

    def start(self, step: int, estimate: Array, root: Array | None) -> None:
        self._filter = self._new_filter(step, estimate, self.prior_root(step) if root is None else root)
        self._follow()

    def step(self, step: int, u: Array, readings: Readings, shared: dict[str, bytes]) -> None:
        self._filter.advance(step, u, readings)
        self._follow()

    @property
    def can_repeat(self) -> bool:
        return self._filter.is_folded

    def repeat(self, first: int, inputs: list[Array], arrivals: list[bytes], depth: int) -> BatchedSteps:
        estimates = BatchedSteps(*self._filter.repeat(first, inputs, arrivals, depth))
        self._follow()
        return estimates

    def adapted(self, view: View, step: int, warn: Warn) -> Observer:
        return self

    def _follow(self) -> None:
        self.estimate = self._filter.estimate
        if self.options.filtered:
            self.filtered = self._filter.filtered
            self.filtered_root = self._filter.filtered_root
        if self._filter.root is not self.root:
            self.root = self._filter.root
            self.deviations = np.linalg.norm(self.root @ self._states_and_outputs, axis=0)

    def _new_filter(self, step: int, estimate: Array, root: Array) -> OutOfSequenceFilter:
        sensors = {name: self.view.infos[name].sensor for name in self.sources}
        return OutOfSequenceFilter(self.model, sensors, step, estimate, root, self.options.filtered)

    @classmethod
    def analyse(cls, observers: Mapping[str, Self], schedule: tuple[Phase, ...]) -> Analysis:
        limits = limits_of(next(iter(observers.values())).model)
        decay = 0.0
        for name, observer in observers.items():
            try:
                decay = max(decay, limits.steady(list(observer.ages())).decay)
            except Refused as reason:
                raise Refused(f"agent {name} needs more than observer.max_hops allows: {reason}") from None

        def over_run(initial: Array, steps: int) -> dict[str, float]:
            return {
                name: observer._over_run(initial, steps, schedule) for name, observer in observers.items()
            }

        covariance = {name: observer.steady_covariance(schedule) for name, observer in observers.items()}
        filtered = None
        if next(iter(observers.values())).options.filtered:
            filtered = {
                name: observer.steady_covariance(schedule, True) for name, observer in observers.items()
            }
        response = None if schedule else lambda name: observers[name]._response()
        return Analysis(decay, covariance, over_run, response, filtered_covariance=filtered)

    def steady_covariance(self, schedule: tuple[Phase, ...], filtered: bool = False) -> Array:
        """On a schedule, the mean over one period."""
        limits = limits_of(self.model)
        if not schedule:
            return limits.covariance(self.ages(), filtered)
        ages = self._arrival_ages(schedule)
        longest = max((int(series.max()) for series in ages.values()), default=0)
        period = sum(phase.steps for phase in schedule)
        start = np.zeros((self.model.n, 1)), limits.steady(list(self.ages())).root
        total = np.zeros_like(self.model.A)
        for step, (_, U) in enumerate(self._on_zero_readings(ages, *start, longest + period + 1)):
            if step > longest:
                total += U.T @ U
        return symmetric(total / period)

    def _arrival_ages(self, schedule: tuple[Phase, ...]) -> dict[str, np.ndarray]:
        if not schedule:
            return {name: np.array([route.age]) for name, route in self.sources.items()}
        ages = arrival_ages(list(self.view.infos), schedule, self.name)
        return {name: ages[name] for name in self.sources}

    def _on_zero_readings(
        self, ages: dict[str, np.ndarray], x: Array, U: Array, steps: int
    ) -> Iterator[tuple[Array, Array]]:
        """The filter's estimate and root in each step, when every reading is 0 and arrives at its age."""
        lagged, readings = self._new_filter(0, x, U), Readings()
        readings.depth = max((int(series.max()) for series in ages.values()), default=0)
        zeros = {name: bytes(8 * x.shape[1] * self.view.infos[name].sensor.p) for name in ages}
        u = np.zeros((self.model.m, x.shape[1]))
        on_the_way: dict[int, list[tuple[str, int]]] = {}
        for step in range(steps):
            yield lagged.estimate, lagged.root
            for name, series in ages.items():
                on_the_way.setdefault(step + int(series[step % len(series)]), []).append((name, step))
            readings.begin(step)
            for name, taken in on_the_way.pop(step, ()):
                readings.add(Reading(name, taken, zeros[name]))
            lagged.advance(step, u, readings)

    def _over_run(self, initial: Array, steps: int, schedule: tuple[Phase, ...]) -> float:
        # Started from the identity, the estimate is the map from the first error to the present one.
        # It carries the difference between the true first error and the one that the filter assumes.
        prior = self.prior_root(0)
        surplus = initial - prior.T @ prior
        history = self._on_zero_readings(self._arrival_ages(schedule), np.eye(self.model.n), prior, steps)
        total = 0.0
        for step, (carried, U) in enumerate(history):
            if step >= steps // 2:
                total += np.vdot(U, U) + np.vdot(carried @ surplus, carried)
        return max(float(total), 0.0) / (steps - steps // 2)

    def _response(self) -> tuple[Array, Array, Array]:
        # The state is the error at the lag where all readings are in, and then the noise of each step since.
        A, n = self.model.A, self.model.n
        stages = [A - gain @ H for gain, H in limits_of(self.model).stages(self.ages())[0]]
        size = n * len(stages)
        F, E, H = np.zeros((size, size)), np.zeros((size, n)), np.zeros((n, size))
        F[:n, :n] = stages[0]
        F[:-n, n:] += np.eye(size - n)
        E[-n:] = np.eye(n)
        onward = np.eye(n)
        for index in reversed(range(len(stages))):
            H[:, index * n : (index + 1) * n] = onward
            onward = onward @ stages[index]
        return F, E, H
