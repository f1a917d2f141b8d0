"""The errors of all agents, stacked in one vector, for the methods in which neighbours exchange estimates."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ...errors import Refused
from ...maths.lyapunov import steady_state
from ...util.arrays import Array
from ..base import Analysis, Observer
from ..units import Units, scales_of
from .decay import Coordinates
from .error_rules import ErrorRule, Rules, Terms
from .error_system import MOST_STACKED_STATES, Readout, Segment, mean_covariance, steady_cycle
from .large_network import LargeNetwork
from .settling import GainSchedule

G = TypeVar("G")


class _Map(NamedTuple):
    matrix: Array
    noise: Array


class StackedNetwork(Generic[G]):
    """The error system of a whole network, whose `rules` follow from a step's gains.

    With `lagging`, the stacked errors are those of inner estimates, and each agent gives out a filtered
    estimate and the prediction from it. `bases` are each agent's coordinates of a cascade.
    """

    def __init__(
        self,
        observers: Mapping[str, Observer],
        rules: Callable[[G], Rules],
        bases: list[Array] | None = None,
        lagging: bool = False,
    ) -> None:
        first = next(iter(observers.values()))
        self._model = first.model
        self._filtered = first.options.filtered
        self._sensors = {name: observer.sensor for name, observer in observers.items()}
        self._units = Units(first.view)
        self._rules = rules
        self._lagging = lagging
        n = self._model.n
        self.size = n * len(observers)
        self._rows = {name: slice(index * n, (index + 1) * n) for index, name in enumerate(observers)}
        self.coordinates = Coordinates(
            np.tile(scales_of(self._model), len(observers)),
            bases or (),
            np.tile(self._units.states, len(observers)),
        )
        self._large = None
        if self.size > MOST_STACKED_STATES:
            self._large = LargeNetwork(self._model, self._sensors, self.coordinates, self._filtered, lagging)
            return
        self._process_noise = self._tiled(self._model.Q)
        ends = np.cumsum([sensor.p for sensor in self._sensors.values()]).tolist()
        self._outputs = {
            name: slice(end - sensor.p, end)
            for (name, sensor), end in zip(self._sensors.items(), ends, strict=True)
        }
        self._sensor_noise = np.zeros((ends[-1], ends[-1]))
        for name, outputs in self._outputs.items():
            self._sensor_noise[outputs, outputs] = self._sensors[name].R

    def analysis(self, gains: GainSchedule[G]) -> Analysis:
        """Raises Refused if the error does not die out."""
        if self._large is None:
            analysis = self._dense_analysis(gains)
        elif len(gains.cycle) == 1:
            analysis = self._large.analysis(gains, self._rules)
        else:
            raise Refused(
                f"it is too large to verify with slow sensors or a schedule: its error system has "
                f"{self.size:,} states, and {MOST_STACKED_STATES:,} fit"
            )
        analysis.warnings.extend(self._units.warnings)
        analysis.facts["gains"] = lambda: self._steady_gains(gains)
        return analysis

    def _steady_gains(self, gains: GainSchedule[G]) -> dict[str, dict[str, Array]]:
        rules = gains.mapped(self._rules)

        def of(agent: str) -> dict[str, Array]:
            return rules.steady(lambda step: step[agent].gains(agent))

        return {agent: of(agent) for agent in self._rows}

    def segment(self, gains: G) -> Segment:
        """One step with these gains, as dense matrices."""
        rules = self._rules(gains)
        F, sensor_noise = self._dense({name: rule.following for name, rule in rules.items()})
        filtered = None
        if self._filtered or self._lagging:
            filtered = Readout(*self._dense({name: _filtered(rule) for name, rule in rules.items()}))
        return Segment(F, self._process_noise + sensor_noise, 1, filtered)

    def moved_by(self, gains: G, source: str) -> dict[str, float]:
        """Each agent's steady mean squared error, if the only noise were unit noise on one sensor."""
        rules = self._rules(gains)
        if self._large is not None:
            return self._large.moved_by(rules, source)
        F = self.segment(gains).F
        noise = np.zeros_like(F)
        gain = rules[source].following.noises[source]
        noise[self._rows[source], self._rows[source]] = gain @ gain.T
        return _traces(self._per_agent(steady_state(F, noise).covariance))

    def _dense(self, terms: Mapping[str, Terms]) -> _Map:
        matrix = np.zeros((self.size, self.size))
        from_sensors = np.zeros((self.size, len(self._sensor_noise)))
        for name, (errors, noises) in terms.items():
            rows = self._rows[name]
            for other, block in errors.items():
                matrix[rows, self._rows[other]] = block
            for other, block in noises.items():
                from_sensors[rows, self._outputs[other]] = block
        return _Map(matrix, from_sensors @ self._sensor_noise @ from_sensors.T)

    def _dense_analysis(self, gains: GainSchedule[G]) -> Analysis:
        steady = steady_cycle(gains.cycle_segments(self.segment, self.size), self.coordinates)

        def over_cycle(filtered: bool) -> dict[str, Array]:
            segments = gains.cycle_segments(self.segment, self.size)
            return self._per_agent(mean_covariance(segments, steady.covariance, 0, gains.period, filtered))

        def over_run(initial: Array, steps: int) -> dict[str, float]:
            return _traces(self._over_run(gains, initial, steps))

        def response(name: str) -> tuple[Array, Array, Array]:
            return self._response(self.segment(gains.cycle[0].gains), name)

        return Analysis(
            steady.decay,
            self._predicted(over_cycle(True)) if self._lagging else over_cycle(False),
            over_run,
            lambda steps: gains.run_seconds(self.size, steps),
            response if len(gains.cycle) == 1 else None,
            warnings=gains.warnings,
            filtered_covariance=over_cycle(True) if self._filtered else None,
        )

    def _over_run(self, gains: GainSchedule[G], initial: Array, steps: int) -> dict[str, Array]:
        segments = gains.run_segments(self.segment, self.size, steps)
        P = self._tiled(initial)
        if self._filtered or not self._lagging or steps == 1:
            return self._per_agent(mean_covariance(segments, P, steps // 2, steps, self._filtered))
        return self._predicted(self._per_agent(mean_covariance(segments, P, steps // 2 - 1, steps - 1, True)))

    def _response(self, steady: Segment, name: str) -> tuple[Array, Array, Array]:
        n = self._model.n
        E = np.tile(np.eye(n), (len(self._rows), 1))
        if not self._lagging:
            return steady.F, E, np.eye(self.size)[self._rows[name]]
        # The agent's prediction error joins the stack.
        assert steady.filtered is not None
        F = np.zeros((self.size + n, self.size + n))
        F[:-n, :-n] = steady.F
        F[-n:, :-n] = self._model.A @ steady.filtered.H[self._rows[name]]
        return F, np.vstack([E, np.eye(n)]), np.eye(n, len(F), k=self.size)

    def _predicted(self, filtered: Mapping[str, Array]) -> dict[str, Array]:
        A = self._model.A
        return {name: A @ P @ A.T + self._model.Q for name, P in filtered.items()}

    def _tiled(self, covariance: Array) -> Array:
        """The covariance of the stack when every agent has the same error."""
        return np.tile(covariance, (len(self._rows), len(self._rows)))

    def _per_agent(self, P: Array) -> dict[str, Array]:
        return {name: P[rows, rows].copy() for name, rows in self._rows.items()}


def _filtered(rule: ErrorRule) -> Terms:
    assert rule.filtered is not None
    return rule.filtered


def _traces(covariances: Mapping[str, Array]) -> dict[str, float]:
    return {name: float(np.trace(P)) for name, P in covariances.items()}
