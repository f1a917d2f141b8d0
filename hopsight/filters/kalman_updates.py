"""The work of a Kalman step that does not depend on the readings' values, and its reuse.

A step takes one covariance to the next, by a rule that depends only on which outputs it has. So covariances
form a graph. When a new one equals an earlier one to rounding, the earlier one takes its place. The graph
then has a cycle, and from there on a step is a look-up. That holds for a filter that settles to a constant,
for a periodic one, and for the detour after a reading that is often lost.
"""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
from scipy.linalg import lapack

from ..maths.linalg import relative_change
from ..models.model import Model
from ..util.arrays import Array
from .outputs import SelectedOutputs, Whitened
from .square_root import Predictor, by_cholesky, gain_of

EXACT = 1e3  # a cancellation that leaves thirteen digits
RELAXED = 5e7  # one that leaves eight digits of a standard deviation, at the worst
SMALL_PLANT = 64  # states, up to which a call into NumPy costs more than its arithmetic
_PAUSE = 64  # updates by QR, after Cholesky's way has lost too much
_PATIENCE = 200  # comparisons, after which rounding is taken to be what keeps a covariance from settling


class Covariance:
    """An error covariance P = root' root. It equals only itself, so it is cheap as a key."""

    __slots__ = ("_std", "bounds", "deviations", "is_wide", "kept", "root")

    def __init__(self, root: Array, std: Array | None = None) -> None:
        self.root = root
        self.kept = False  # whether it may come again, so that updates from it are worth keeping
        self.is_wide = True  # until an update has found that no sensor curves within it
        self.bounds: Array | None = None  # of each output's innovation, at the gate
        self.deviations: Array | None = None  # see `Roll.deviations`
        self._std = std

    @property
    def std(self) -> Array:
        if self._std is None:
            self._std = np.sqrt(np.einsum("ij,ij->j", self.root, self.root))
        return self._std


class Update:
    """One Kalman step, ready to be applied to any estimate and any values of its outputs."""

    __slots__ = ("C", "_columns", "_matrix", "_model", "_to_white", "result")

    def __init__(
        self, model: Model, C: Array, columns: Array, to_white: Array | None, result: Covariance
    ) -> None:
        self.C = C
        self.result = result
        self._model = model
        self._columns = columns
        self._to_white = to_white
        self._matrix: Array | None = None

    @classmethod
    def by_qr(
        cls, predictor: Predictor, prior: Covariance, outputs: SelectedOutputs, white: Whitened
    ) -> Update:
        columns, root = predictor.by_qr(prior.root, white.H)
        return cls(predictor.model, outputs.C, columns, white.to_white, Covariance(root))

    def gain(self) -> Array:
        """K, with a column for each output."""
        K = gain_of(self._columns)
        return K if self._to_white is None else K @ self._to_white

    def prepare_for_reuse(self) -> None:
        """From now on, `apply` is one product, unless the plant is so large that this would gain nothing."""
        if self._matrix is None and self._model.n <= SMALL_PLANT:
            K = self.gain()
            self._matrix = np.hstack([self._model.A - K @ self.C, self._model.B, K])

    def apply(self, x: Array, u: Array, y: Array) -> Array:
        """The next estimate. `y` has a row per output and a column per run."""
        if self._matrix is None:
            return self.apply_to_innovation(x, u, y - self.C.dot(x))
        following: Array = self._matrix.dot(np.concatenate([x, u, y]))
        return following

    def apply_to_innovation(self, x: Array, u: Array, innovation: Array) -> Array:
        following = self._model.dynamics.predict(x, u)
        p = self._columns.shape[1]
        if p:
            if self._to_white is not None:
                innovation = self._to_white.dot(innovation)
            # LAPACK reads L₁₁ from the top of the columns, and whole columns need no copy.
            following += self._columns.dot(lapack.dtrtrs(self._columns, innovation, True)[0])[p:]
        return following


class Updates:
    """Works out the updates of one predictor, and keeps up to `most` of those that may come again."""

    def __init__(self, predictor: Predictor, most: int) -> None:
        self.predictor = predictor
        self.most = most
        self.known: dict[tuple[Covariance, bytes], Update] = {}  # by the prior and the outputs
        self._latest: dict[Hashable, Covariance] = {}
        self._settled: dict[Hashable, Covariance] = {}
        self._comparisons = 0
        self._pause = 0

    def work_out(self, prior: Covariance, outputs: SelectedOutputs, most_cancellation: float) -> Update:
        if self._pause:
            self._pause -= 1
        elif most_cancellation and not outputs.are_many:
            factored = by_cholesky(prior.root, outputs.joint(self.predictor), most_cancellation)
            if factored is not None:
                return Update(
                    self.predictor.model, outputs.C, factored.columns, None, Covariance(factored.root)
                )
            self._pause = _PAUSE
        return Update.by_qr(self.predictor, prior, outputs, outputs.whitened)

    def keep(self, prior: Covariance, present: bytes, update: Update) -> None:
        if len(self.known) >= self.most:
            self.known.clear()
        self.known[prior, present] = update

    def settle(self, new: Covariance, occasion: Hashable) -> Covariance:
        """`new`, or an earlier covariance of the same occasion that equals it to rounding."""
        self._comparisons += 1
        tolerance = 1e-13 if self._comparisons < _PATIENCE else 1e-11
        size = float(np.vdot(new.root, new.root))
        for earlier in (self._settled.get(occasion), self._latest.get(occasion)):
            if earlier is not None and _alike(earlier.root, new.root, size, tolerance):
                self._comparisons = 0
                self._settled[occasion] = earlier
                self._latest[occasion] = earlier
                earlier.kept = True
                return earlier
        self.expect(new, occasion)
        return new

    def expect(self, covariance: Covariance, occasion: Hashable) -> None:
        """Has the next covariance of this occasion compared with this one."""
        if len(self._latest) >= self.most:
            self._latest.clear()
            self._settled.clear()
        self._latest[occasion] = covariance


def _alike(old: Array, new: Array, size: float, tolerance: float) -> bool:
    if abs(np.vdot(old, old) - size) > tolerance * size:  # the traces differ, which is quick to see
        return False
    return relative_change(old.T @ old, new.T @ new) < tolerance
