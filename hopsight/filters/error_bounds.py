"""The least error that a network allows: that of the conditional mean of the readings that arrive."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..errors import Refused, listing
from ..maths.linalg import root, spectral_radius
from ..maths.riccati import predictor_gain, steady_covariance
from ..maths.subspaces import involved, unseen_modes
from ..models.linear import Model, Sensor
from ..util.arrays import Array
from .square_root import Predictor, compress, correct, whitened


@dataclass(frozen=True, eq=False)
class SteadyFilter:
    """The Kalman filter on a set of sensors with no delay. P is its prediction covariance."""

    P: Array
    root: Array
    decay: float


class Limits:
    """Steady filters of one plant. Agents with the same sources share the work."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._predictor = Predictor(model)
        self._filters: dict[frozenset[Sensor], SteadyFilter] = {}
        self._outputs: dict[Sensor, Array] = {}

    def steady(self, sensors: list[Sensor]) -> SteadyFilter:
        """Raises Refused if the sensors leave a mode unseen that does not die out."""
        key = frozenset(sensors)
        if key not in self._filters:
            self._filters[key] = self._solve(sensors)
        return self._filters[key]

    def stages(self, ages: Mapping[Sensor, int]) -> tuple[list[tuple[Array, Array]], Array]:
        """The (gain, outputs) of each step from the oldest reading to the newest, and the final root."""
        U = self.steady(list(ages)).root
        by_age: dict[int, list[Array]] = {}
        for sensor, age in ages.items():
            by_age.setdefault(age, []).append(self._whitened(sensor))
        outputs = [np.zeros((0, self.model.n))]
        for age in range(max(by_age, default=0) + 1):
            outputs.append(compress(np.vstack([outputs[-1], *by_age.get(age, [])])))
        stages = []
        for H in reversed(outputs[1:]):
            U, gain = self._predictor.advance(U, H)
            stages.append((gain, H))
        return stages, U

    def covariance(self, ages: Mapping[Sensor, int], filtered: bool = False) -> Array:
        """The steady error covariance when each sensor's readings arrive that many steps late."""
        stages, U = self.stages(ages)
        if filtered:
            U = self.steady(list(ages)).root
            for _, H in stages[:-1]:
                U = self._predictor.advance(U, H)[0]
            U = correct(U, stages[-1][1])[0]
        return U.T @ U

    def _whitened(self, sensor: Sensor) -> Array:
        if sensor not in self._outputs:
            self._outputs[sensor] = whitened([sensor], self.model.n)
        return self._outputs[sensor]

    def _solve(self, sensors: list[Sensor]) -> SteadyFilter:
        A, nothing = self.model.A, np.zeros((0, self.model.n))
        modes, subspace = unseen_modes(A, np.vstack([nothing, *(sensor.C for sensor in sensors)]))
        if modes.size:
            raise Refused(f"none of its sources sees {describe_modes(self.model, modes, subspace)}")
        H = compress(np.vstack([nothing, *map(self._whitened, sensors)]))
        try:
            P = steady_covariance(A, H, self.model.Q)
            decay = spectral_radius(A - predictor_gain(A, H, P) @ H)
        except np.linalg.LinAlgError:
            decay = np.inf
        if decay > 1 + 1e-5:
            raise Refused("its sources see a mode that does not die out too faintly to be told from rounding")
        return SteadyFilter(P, root(P), decay)


def describe_modes(model: Model, modes: np.ndarray, subspace: Array) -> str:
    words = [
        f"{mode.real:.6g}" if abs(mode.imag) < 1e-7 else f"{mode.real:.4g} ± {mode.imag:.4g}i"
        for mode in modes.astype(complex)
        if mode.imag > -1e-7
    ]
    states = listing(model.states[state] for state in involved(subspace))
    return f"the mode{'s' * (len(words) > 1)} {listing(words, 6)} (in {states})"


@lru_cache(maxsize=2)
def limits_of(model: Model) -> Limits:
    return Limits(model)
