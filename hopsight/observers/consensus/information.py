"""`covariance-intersection` and `icf`: neighbours average their information once per step.

    M_i = [Σ_j π_ij (P_j⁻¹ + ω S_j)]⁻¹        f_i = M_i Σ_j π_ij (P_j⁻¹ z_j + ω s_j)

with S_j = C_j' R_j⁻¹ C_j and s_j = C_j' R_j⁻¹ y_j. An agent sends the estimate and the root of its bracket.
They say the same as the two brackets, and stay accurate where the state is large or P spans many decades.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from hopsight.filters.square_root import correct
from hopsight.network.view import View
from hopsight.util.arrays import Array

from .baseline import Baseline
from .baseline_gains import FusionGains, SharedTerms
from .missing import Gaps
from .weights import weights_in


class CovarianceIntersection(Baseline):
    """Covariance intersection of the agents' own corrected estimates, with the fixed weights π: ω = 1.

    Where a neighbour's message is missing, the agent's own takes its weight.
    """

    tracks_covariance = True

    reading_weight = 1  # ω

    def __init__(self, view: View) -> None:
        super().__init__(view)
        n = self.model.n
        self._weights = weights_in(view)
        self._identity = np.eye(n)
        self._upper = np.triu(np.ones((n, n), bool))
        self._header_bytes = 4 * n * (n + 1)
        self._smallest = 1e-10 * self.scales
        if self.options.P0 is not None:
            first = np.sqrt(np.diag(self.options.P0))
            self._smallest = np.where(first > 0, np.minimum(self._smallest, 1e-10 * first), self._smallest)

    def vector_size(self, name: str) -> int:
        return self.model.n

    def accepts(self, name: str, header: bytes) -> bool:
        return len(header) == self._header_bytes

    def message(self, U: Array, gaps: Gaps, gain: Array, root: Array) -> SharedTerms:
        if self.reading_weight != 1:
            outputs = self.own_outputs(gaps)
            emphasis = np.sqrt(self.reading_weight)
            root, whitened_gain = correct(U, emphasis * outputs.H)
            gain = emphasis * whitened_gain @ outputs.whitening
        # Where no noise reaches a mode the covariance is singular, so it is given a floor.
        floor = np.maximum(1e-12 * np.abs(root).max(axis=0), self._smallest)
        if (small := np.abs(root.diagonal()) < floor).any():
            root = correct(np.concatenate([root, np.diag(floor * small)]), root[:0])[0]
        inverse = lapack.dtrtri(root)[0]
        return SharedTerms(self._identity - gain @ self.sensor.C, gain, inverse[self._upper].tobytes())

    def fusion(self, U: Array, headers: dict[str, bytes]) -> FusionGains:
        # A least-squares problem: each message's rows are its information root, times √π.
        n = self.model.n
        weights = [self._weights[name] for name in headers]
        weights[0] = 1 - sum(weights[1:])
        triangles = np.zeros((len(headers), n, n))
        triangles[:, self._upper] = np.frombuffer(b"".join(headers.values())).reshape(len(headers), -1)
        rows = triangles.transpose(0, 2, 1) * np.sqrt(weights)[:, None, None]
        factored, reflectors, _, _ = lapack.dgeqrf(rows.reshape(-1, n))
        orthonormal = lapack.dorgqr(factored, reflectors)[0].reshape(-1, n, n)
        inverse = lapack.dtrtri(factored[:n] * self._upper)[0]
        gains = inverse @ (orthonormal.transpose(0, 2, 1) @ rows)
        # The agent's own gain is what the others leave of the identity, so that no rounding biases f.
        gains[0] = self._identity - gains[1:].sum(axis=0)
        return FusionGains(
            np.concatenate(gains, axis=1), np.concatenate([self._identity] * len(headers)), inverse.T
        )


class InformationWeighted(CovarianceIntersection):
    """The information-weighted consensus filter, with one round of consensus per step: ω = N agents."""

    def __init__(self, view: View) -> None:
        super().__init__(view)
        self.reading_weight = len(view.infos)
