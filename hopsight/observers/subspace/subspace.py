"""The observer of the thesis's chapters 3 and 4, which corrects each hop's subspace on its own.

    x̂_i⁺ = A x̂_i + W_i0 L_i (y_i − C_i x̂_i) + Σ_ρ Σ_j W_iρ N_ijρ W_j(ρ−1)' (x̂_j − x̂_i)

W_iρ spans what the sensors ρ hops away add to what nearer ones see. The error's poles are those of
A_0 − L_i C_i W_i0 and of each A_ρ − N Λ, with A_ρ = W_iρ' A W_iρ and Λ = col_j(W_j(ρ−1)') W_iρ.

"The thesis" is Álvaro Rodríguez del Nozal's. The case of one hop is Millán, Rodríguez del Nozal,
Zaccarian, Orihuela and Seuret, "Distributed implementation and design for state estimation".
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from hopsight.errors import Refused
from hopsight.maths.lyapunov import steady_state
from hopsight.maths.subspaces import new_directions, observable
from hopsight.network.graph import Phase
from hopsight.network.messages import Round, Rounds
from hopsight.network.view import View
from hopsight.util.arrays import Array

from ..base import Analysis, Observer, Warn
from ..exchange import Exchange, Gains, Network
from .hop_bases import STOP, TOLERANCE, HopBases, likely_cause

# Neighbours' bases carry the rounding of their staircases, so a smaller angle between them is none.
_SMALLEST_ANGLE = 1e-7


class Subspace(Exchange):
    """The two subspace methods differ only in `local_gain` and `correction`."""

    can_ignore = True

    stop = STOP
    tolerance = TOLERANCE

    @abstractmethod
    def local_gain(self, A: Array, C: Array, W: Array) -> Array:
        """L for the observable pair (A, C) of hop 0, whose basis is W."""

    @abstractmethod
    def correction(self, hop: int, A: Array) -> Array:
        """The product N Λ for a later hop. Λ has full column rank, so any can be had."""

    def design(self) -> Rounds:
        A, info = self.model.A, self.view.spec.info
        hops = self.hops = HopBases(A, self.options)
        hops.add(observable(A, self.sensor.C[: self.sensor.p * self.measures], tolerance=hops.tolerance))
        self.gains = Gains(np.zeros((self.model.n, self.sensor.p)), {})
        if (W := hops.bases[0]).size:
            self.gains.K[:] = W @ self.local_gain(W.T @ A @ W, self.sensor.C @ W, W)
        used: dict[str, list[int]] = {name: [] for name in self.hears}
        offers: dict[str, list[Array]] = {name: [] for name in self.hears}
        for hop in range(self.view.reach):
            heard = yield dict.fromkeys(info.tells, Round(design={"W": hops.bases[hop]}))
            for name in self.hears:
                offers[name].append(heard[name].design["W"])
            usable = {name: offers[name][hop] for name in self.hears if hop or name not in info.ignore}
            for name in self._add_hop(hop + 1, usable):
                used[name].append(hop)
        heard = yield {name: Round(design={"uses": np.array(used[name], float)}) for name in self.hears}
        wanted = sorted({int(hop) for name in info.tells for hop in heard[name].design["uses"]})
        self._outgoing = np.hstack([A[:, :0], *(hops.bases[hop] for hop in wanted)])
        heard = yield dict.fromkeys(info.tells, Round(design={"sends": np.array(wanted, float)}))
        self._incoming = {
            name: np.hstack([A[:, :0], *(offers[name][int(hop)] for hop in heard[name].design["sends"])])
            for name in self.hears
        }
        self._sends_whole = self._outgoing.shape[1] == self.model.n

    def _add_hop(self, hop: int, offers: dict[str, Array]) -> list[str]:
        """Designs one hop from the neighbours' bases of the hop before. Returns those that it draws on."""
        A, hops = self.model.A, self.hops
        offered = np.hstack([A[:, :0], *offers.values()])
        W = hops.add(new_directions(hops.known, offered, max(hops.tolerance, _SMALLEST_ANGLE)))
        if not W.size:
            return []
        offers = {name: V for name, V in offers.items() if np.abs(V.T @ W).max(initial=0.0) > 1e-12}
        coupling = np.vstack([V.T @ W for V in offers.values()])
        N = self.correction(hop, W.T @ A @ W) @ np.linalg.pinv(coupling)
        for name, V in offers.items():
            part, N = N[:, : V.shape[1]], N[:, V.shape[1] :]
            self.gains.M[name] = self.gains.M.get(name, 0.0) + W @ part @ V.T
        return list(offers)

    def share(self) -> bytes:
        return (self.estimate if self._sends_whole else self._outgoing.T @ self.estimate).tobytes()

    def difference(self, sender: str, values: bytes) -> Array | None:
        if len(values) == self.estimate.nbytes:
            return super().difference(sender, values)
        V, runs = self._incoming[sender], self.estimate.shape[1]
        if len(values) != 8 * runs * V.shape[1]:
            return None
        return V @ (np.frombuffer(values).reshape(-1, runs) - V.T @ self.estimate)

    def adapted(self, view: View, step: int, warn: Warn) -> Observer:
        # Neighbours learn of a fault at different steps. A whole estimate suits either design, and
        # coordinates always mean those of the usual one.
        successor = super().adapted(view, step, warn)
        assert isinstance(successor, Subspace)
        successor._incoming = self._incoming
        successor._sends_whole = bool(view.delays) or successor._outgoing.shape[1] == self.model.n
        return successor

    def basis(self) -> Array:
        return self.hops.coordinates()

    def facts(self) -> dict[str, Any]:
        return {"hop_dimensions": self.hops.dimensions}

    @classmethod
    def analyse(cls, observers: Mapping[str, Self], schedule: tuple[Phase, ...]) -> Analysis:
        try:
            analysis = super().analyse(observers, schedule)
        except Refused as reason:
            raise Refused(f"{reason}. {likely_cause(next(iter(observers.values())).options)}") from None
        for name, observer in observers.items():
            for ignored in observers.keys() & set(observer.view.spec.info.ignore):
                if _reaches(observers, ignored, name):
                    raise Refused(
                        f"agent {name} is to ignore {ignored}, whose readings are in the estimates it needs"
                    )
        return analysis


def _reaches(observers: Mapping[str, Subspace], source: str, agent: str) -> bool:
    """Whether noise on the source's sensor moves the agent's estimate."""
    network = Network(observers)
    F = network.stretch({name: observer.gains for name, observer in observers.items()}).F
    K, noise = observers[source].gains.K, np.zeros_like(F)
    noise[network.rows[source], network.rows[source]] = K @ K.T
    moved = network.per_agent(steady_state(F, noise)[0])
    return bool(np.trace(moved[agent]) > 1e-14 * np.trace(moved[source]))
