"""The observer of the thesis's chapters 5 and 6, which corrects each hop's subspace with relayed readings.

    x̂_i(k+1) = A x̂_i(k) + Σ_ρ W_iρ N_iρ W_iρ' Σ_j C_j' (y_j(k−ρ) − C_j x̂_i(k−ρ))

j runs over the sources exactly ρ hops away. Its error system stacks e(k), e(k−1), … e(k−ℓ).

Rodríguez del Nozal, Millán and Orihuela, "Data Fusion Based on Subspace Decomposition for Distributed
State Estimation in Multi-Hop Networks".
"""

from __future__ import annotations

from abc import abstractmethod
from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from hopsight.errors import Refused
from hopsight.maths.linalg import block_diagonal
from hopsight.maths.subspaces import observable
from hopsight.models.linear import Sensor
from hopsight.models.readings import Reading, Readings, values_of
from hopsight.network.graph import Phase
from hopsight.network.view import View
from hopsight.util.arrays import Array

from ..base import Analysis, Observer
from ..dynamics import Stretch, cascade_decay, mean_covariance, require_size, verified_covariance
from .hop_bases import STOP, TOLERANCE, HopBases, likely_cause

_MOST_STACKED_STATES = 1_200


@dataclass(frozen=True, eq=False)
class Hop:
    """The sources at one distance, with their stacked C and R, and the subspace W that they add."""

    age: int
    W: Array
    sizes: dict[str, int]
    C: Array
    R: Array

    def mixing(self, present: np.ndarray) -> Array:
        """U' for an orthonormal U that spans the outputs' share in W, with zeros for absent outputs.

        The paper's innovation is W' C' (y − C x̂). U' (y − C x̂) says the same with no redundant
        rows, which makes the paper's pseudo-inverse an ordinary one.
        """
        vectors, sizes, _ = np.linalg.svd(self.C @ self.W * present[:, None], full_matrices=False)
        return vectors[:, sizes > 1e-13 * np.abs(self.C).max()].T * present


class Fusion(Observer):
    """The two fusion methods differ only in their gains: one matrix per hop, on y − C x̂."""

    relays = True

    stop = STOP
    tolerance = TOLERANCE

    def __init__(self, view: View) -> None:
        super().__init__(view)
        self.bases = HopBases(self.model.A, self.options)
        self.hops: list[Hop] = []
        for age in range(max((route.age for route in self.sources.values()), default=0) + 1):
            names = [name for name, route in self.sources.items() if route.age == age]
            seen = observable(self.model.A, view.outputs(names), self.bases.known, self.bases.tolerance)
            W = self.bases.add(seen)
            if useful := [name for name in names if _sees(view.infos[name].C, W)]:
                sizes = {name: view.infos[name].sensor.p for name in useful}
                R = block_diagonal([view.infos[name].R for name in useful])
                self.hops.append(Hop(age, W, sizes, view.outputs(useful), R))
        self.sources = {name: self.sources[name] for hop in self.hops for name in hop.sizes}
        self.depth = self.hops[-1].age + 1 if self.hops else 1
        require_size(self.model.n * self.depth, _MOST_STACKED_STATES)

    @abstractmethod
    def gains_for(self, present: list[np.ndarray]) -> list[Array]:
        """This step's gains, given which outputs of each hop came."""

    @abstractmethod
    def steady_gains(self) -> list[Array]: ...

    def likely_cause(self) -> str:
        return likely_cause(self.options)

    def history(self, steps: int) -> Iterable[Stretch]:
        """The error system in each of the first steps of a run."""
        gains = self.steady_gains()
        for step in range(self.depth - 1):
            yield self.stretch([gain * (hop.age <= step) for hop, gain in zip(self.hops, gains, strict=True)])
        yield self.stretch(gains, steps)

    def start(self, step: int, estimate: Array, root: Array | None) -> None:
        self.estimate = estimate
        self._past = deque([estimate], maxlen=self.depth)

    def step(self, step: int, u: Array, readings: Readings, shared: dict[str, bytes]) -> None:
        arrivals = [self._innovation(hop, step, readings) for hop in self.hops]
        x = self.model.A @ self.estimate + self.model.B @ u
        gains = self.gains_for([present for _, present in arrivals])
        for gain, (innovation, _) in zip(gains, arrivals, strict=True):
            x += gain @ innovation
        self.estimate = x
        self._past.appendleft(x)

    def _innovation(self, hop: Hop, step: int, readings: Readings) -> tuple[Array, np.ndarray]:
        runs = self.estimate.shape[1]
        present = np.full(len(hop.C), hop.age < len(self._past))
        found, row = [], 0
        for name, size in hop.sizes.items():
            reading = readings.get(name, step - hop.age)
            if reading is None:
                reading = Reading(name, 0, bytes(8 * size * runs), tuple(range(size)))
            for gap in reading.gaps:
                present[row + gap] = False
            found.append(reading)
            row += size
        then = self._past[min(hop.age, len(self._past) - 1)]
        return (values_of(found, runs) - hop.C @ then) * present[:, None], present

    def ages(self) -> dict[Sensor, int]:
        # The default prior is for all sources, those that add no direction included.
        return {self.view.infos[name].sensor: route.age for name, route in sorted(self.view.sources.items())}

    def facts(self) -> dict[str, Any]:
        return {"hop_dimensions": self.bases.dimensions}

    def newest_row(self, gains: list[Array]) -> tuple[Array, Array]:
        """The map from the stacked error to e(k+1), and the covariance of the noise that is added to it."""
        n = self.model.n
        row, noise = np.zeros((n, n * self.depth)), self.model.Q.copy()
        row[:, :n] = self.model.A
        for hop, gain in zip(self.hops, gains, strict=True):
            row[:, hop.age * n : (hop.age + 1) * n] -= gain @ hop.C
            noise += gain @ hop.R @ gain.T
        return row, noise

    def stretch(self, gains: list[Array], steps: int = 1) -> Stretch:
        n = self.model.n
        F, N = np.eye(n * self.depth, k=-n), np.zeros((n * self.depth, n * self.depth))
        F[:n], N[:n, :n] = self.newest_row(gains)
        return Stretch(F, N, steps)

    def _over_run(self, initial: Array, steps: int) -> float:
        stacked, n = np.tile(initial, (self.depth, self.depth)), self.model.n
        return float(np.trace(mean_covariance(self.history(steps), stacked, steps // 2, steps)[:n, :n]))

    @classmethod
    def analyse(cls, observers: Mapping[str, Self], schedule: tuple[Phase, ...]) -> Analysis:
        n = next(iter(observers.values())).model.n
        decays, covariance = [], {}
        for name, observer in observers.items():
            F, N, _ = observer.stretch(observer.steady_gains())
            decays.append(cascade_decay(F, [observer.bases.coordinates()] * observer.depth))
            try:
                covariance[name] = verified_covariance(F, N, decays[-1])[:n, :n].copy()
            except Refused as reason:
                raise Refused(f"at agent {name}, {reason}. {observer.likely_cause()}") from None

        def over_run(initial: Array, steps: int) -> dict[str, float]:
            return {name: observer._over_run(initial, steps) for name, observer in observers.items()}

        def response(name: str) -> tuple[Array, Array, Array]:
            F = observers[name].stretch(observers[name].steady_gains()).F
            return F, np.eye(len(F), n), np.eye(n, len(F))

        return Analysis(max(decays), covariance, over_run, response)


def _sees(C: Array, W: Array) -> bool:
    return bool(np.abs(C @ W).max(initial=0) > 1e-13 * np.abs(C).max())
