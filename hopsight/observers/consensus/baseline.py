"""What the usual distributed Kalman filters share: their timing, their messages and their verification.

As published they use the neighbours' readings of the same step, which cannot have arrived. So each step is
finished one step late. An agent holds a prior z(k) with a matrix P(k), and in step k it does this:

1. It fuses the messages about step k − 1, its own included, into f with a matrix M, by the method's rule.
   Then z(k) = A f and P(k) = A M A' + Q.
2. It gives out x̂(k|k) = z + K (y − C z), with the Kalman gain K of P, and x̂(k+1) = A x̂(k|k). It does not
   keep this correction, so y(k) counts only once in the recursion.
3. It sends its message about step k.

A message is a vector, which depends on the data, and then a header, which does not. The gains follow from P
and the headers alone, so a run and its verification find them with the same code.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from functools import lru_cache
from itertools import count
from typing import Self

import numpy as np

from hopsight.filters.square_root import correct
from hopsight.maths.linalg import relative_change, whitener
from hopsight.maths.linalg import root as covariance_root
from hopsight.models.readings import Readings
from hopsight.models.sensor import Sensor
from hopsight.network.graph import Phase
from hopsight.network.view import View
from hopsight.util.arrays import Array

from ..base import Analysis, Observer, Problem, Warn
from ..exchange import refuse_ignoring, require_room_for_gains
from ..units import scales_of
from ..verification.error_rules import Rules
from ..verification.settling import SETTLED, STEPS_BETWEEN_TESTS, sensor_period, settle
from ..verification.stacked import StackedNetwork
from .baseline_gains import BaselineStep, Correction, FusionGains, OwnOutputs, SharedTerms
from .missing import Gaps, gaps_at, gaps_in, warn_of_lost_links

_LARGEST_ROOT = 1e70  # P stops here while an agent is cut off from an unstable mode
_OVERCONFIDENT = 2.0  # the true standard deviation over the claimed one that earns a warning


class Baseline(Observer):
    """A distributed Kalman filter that exchanges once per step. A subclass gives the message and the fusion.

    P and M are held as roots, P = U'U, in coordinates of the subclass's choice: x = `basis` ξ.
    """

    uses_prior = True
    no_filtered_form = None

    def __init__(self, view: View) -> None:
        super().__init__(view)
        self.circle = [self.name, *self.neighbours_in(view)]
        self.scales = scales_of(self.model)
        self._states_and_outputs = np.vstack([np.eye(self.model.n), self.sensor.C]).T
        self._process_root = covariance_root(self.model.Q)
        self.set_coordinates(np.eye(self.model.n), np.eye(self.model.n), self.model.A)

    @staticmethod
    def neighbours_in(view: View) -> list[str]:
        """The agents whose messages it fuses. With the agent itself first, they are its `circle`."""
        return [name for name in view.spec.info.hears if name in view.infos]

    def set_coordinates(self, basis: Array, inverse: Array, A: Array) -> None:
        """`A` is the plant's matrix in the new coordinates."""
        self.basis = basis
        self.inverse = inverse
        self._transition = np.ascontiguousarray(A.T)
        self._noise = self._process_root @ inverse.T
        self.own_outputs = lru_cache(maxsize=16)(lambda gaps: self.whitened(self.sensor, gaps))

    @abstractmethod
    def vector_size(self, name: str) -> int:
        """The rows of the vector that an agent of the circle sends."""

    @abstractmethod
    def accepts(self, name: str, header: bytes) -> bool:
        """Whether a neighbour's header is well formed."""

    @abstractmethod
    def message(self, U: Array, gaps: Gaps, gain: Array, root: Array) -> SharedTerms:
        """The message from the prior root U, given the gain and the root of the agent's own correction."""

    @abstractmethod
    def fusion(self, U: Array, headers: dict[str, bytes]) -> FusionGains:
        """The fusion of the messages with these headers. The agent's own is the first."""

    def whitened(self, sensor: Sensor, gaps: Gaps) -> OwnOutputs:
        rows = [row for row in range(sensor.p) if row not in gaps]
        whitening = np.zeros((len(rows), sensor.p))
        whitening[:, rows] = whitener(sensor.R[np.ix_(rows, rows)])
        return OwnOutputs(whitening @ sensor.C @ self.basis, whitening)

    def change(self, before: Array, after: Array) -> float:
        """How far a prior root moved, in all that the gains depend on."""
        return relative_change(*(_covariance(U / self.scales) for U in (before, after)))

    @classmethod
    def prepare(cls, problem: Problem) -> dict[str, dict[str, Array]]:
        refuse_ignoring(problem)
        require_room_for_gains(problem)
        return {}

    def prior_root(self, step: int) -> Array:
        root = super().prior_root(step)
        # From a still vaguer prior, rounding would move the unseen states, which neighbours then take in.
        return root / 100 if self.options.diffuse else root

    def start(self, step: int, estimate: Array, root: Array | None) -> None:
        root = self.prior_root(step) if root is None else root
        self.estimate = estimate
        self._prior = estimate
        self._U = root @ self.inverse.T
        self._corrected_for: tuple[Array | None, Gaps] = None, ()
        self._settled_on: dict[str, bytes] | None = None
        self._vector: Array | None = None
        if self.tracks_covariance:
            self._claim(root)

    def adapted(self, view: View, step: int, warn: Warn) -> Observer:
        warn_of_lost_links(view, step, warn)
        return self

    def step(self, step: int, u: Array, readings: Readings, shared: dict[str, bytes]) -> None:
        if self._vector is not None:
            self._finish_last_step(step, self._vector, shared)
        reading = readings.get(self.name, step)
        gaps = gaps_in(reading, self)
        if self._corrected_for[0] is not self._U or self._corrected_for[1] != gaps:
            self._renew_correction(gaps)
        z = self._prior
        shape = (self.sensor.p, z.shape[1])
        y = np.zeros(shape) if reading is None else np.frombuffer(reading.data).reshape(shape)
        gain, _, message = self._correction
        self.filtered = z + gain @ (y - self.sensor.C @ z)
        self._driven = self.model.B @ u
        self.estimate = self.model.A @ self.filtered + self._driven
        self._vector = message.of_prior @ z + message.of_reading @ y

    def share(self) -> bytes:
        assert self._vector is not None
        return self._vector.tobytes() + self._correction.message.header

    @property
    def common_bytes(self) -> int:
        """The bytes of the last message that do not grow with the number of runs."""
        return len(self._correction.message.header)

    def _finish_last_step(self, step: int, own: Array, shared: dict[str, bytes]) -> None:
        runs = own.shape[1]
        vectors = [own.tobytes()]
        headers = {self.name: self._correction.message.header}
        for name in self.circle[1:]:
            values = shared.get(name, b"")
            split = 8 * runs * self.vector_size(name)
            if len(values) >= split and self.accepts(name, values[split:]):
                vectors.append(values[:split])
                headers[name] = values[split:]
        if headers != self._settled_on:
            self._renew_fusion(step, headers)
        stacked = np.frombuffer(b"".join(vectors)).reshape(-1, runs)
        fused = self._prior + self._fusion.gain @ (stacked - self._fusion.expected @ self._prior)
        self._prior = self.model.A @ fused + self._driven

    def _renew_fusion(self, step: int, headers: dict[str, bytes]) -> None:
        self._fusion = self.fusion(self._U, headers)
        following = self._following(self._U, self._fusion)
        if not step % STEPS_BETWEEN_TESTS and self.change(self._U, following) < SETTLED:
            self._settled_on = headers
        else:
            self._settled_on = None
            self._U = following

    def _renew_correction(self, gaps: Gaps) -> None:
        self._corrected_for = self._U, gaps
        self._correction = self._corrected(self._U, gaps)
        if self.tracks_covariance:
            self.filtered_root = self._correction.root @ self.basis.T
            self._claim(self._claimed_root(self._correction))

    def _claim(self, root: Array) -> None:
        self.root = root
        self.deviations = np.linalg.norm(root @ self._states_and_outputs, axis=0)

    def _claimed_root(self, correction: Correction) -> Array:
        """The square root of the covariance that the filter claims for its prediction."""
        tall = self._predicted(correction.root)
        return correct(tall, tall[:0])[0] @ self.basis.T

    def _corrected(self, U: Array, gaps: Gaps) -> Correction:
        outputs = self.own_outputs(gaps)
        root, whitened_gain = correct(U, outputs.H)
        gain = self.basis @ (whitened_gain @ outputs.whitening)
        return Correction(gain, root, self.message(U, gaps, gain, root))

    def _predicted(self, root: Array) -> Array:
        return np.concatenate([root @ self._transition, self._noise])

    def _following(self, U: Array, fusion: FusionGains) -> Array:
        """The next prior root."""
        following = self._predicted(fusion.root)
        return following if np.abs(following).max() < _LARGEST_ROOT else U

    @classmethod
    def analyse(cls, observers: Mapping[str, Self], schedule: tuple[Phase, ...]) -> Analysis:
        def recursion() -> Iterator[tuple[BaselineStep, dict[str, Array]]]:
            roots = {name: o.prior_root(0) @ o.inverse.T for name, o in observers.items()}
            for step in count():
                corrections = {
                    name: o._corrected(roots[name], gaps_at(step, o)) for name, o in observers.items()
                }
                fusions = {}
                for name, observer in observers.items():
                    headers = {sender: corrections[sender].message.header for sender in observer.circle}
                    fusions[name] = observer.fusion(roots[name], headers)
                roots = {name: o._following(roots[name], fusions[name]) for name, o in observers.items()}
                yield BaselineStep(corrections, fusions), roots

        def change(before: dict[str, Array], after: dict[str, Array]) -> float:
            return max(observer.change(before[name], after[name]) for name, observer in observers.items())

        def rules(step: BaselineStep) -> Rules:
            return {name: step.error_rule(o.circle, o.model.A, o.sensor.C) for name, o in observers.items()}

        n = next(iter(observers.values())).model.n
        members = sum(len(observer.circle) for observer in observers.values())
        gains = settle(
            recursion,
            change,
            period=sensor_period(observer.sensor for observer in observers.values()),
            work=2e6 * len(observers) + 8 * members * n**3,
            numbers=members * (3 * n**2 + 100),
        )
        analysis = StackedNetwork(observers, rules, lagging=True).analysis(gains)
        if cls.tracks_covariance:
            cycle = [held.gains for held in gains.cycle]
            analysis.warnings.extend(cls._overconfidence(observers, cycle, analysis.covariance))
        return analysis

    @classmethod
    def _overconfidence(
        cls, observers: Mapping[str, Self], cycle: list[BaselineStep], true: Mapping[str, Array]
    ) -> list[str]:
        ratios = {}
        for name, observer in observers.items():
            roots = (observer._claimed_root(step.corrections[name]) for step in cycle)
            claimed = np.mean([(root**2).sum(axis=0) for root in roots], axis=0)
            ratios[name] = np.sqrt((np.diag(true[name]) / (claimed + 1e-12 * observer.scales**2)).max())
        worst = max(ratios, key=ratios.__getitem__)
        if ratios[worst] < _OVERCONFIDENT:
            return []
        return [
            f"This filter is overconfident: in one state, the error of {worst} is "
            f"{ratios[worst]:.3g} times the std that it reports."
        ]


def _covariance(root: Array) -> Array:
    return root.T @ root
