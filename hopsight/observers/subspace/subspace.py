"""The observer of the thesis's chapters 3 and 4, which corrects each hop's subspace on its own.

    x̂_i⁺ = A x̂_i + W_i0 L_i (y_i − C_i x̂_i) + Σ_ρ Σ_j W_iρ N_ijρ W_j(ρ−1)' (x̂_j − x̂_i)

W_iρ spans what the sensors ρ hops away add to what nearer ones see. The error's poles are those of
A_0 − L_i C_i W_i0 and of each A_ρ − N Λ, with A_ρ = W_iρ' A W_iρ and Λ = col_j(W_j(ρ−1)') W_iρ.

"The thesis" is Álvaro Rodríguez del Nozal's. The case of one hop is Millán, Rodríguez del Nozal,
Zaccarian, Orihuela and Seuret, "Distributed implementation and design for state estimation".
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np

from hopsight.errors import Refused
from hopsight.maths.subspaces import new_directions
from hopsight.network.graph import Phase
from hopsight.network.messages import Round, Rounds
from hopsight.network.view import View
from hopsight.util.arrays import Array

from ..base import Analysis, Observer, Problem, Warn
from ..exchange import Exchange, Gains
from ..units import Units, in_balanced_units
from .hop_bases import STOP, TOLERANCE, HopBases, likely_cause

# Neighbours' bases carry the rounding of their staircases, so a smaller angle between them is none.
_SMALLEST_ANGLE = 1e-7


class Subspace(Exchange):
    """An observer that corrects each hop's subspace by the neighbours' estimates of the hop before.

    The two subspace methods differ only in `local_gain` and `correction`, which work in the design's `units`.
    """

    can_ignore = True
    bounds_hops = True
    no_filtered_form = "its gains are designed for the prediction, and act after A: it forms no x̂(k|k)"

    stop = STOP
    tolerance = TOLERANCE

    def __init__(self, view: View) -> None:
        super().__init__(view)
        self.units = Units(view)
        self.hops = HopBases(self.units.model.A, self.options)

    @abstractmethod
    def local_gain(self, A: Array, C: Array, W: Array) -> Array:
        """L for the observable pair (A, C) of hop 0, whose basis is W."""

    @abstractmethod
    def correction(self, hop: int, A: Array) -> Array:
        """The product N Λ for a later hop. Λ has full column rank, so any can be had."""

    @classmethod
    def prepare_again(cls, problem: Problem) -> dict[str, dict[str, Array]]:
        cls.prepare(problem)
        return in_balanced_units(problem)

    def design(self) -> Rounds:
        info = self.view.spec.info
        self.gains = Gains(self._own_gain(), {})
        used: dict[str, list[int]] = {name: [] for name in self.hears}
        offers: dict[str, list[Array]] = {name: [] for name in self.hears}
        for hop in range(self._rounds()):
            heard = yield dict.fromkeys(info.tells, Round(design={"W": self.hops.bases[hop]}))
            for name in self.hears:
                offers[name].append(heard[name].design["W"])
            usable = {name: offers[name][hop] for name in self.hears if hop or name not in info.ignore}
            for name in self._add_hop(hop + 1, usable):
                used[name].append(hop)
        if self.options.max_hops is None:
            yield from self._agree_on_coordinates(used, offers)
        else:
            # A restarted agent sees too little of the network to work out what its neighbours use.
            self._outgoing = self._joined(self.hops.bases[:-1])
            self._incoming = {name: self._joined(bases) for name, bases in offers.items()}
        self._sends_whole = self._outgoing.shape[1] == self.model.n

    def _rounds(self) -> int:
        """The hops to design. Every agent finds the same number, even from a part of the network."""
        most = self.options.max_hops
        if most is None:
            return self.view.reach
        return min(most, self.view.reach) if self.view.complete else most

    def _own_gain(self) -> Array:
        C = self.units.sensor(self.sensor).C
        W = self.hops.add_seen_by(C if self.measures else C[:0])
        if not W.size:
            return np.zeros((self.model.n, self.sensor.p))
        gain = W @ self.local_gain(W.T @ self.units.model.A @ W, C @ W, W)
        return self.units.output_gain(gain, self.sensor)

    def _add_hop(self, hop: int, offers: dict[str, Array]) -> list[str]:
        """Designs one hop from the neighbours' bases of the hop before. Returns those that it draws on."""
        smallest = max(self.hops.tolerance, _SMALLEST_ANGLE)
        W = self.hops.add(new_directions(self.hops.known, self._joined(offers.values()), smallest))
        if not W.size:
            return []
        offers = {name: V for name, V in offers.items() if np.abs(V.T @ W).max(initial=0.0) > 1e-12}
        coupling = np.vstack([V.T @ W for V in offers.values()])
        N = self.correction(hop, W.T @ self.units.model.A @ W) @ np.linalg.pinv(coupling)
        ends = np.cumsum([V.shape[1] for V in offers.values()])
        for (name, V), part in zip(offers.items(), np.hsplit(N, ends[:-1]), strict=True):
            self.gains.M[name] = self.gains.M.get(name, 0.0) + self.units.state_gain(W @ part @ V.T)
        return list(offers)

    def _agree_on_coordinates(self, used: dict[str, list[int]], offers: dict[str, list[Array]]) -> Rounds:
        """Each agent will send only the hops that some neighbour uses."""
        tells = self.view.spec.info.tells
        heard = yield {name: Round(design={"uses": np.array(used[name], float)}) for name in self.hears}
        wanted = sorted({int(hop) for name in tells for hop in heard[name].design["uses"]})
        self._outgoing = self._joined(self.hops.bases[hop] for hop in wanted)
        heard = yield dict.fromkeys(tells, Round(design={"sends": np.array(wanted, float)}))
        self._incoming = {
            name: self._joined(offers[name][int(hop)] for hop in heard[name].design["sends"])
            for name in self.hears
        }

    def _joined(self, bases: Iterable[Array]) -> Array:
        return np.hstack([np.zeros((self.model.n, 0)), *bases])

    def share(self) -> bytes:
        if self._sends_whole:
            return self.estimate.tobytes()
        return self._outgoing.T.dot(self.units.divide(self.estimate)).tobytes()

    def difference(self, sender: str, values: bytes) -> Array | None:
        if len(values) == self.estimate.nbytes:
            return super().difference(sender, values)
        V = self._incoming[sender]
        runs = self.estimate.shape[1]
        if len(values) != 8 * runs * V.shape[1]:
            return None
        own = V.T.dot(self.units.divide(self.estimate))
        return self.units.multiply(V.dot(np.ndarray(own.shape, float, values) - own))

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

    def _named_bases(self) -> dict[str, Array]:
        """In balanced units they would not fit the gains, which are in the scenario's."""
        bases = [] if self.units.are_balanced else self.hops.bases
        return {f"W{hop}": W for hop, W in enumerate(bases) if W.size}

    def facts(self) -> dict[str, Any]:
        return {"hop_dimensions": self.hops.dimensions}

    @classmethod
    def analyse(cls, observers: Mapping[str, Self], schedule: tuple[Phase, ...]) -> Analysis:
        try:
            analysis = super().analyse(observers, schedule)
        except Refused as reason:
            raise Refused(f"{reason}. {likely_cause(next(iter(observers.values())).options)}") from None
        gains = analysis.facts["gains"]
        analysis.facts["gains"] = lambda: {
            name: own | observers[name]._named_bases() for name, own in gains().items()
        }
        for name, observer in observers.items():
            for ignored in observers.keys() & set(observer.view.spec.info.ignore):
                # The mean squared errors that the noise on its sensor alone would cause.
                moved = cls.network(observers).moved_by(frozenset(observers), ignored)
                if moved[name] > 1e-14 * moved[ignored]:
                    raise Refused(
                        f"agent {name} is to ignore {ignored}, whose readings are in the estimates it needs"
                    )
        return analysis
