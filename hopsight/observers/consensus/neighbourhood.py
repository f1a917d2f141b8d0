"""`olfati-saber`, `diffusion` and `local`: a Kalman filter on the readings of an agent and its neighbours.

    M_i = (P_i⁻¹ + Σ_j S_j)⁻¹        f_i = b_i + M_i Σ_j (s_j − S_j b_i) + c_i

with S_j = C_j' R_j⁻¹ C_j and s_j = C_j' R_j⁻¹ y_j. They differ in how the neighbours' priors z_j enter,
through the blend b_i or the consensus term c_i. An agent sends z and y, and then the places of y's gaps.
"""

from __future__ import annotations

from abc import abstractmethod
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hopsight.errors import Refused
from hopsight.filters.error_bounds import limits_of
from hopsight.filters.square_root import correct
from hopsight.maths.linalg import block_diagonal, relative_change
from hopsight.maths.subspaces import complement, observable, unseen_modes
from hopsight.maths.units import balanced
from hopsight.models.sensor import Sensor
from hopsight.network.view import View
from hopsight.util.arrays import Array

from ..base import Observer, Problem, Warn
from ..exchange import require_room_for_gains
from ..options import Option
from ..units import Units, in_balanced_units
from .baseline import Baseline
from .baseline_gains import FusionGains, OwnOutputs, SharedTerms
from .missing import Gaps
from .weights import weights_in

_UNSEEN_ROOT = (
    1e40  # the root of an unseen unstable mode is scaled back from here, so that it never overflows
)


class NeighbourhoodLayout(NamedTuple):
    """Maps from the stacked vectors of one set of messages."""

    H: Array  # the whitened outputs that are present, from ξ
    readings: Array  # those outputs, from the vectors
    priors: Array  # the weighted sum of the z_j in the coordinates ξ, from the vectors
    expected: Array  # the vectors, from a true state


class Neighbourhood(Baseline):
    """A filter that fuses its neighbours' readings, and draws on their priors by a subclass's rule.

    P grows for ever along an unstable mode that no sensor of the circle sees. Such modes are then the last
    coordinates, with exact zeros in A and H, so that their size does not round the others away.
    """

    def __init__(self, view: View) -> None:
        super().__init__(view)
        n = self.model.n
        self._sensors = {name: view.infos[name].sensor for name in self.circle}
        self._of_prior = np.eye(n + self.sensor.p, n)
        self._of_reading = np.eye(n + self.sensor.p, self.sensor.p, k=-n)
        self._layout = lru_cache(maxsize=32)(self._lay_out)
        self.seen = n
        C = view.outputs([name for name in self.circle if name not in view.infos[name].ignore])
        if unseen_modes(self.model.A, C, self.model.Q).values.size:
            self._split_off_unseen(C)

    def _split_off_unseen(self, C: Array) -> None:
        A = balanced(self.model.A, self.scales)
        seen = observable(A, C * self.scales)
        turn = np.hstack([seen, complement(seen)])
        self.seen = seen.shape[1]
        A = turn.T @ A @ turn
        A[: self.seen, self.seen :] = 0.0
        self.set_coordinates(self.scales[:, None] * turn, turn.T / self.scales, A)

    @abstractmethod
    def prior_weights(self, heard: list[str]) -> list[float]:
        """The weight on each z_j − z_i, for the neighbours that were heard."""

    @abstractmethod
    def prior_gain(self, U: Array, gain: Array, layout: NeighbourhoodLayout) -> Array:
        """How the weighted priors enter f, given the Kalman gain on the readings. All is in ξ."""

    def vector_size(self, name: str) -> int:
        return self.model.n + self._sensors[name].p

    def accepts(self, name: str, header: bytes) -> bool:
        return not len(header) % 8 and len(header) <= 8 * self._sensors[name].p

    def whitened(self, sensor: Sensor, gaps: Gaps) -> OwnOutputs:
        outputs = super().whitened(sensor, gaps)
        outputs.H[:, self.seen :] = 0.0
        return outputs

    def message(self, U: Array, gaps: Gaps, gain: Array, root: Array) -> SharedTerms:
        return SharedTerms(self._of_prior, self._of_reading, np.array(gaps, float).tobytes() if gaps else b"")

    def fusion(self, U: Array, headers: dict[str, bytes]) -> FusionGains:
        layout = self._layout(tuple(headers.items()))
        root, gain = correct(U, layout.H)
        unseen = root[self.seen :, self.seen :]
        if unseen.size and np.abs(unseen).max() > _UNSEEN_ROOT:
            unseen *= 1e-10
        on_vectors = gain @ layout.readings + self.prior_gain(U, gain, layout)
        return FusionGains(self.basis @ on_vectors, layout.expected, root)

    def change(self, before: Array, after: Array) -> float:
        if self.seen == self.model.n:
            return super().change(before, after)
        old = before[:, : self.seen].T @ before
        new = after[:, : self.seen].T @ after
        crossed = np.abs(new - old)[:, self.seen :].max(initial=0.0) / (1 + np.abs(new).max(initial=0.0))
        return max(relative_change(old[:, : self.seen], new[:, : self.seen]), float(crossed))

    def _lay_out(self, headers: tuple[tuple[str, bytes], ...]) -> NeighbourhoodLayout:
        n = self.model.n
        weights = [0.0, *self.prior_weights([name for name, _ in headers[1:]])]
        H = []
        readings = []
        priors = []
        expected = []
        for (name, header), weight in zip(headers, weights, strict=True):
            sensor = self._sensors[name]
            outputs = self.whitened(sensor, tuple(np.frombuffer(header).tolist()))
            H.append(outputs.H)
            readings.append(np.hstack([np.zeros((len(outputs.H), n)), outputs.whitening]))
            priors += [weight * self.inverse, np.zeros((n, sensor.p))]
            expected += [np.eye(n), sensor.C]
        return NeighbourhoodLayout(
            np.vstack(H), block_diagonal(readings), np.hstack(priors), np.vstack(expected)
        )


class Diffusion(Neighbourhood):
    """The diffusion Kalman filter: b_i = Σ_j π_ij z_j, and c_i = 0. P is not the covariance of its error."""

    def __init__(self, view: View) -> None:
        super().__init__(view)
        self._weights = weights_in(view)

    def prior_weights(self, heard: list[str]) -> list[float]:
        return [self._weights[name] for name in heard]

    def prior_gain(self, U: Array, gain: Array, layout: NeighbourhoodLayout) -> Array:
        return layout.priors - gain @ (layout.H @ layout.priors)


class OlfatiSaber(Neighbourhood):
    """The Kalman-consensus filter: b_i = z_i, and c_i = ε / (1 + ‖P_i‖) P_i Σ_j (z_j − z_i).

    The norm is Frobenius's. P is not the covariance of its error.
    """

    epsilon = Option[float | None](
        "epsilon",
        float,
        None,
        "olfati-saber: the consensus gain. By default 0.65 over the most neighbours that an agent hears",
        gt=0,
    )

    def __init__(self, view: View) -> None:
        super().__init__(view)
        self._epsilon = self.epsilon or 0.65 / max(1, *map(len, view.graph.values()))
        # The norm, and so the gain, depends on the units of the states.
        units = Units(view).states
        self._to_units = self.basis / units[:, None]
        self._from_units = self.inverse * units

    @classmethod
    def prepare_again(cls, problem: Problem) -> dict[str, dict[str, Array]]:
        cls.prepare(problem)
        return in_balanced_units(problem)

    def prior_weights(self, heard: list[str]) -> list[float]:
        return [self._epsilon] * len(heard)

    def prior_gain(self, U: Array, gain: Array, layout: NeighbourhoodLayout) -> Array:
        return self._from_units @ self._normalised(U) @ (self._to_units @ layout.priors)

    def change(self, before: Array, after: Array) -> float:
        consensus = np.abs(self._normalised(after) - self._normalised(before)).max()
        return max(super().change(before, after), float(consensus))

    def _normalised(self, U: Array) -> Array:
        """P / (1 + ‖P‖), for the states themselves."""
        root = U @ self._to_units.T
        P = root.T @ root
        return P / (1 + float(np.vdot(P, P)) ** 0.5)


class Local(Neighbourhood):
    """Each agent's Kalman filter on its own sensor, with no messages."""

    tracks_covariance = True
    on_schedule = True

    def __init__(self, view: View) -> None:
        super().__init__(view)
        self.sources = {name: route for name, route in self.sources.items() if name == self.name}

    @staticmethod
    def neighbours_in(view: View) -> list[str]:
        return []

    @classmethod
    def prepare(cls, problem: Problem) -> dict[str, dict[str, Array]]:
        require_room_for_gains(problem)
        limits = limits_of(problem.model)
        for name, agent in problem.agents.items():
            try:
                limits.steady(
                    [] if name in agent.info.ignore or not agent.info.sensor.p else [agent.info.sensor]
                )
            except Refused as reason:
                raise Refused(
                    f"its error does not die out at agent {name}, which is alone: {reason}"
                ) from None
        return {}

    def prior_weights(self, heard: list[str]) -> list[float]:
        return []

    def prior_gain(self, U: Array, gain: Array, layout: NeighbourhoodLayout) -> Array:
        return layout.priors

    def share(self) -> bytes:
        return b""

    @property
    def common_bytes(self) -> int:
        return 0

    def adapted(self, view: View, step: int, warn: Warn) -> Observer:
        return self
