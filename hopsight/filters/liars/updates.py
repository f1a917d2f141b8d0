"""One Kalman step of all the filters of a bank together. The first axis of an array runs over the filters.

The outputs are whitened, and those that a filter leaves out are zeroed for it. With the prior root U and
T = H U', the QR of [T; I] is [Q₁; Q₂] R. The corrected root is then Q₂' U, and the gain is its transpose
times Q₁'. So the work grows only linearly with the outputs.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from itertools import pairwise

import numpy as np

from hopsight.maths.linalg import whitener
from hopsight.models.sensor import Sensor
from hopsight.util.arrays import Array

from ..overflow import OverflowGuard
from .hypotheses import Hypotheses

LEFT_OUT_COST = 2.0  # of each number that a filter leaves out. An honest one that it uses costs 1 on average
_LARGEST_SQUARE = 1e200


class Roots:
    """The roots of the filters' covariances. It equals only itself, so it is cheap as a key."""

    __slots__ = ("U", "std")

    def __init__(self, U: Array) -> None:
        self.U = U
        self.std: Array = np.sqrt(np.einsum("fij,fij->fj", U, U))

    def can_stand_for(self, newer: Roots) -> bool:
        """Whether these are near enough to score with. They may be a little too wide, but not too narrow."""
        if not ((newer.std <= (1 + 1e-6) * self.std) & (self.std <= (1 + 1e-4) * newer.std)).all():
            return False
        old, new = (roots.U.transpose(0, 2, 1) @ roots.U for roots in (self, newer))
        return bool((np.abs(new - old) <= 3e-4 * self.std[:, :, None] * self.std[:, None]).all())


class PresentOutputs:
    """The outputs that have a reading in a step. `used` says which of them each filter uses."""

    def __init__(self, sensors: Mapping[str, Sensor], hypotheses: Hypotheses, present: np.ndarray) -> None:
        ordered = [sensors[name] for name in hypotheses.sensors]
        sizes = [sensor.p for sensor in ordered]
        starts = np.cumsum([0, *sizes])
        self.rows = np.flatnonzero(present)
        owners = np.repeat(np.arange(len(ordered)), sizes)[self.rows]
        self.have_read = np.bincount(owners, minlength=len(ordered)) > 0  # for each sensor
        self.used = 1.0 - hypotheses.leaves_out[:, owners]
        self.counts = self.used.sum(axis=1)
        self.cost = LEFT_OUT_COST * (len(self.rows) - self.counts)
        self._scale = np.concatenate([sensor.R.diagonal() for sensor in ordered])[self.rows] ** -0.5
        self._correlated = []
        for owner in np.flatnonzero(np.bincount(owners) > 1):
            own = np.flatnonzero(owners == owner)
            within = self.rows[own] - starts[owner]
            R = ordered[owner].R[np.ix_(within, within)]
            if np.count_nonzero(R) > len(R):
                self._correlated.append((own, whitener(R)))

    def whitened(self, values: Array) -> Array:
        """With unit noise. The last axis but one runs over these outputs."""
        white = values * self._scale[:, None]
        for own, W in self._correlated:
            white[..., own, :] = W @ values[..., own, :]
        return white


class BankCorrection:
    """What some outputs, with the whitened Jacobian H, do to each filter."""

    def __init__(self, prior: Roots, outputs: PresentOutputs, H: Array) -> None:
        filters, n, _ = prior.U.shape
        self.outputs = outputs
        self.H = H
        self._mapped = H @ prior.U.transpose(0, 2, 1)
        tall = np.empty((filters, len(H) + n, n))
        tall[:, : len(H)] = self._mapped * outputs.used[:, :, None]
        tall[:, len(H) :] = np.eye(n)
        basis = np.linalg.qr(tall)[0].transpose(0, 2, 1)
        self.root = basis[:, :, len(H) :] @ prior.U
        self.gain = self.root.transpose(0, 2, 1) @ basis[:, :, : len(H)] * outputs.used[:, None]

    @cached_property
    def spread(self) -> Array:
        """The standard deviation of each innovation."""
        return np.asarray(np.sqrt(1 + np.einsum("fpi,fpi->fp", self._mapped, self._mapped)))

    def gated(self, innovations: Array, gate: float | None) -> Array:
        """Those of one step, cut off at the gate."""
        if gate is None:
            return innovations
        return np.asarray(innovations.clip(-gate * self.spread, gate * self.spread))

    def apply(self, innovations: Array) -> tuple[Array, Array]:
        """How far the estimates move, and their ν' S⁻¹ ν. The axes are of filters, and then of steps."""
        moves = innovations @ self.gain.transpose(0, 2, 1)
        # That is the product of the residuals before and after the correction.
        after = moves @ self.H.T
        np.subtract(innovations, after, out=after)
        after *= self.outputs.used[:, None]
        squares = np.abs(np.einsum("fsp,fsp->fs", innovations, after))
        return moves, np.fmin(squares, _LARGEST_SQUARE)

    def predicted(self, F: Array, noise_root: Array, guard: OverflowGuard) -> tuple[Roots, Array | None]:
        """The next roots, and where some had to be held finite, the maps that shrink the estimates alike."""
        noise = np.broadcast_to(noise_root, (len(self.root), *noise_root.shape))
        U = np.asarray(np.linalg.qr(np.concatenate([self.root @ F.T, noise], axis=1), mode="r"))
        if not guard.must_hold(U):
            return Roots(U), None
        shrinks, held = zip(*(guard.held(np.eye(len(F)), root) for root in U), strict=True)
        return Roots(np.array(held)), np.array(shrinks)


class LinearUpdate:
    """A whole step of a linear plant with linear sensors, which holds for any readings."""

    def __init__(self, correction: BankCorrection, A: Array, following: Roots, shrinks: Array | None) -> None:
        self.correction = correction
        self.following = following
        self.transition = A if shrinks is None else shrinks @ A

    @cached_property
    def _gain(self) -> Array:
        return self.transition @ self.correction.gain

    @cached_property
    def _closed_loop(self) -> Array:
        return self.transition - self._gain @ self.correction.H

    def apply(self, x: Array, white: Array, driven: Array) -> tuple[Array, Array]:
        """The priors after each of some steps, and each step's ν' S⁻¹ ν.

        `white` has the readings of each step as a column, and `driven` its B u. A step's estimates are worked
        out by the same operations however many come at once, so that they are the same to the last bit.
        """
        H = self.correction.H
        priors = np.empty((len(white) + 1, *x.shape, 1))
        priors[0, :, :, 0] = x
        pulled = self._gain.reshape(x.size, len(H)) @ white
        np.add(pulled.reshape(priors[1:].shape), driven[:, None], out=priors[1:])
        closed_loop = self._closed_loop
        for prior, following in pairwise(priors):
            following += closed_loop @ prior
        innovations = priors[:-1, :, :, 0].transpose(1, 0, 2) @ -H.T
        innovations += white[:, :, 0]
        return priors[1:, :, :, 0], self.correction.apply(innovations)[1].T
