"""The observer of the thesis's chapters 5 and 6, which corrects each hop's subspace with relayed readings.

    x̂_i(k+1) = A x̂_i(k) + Σ_ρ W_iρ N_iρ W_iρ' Σ_j C_j' (y_j(k−ρ) − C_j x̂_i(k−ρ))

j runs over the sources exactly ρ hops away.

Rodríguez del Nozal, Millán and Orihuela, "Data Fusion Based on Subspace Decomposition for Distributed
State Estimation in Multi-Hop Networks".
"""

from __future__ import annotations

from abc import abstractmethod
from collections import deque
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from hopsight.errors import Refused
from hopsight.maths.linalg import block_diagonal
from hopsight.models.readings import Reading, Readings, values_of
from hopsight.models.sensor import Sensor
from hopsight.network.graph import Phase
from hopsight.network.view import View
from hopsight.progress.reports import counted
from hopsight.util.arrays import Array

from ..base import Analysis, Observer, Problem
from ..units import Units, in_balanced_units, scales_of
from ..verification.error_system import mean_covariance, steady_cycle
from ..verification.settling import GainSchedule, sensor_period
from .delay_line import DelayLine, Hop
from .hop_bases import STOP, TOLERANCE, HopBases, likely_cause

HopGains = list[Array]  # for each hop, the gain on its y − C x̂


class FusionArrival(NamedTuple):
    """A hop's innovation, with zeros for the outputs that are not `present`."""

    innovation: Array
    present: np.ndarray


class Fusion(Observer):
    """An observer that corrects each hop's subspace by that hop's delayed readings.

    The two fusion methods differ only in their gains. Those and the hops are in the design's `units`.
    """

    relays = True
    bounds_hops = True
    no_filtered_form = "its gains take late readings straight to the prediction: it forms no x̂(k|k)"

    stop = STOP
    tolerance = TOLERANCE

    def __init__(self, view: View) -> None:
        super().__init__(view)
        self.units = Units(view)
        self.bases = HopBases(self.units.model.A, self.options)
        oldest = max((route.age for route in self.sources.values()), default=0)
        self.hops = [hop for age in range(oldest + 1) if (hop := self._add_hop(age)) is not None]
        self.sources = {name: self.sources[name] for hop in self.hops for name in hop.sizes}
        self.period = sensor_period(view.infos[name].sensor for name in self.sources)
        self.delay_line = DelayLine(self.units.model, self.hops)

    def _add_hop(self, age: int) -> Hop | None:
        """The sources of one age that add a direction, if there are any."""
        infos = self.view.infos
        names = [name for name, route in self.sources.items() if route.age == age]
        sensors = {name: self.units.sensor(infos[name].sensor) for name in names}
        W = self.bases.add_seen_by(np.vstack([np.zeros((0, self.model.n)), *(s.C for s in sensors.values())]))
        useful = {name: sensor for name, sensor in sensors.items() if _sees(sensor.C, W)}
        if not useful:
            return None
        return Hop(
            age,
            W,
            {name: sensor.p for name, sensor in useful.items()},
            np.vstack([sensor.C for sensor in useful.values()]),
            block_diagonal([sensor.R for sensor in useful.values()]),
            np.concatenate([self.units.outputs(infos[name].sensor) for name in useful]),
            np.concatenate([np.full(sensor.p, sensor.every) for sensor in useful.values()]),
        )

    @abstractmethod
    def gains_for(self, present: list[np.ndarray]) -> HopGains:
        """This step's gains, given which outputs of each hop came."""

    @abstractmethod
    def gain_schedule(self, agents: int = 1) -> GainSchedule[HopGains]:
        """The gains of a run with no faults. Raises Refused if they show that the error diverges.

        The time for following gains that vary is shared among so many `agents`.
        """

    def steady_gains(self) -> HopGains:
        """The gains at which it settles. With slow sensors, those of one step of the cycle."""
        return self.gain_schedule().cycle[-1].gains

    def likely_cause(self) -> str:
        return likely_cause(self.options)

    @classmethod
    def prepare_again(cls, problem: Problem) -> dict[str, dict[str, Array]]:
        cls.prepare(problem)
        return in_balanced_units(problem)

    def start(self, step: int, estimate: Array, root: Array | None) -> None:
        self.estimate = estimate
        self._past = deque([self.units.divide(estimate)], maxlen=self.delay_line.depth)

    def step(self, step: int, u: Array, readings: Readings, shared: dict[str, bytes]) -> None:
        arrivals = [self._arrival(hop, step, readings) for hop in self.hops]
        gains = self.gains_for([arrival.present for arrival in arrivals])
        x = self.model.predict(self.estimate, u)
        for gain, arrival in zip(gains, arrivals, strict=True):
            x += self.units.multiply(gain.dot(arrival.innovation))
        self.estimate = x
        self._past.appendleft(self.units.divide(x))

    def _arrival(self, hop: Hop, step: int, readings: Readings) -> FusionArrival:
        runs = self.estimate.shape[1]
        if hop.age >= len(self._past):
            return FusionArrival(np.zeros((len(hop.C), runs)), np.zeros(len(hop.C), bool))
        found = []
        gaps = []
        row = 0
        for name, size in hop.sizes.items():
            reading = readings.get(name, step - hop.age)
            if reading is None:
                reading = Reading(name, 0, bytes(8 * size * runs), tuple(range(size)))
            gaps += [row + gap for gap in reading.gaps]
            found.append(reading)
            row += size
        y = values_of(found, runs)
        if self.units.are_balanced:
            y = y / hop.units[:, None]
        innovation = y - hop.C.dot(self._past[hop.age])
        if not gaps:
            return FusionArrival(innovation, hop.all_outputs)
        present = hop.all_outputs.copy()
        present[gaps] = False
        innovation[gaps] = 0.0
        return FusionArrival(innovation, present)

    def ages(self) -> dict[Sensor, int]:
        # The default prior is for all sources, those that add no direction included.
        return {self.view.infos[name].sensor: route.age for name, route in sorted(self.view.sources.items())}

    def facts(self) -> dict[str, Any]:
        return {"hop_dimensions": self.bases.dimensions}

    @classmethod
    def analyse(cls, observers: Mapping[str, Self], schedule: tuple[Phase, ...]) -> Analysis:
        # No agent's error depends on another's, so each is verified alone.
        gains = {}
        decays = []
        covariance = {}
        for name, observer in counted(observers.items(), "Verifying"):
            gains[name] = observer.gain_schedule(max(len(observers), len(observer.view.infos)))
            try:
                decay, covariance[name] = observer._steady(gains[name])
            except Refused as reason:
                raise Refused(f"at agent {name}, {reason}. {observer.likely_cause()}") from None
            decays.append(decay)

        def over_run(initial: Array, steps: int) -> dict[str, float]:
            return {name: o._over_run(gains[name], initial, steps) for name, o in observers.items()}

        def run_seconds(steps: int) -> float:
            return sum(gains[name].run_seconds(o.delay_line.size, steps) for name, o in observers.items())

        def response(name: str) -> tuple[Array, Array, Array]:
            observer = observers[name]
            F = observer.delay_line.segment(gains[name].cycle[0].gains).F
            newest = np.eye(observer.model.n, len(F))
            return F, observer.units.divide(newest).T, observer.units.multiply(newest)

        is_periodic = any(len(found.cycle) > 1 for found in gains.values())
        moving = [warning for found in gains.values() for warning in found.warnings]
        warnings = moving[:1] + next(iter(observers.values())).units.warnings
        facts = {"gains": lambda: {name: gains[name].steady(o._named) for name, o in observers.items()}}
        return Analysis(
            max(decays), covariance, over_run, run_seconds, None if is_periodic else response, facts, warnings
        )

    def _named(self, gains: HopGains) -> dict[str, Array]:
        """Each source's gain in the scenario's units, and the thesis's W and N if those are the design's."""
        named = {}
        for hop, gain in zip(self.hops, gains, strict=True):
            parts = np.hsplit(self.units.multiply(gain) / hop.units, np.cumsum(list(hop.sizes.values()))[:-1])
            for source, part in zip(hop.sizes, parts, strict=True):
                named["K" if source == self.name else f"K_{source}"] = part
            if not self.units.are_balanced:
                named[f"W{hop.age}"] = hop.W
                named[f"N{hop.age}"] = hop.W.T @ gain @ np.linalg.pinv(hop.W.T @ hop.C.T)
        return named

    def _steady(self, gains: GainSchedule[HopGains]) -> tuple[float, Array]:
        """This agent's decay, and its steady covariance as a mean over the cycle."""
        line = self.delay_line
        coordinates = line.coordinates(scales_of(self.model) / self.units.states, self.bases.coordinates())
        steady = steady_cycle(gains.cycle_segments(line.segment, line.size), coordinates)
        mean = mean_covariance(
            gains.cycle_segments(line.segment, line.size), steady.covariance, 0, gains.period
        )
        return steady.decay, self._newest(mean)

    def _over_run(self, gains: GainSchedule[HopGains], initial: Array, steps: int) -> float:
        line = self.delay_line
        stacked = line.stacked(self.units.divide(self.units.divide(initial).T))
        mean = mean_covariance(gains.run_segments(line.segment, line.size, steps), stacked, steps // 2, steps)
        return float(np.trace(self._newest(mean)))

    def _newest(self, stacked: Array) -> Array:
        """The covariance of e(k) in the scenario's units, from that of the stack."""
        n = self.model.n
        return stacked[:n, :n] * np.outer(self.units.states, self.units.states)


def _sees(C: Array, W: Array) -> bool:
    return bool(np.abs(C @ W).max(initial=0) > 1e-13 * np.abs(C).max())
