"""Which sensors can be spared, and which few together hide some motion of the plant from all the others.

A *cut* is a set of sensors without which the rest observe less than the whole set does. Wrong readings of f
sensors can always be told from the others exactly if every cut has more than 2f. This is sparse
observability.

The question splits by eigenvalue. The cut of a simple mode is the sensors that see it. Only a repeated
eigenvalue needs a search, which is NP-hard, and so has a budget.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.sparse.csgraph import connected_components

from ..util.arrays import Array
from .linalg import spectral_radius
from .subspaces import MARGINAL, complement, observable
from .units import balanced, natural_scales

_UNSEEN = 1e-9  # of a unit row, the share in a mode that is taken for rounding
_SAME_EIGENVALUE = 3e-4  # of the spread of A. Rounding splits a fourfold eigenvalue by about as much
_MOST_WORK = 4e8  # of one search, in multiplications
_CALL = 1e5  # what the calls into NumPy for one branch are worth


class SearchTooLarge(Exception):
    """The search for cuts has used up its budget."""


class Tolerated(NamedTuple):
    """How many wrong sensors can always be told from the others. If not `is_exact`, at least so many."""

    liars: int
    is_exact: bool


class _RepeatedMode:
    """The motions of one repeated eigenvalue, as far as the sensors observe them together.

    Some sensors observe them all if their `rows` have full rank. `owners` has the sensor of each row.
    """

    def __init__(self, A: Array, C: Array, owners: np.ndarray, norm: float) -> None:
        seen = observable(A, C, tolerance=_UNSEEN, norm=norm)
        never_seen = complement(seen)
        self.lasts = spectral_radius(A) >= MARGINAL
        self._can_detect = spectral_radius(never_seen.T @ A @ never_seen) < MARGINAL
        shift = A[0, 0] * np.eye(seen.shape[1])
        self._A = seen.T @ A @ seen
        if np.abs(np.tril(A) - A[0, 0] * np.eye(len(A))).max() <= 1e-13 * norm:
            # With one exact eigenvalue, it is enough to see its eigenvectors, which are often few.
            _, eigenvectors = _split((self._A - shift) / (norm or 1.0))
            self._A = eigenvectors.T @ self._A @ eigenvectors
            seen = seen @ eigenvectors
        C = C @ seen
        sees = np.linalg.norm(C, axis=1) > _UNSEEN
        seeing = np.unique(owners[sees])
        bases = [observable(self._A, C[sees & (owners == owner)], None, _UNSEEN, norm).T for owner in seeing]
        self.rows = np.vstack([C[:0], *bases])
        self.owners = np.repeat(seeing, [len(basis) for basis in bases])

    def is_observed(self, kept: np.ndarray) -> bool:
        return not _split(self.rows[kept[self.owners]])[1].size

    def is_detected(self, kept: np.ndarray) -> bool:
        _, unseen = _split(self.rows[kept[self.owners]])
        return self._can_detect and spectral_radius(unseen.T @ self._A @ unseen) < MARGINAL

    def lone_sensors(self, count: int) -> list[int]:
        """Those of so many that observe a direction which no other does. It has a leverage of 1 in them."""
        basis = np.linalg.qr(self.rows)[0]
        return [
            owner
            for owner in np.unique(self.owners).tolist()
            if np.linalg.norm(basis[self.owners == owner], 2) > 1 - 1e-6
            and not self.is_observed(np.arange(count) != owner)
        ]

    def disjoint_covers(self) -> int:
        """How many separate sets of sensors were found that each observe it all. A cut has one of each."""
        unused = np.ones(len(self.rows), bool)
        covers = 0
        while self.rows.size:
            rest = self.rows
            while rest.shape[1]:
                sizes = np.linalg.norm(rest, axis=1) * unused
                if sizes.max(initial=0.0) <= _UNSEEN:
                    return covers
                own = self.owners == self.owners[sizes.argmax()]
                unused &= ~own
                rest = rest @ _split(rest[own])[1]
            covers += 1
        return covers

    def cuts(self, most: int) -> set[frozenset[int]]:
        """Every minimal cut of at most so many sensors, and some that are not minimal."""
        found = set()
        work = 0.0
        # A branch holds what each row adds to the sensors that it keeps, and the sensors that it gave up.
        branches: list[tuple[Array, int, list[int]]] = [(self.rows, -1, [])]
        while branches:
            rest, kept, given_up = branches.pop()
            work += _CALL + rest.size * rest.shape[1]
            if work > _MOST_WORK:
                raise SearchTooLarge
            if kept >= 0:
                rest = rest @ _split(rest[self.owners == kept])[1]
            adding = np.unique(self.owners[np.linalg.norm(rest, axis=1) > _UNSEEN]).tolist()
            if not adding or adding[: len(given_up)] != given_up:  # then another branch has been here
                continue
            if len(adding) <= most:
                found.add(frozenset(adding))
            if rest.shape[1] > 1:
                places = range(len(given_up), min(most + 1, len(adding)))
                branches += [(rest, adding[place], adding[:place]) for place in places]
        return found


class Redundancy:
    """What each of some sensors observes of a plant. `outputs` has the C of each."""

    def __init__(self, A: Array, Q: Array, outputs: Mapping[str, Array]) -> None:
        self.names = list(outputs)
        C = np.vstack([np.zeros((0, len(A))), *outputs.values()])
        owners = np.repeat(np.arange(len(outputs)), [len(rows) for rows in outputs.values()])
        scales = natural_scales(A, Q, C)
        C = C * scales
        sizes = np.linalg.norm(C, axis=1, keepdims=True)
        C = C / np.where(sizes > 0, sizes, 1.0)
        seen_by: list[np.ndarray] = []
        lasts: list[bool] = []
        self._repeated: list[_RepeatedMode] = []
        for part, rows in _separate_parts(balanced(A, scales), C):
            for motion, basis in _modes(part):
                shares = rows @ basis
                sees = np.linalg.norm(shares, axis=1) > _UNSEEN
                if len(motion) > 1 and sees.any():
                    norm = float(np.abs(part).max())
                    self._repeated.append(_RepeatedMode(motion, shares[sees], owners[sees], norm))
                else:
                    seen_by.append(np.bincount(owners[sees], minlength=len(outputs)) > 0)
                    lasts.append(spectral_radius(motion) >= MARGINAL)
        # A row for each simple mode, and a column for each sensor.
        simple = np.array(seen_by, bool).reshape(len(seen_by), len(outputs))
        self._lasting = simple[np.array(lasts, bool)]
        self._simple = simple[simple.any(axis=1)]

    def can_spare(self, sensors: Collection[str]) -> bool:
        """Whether the others observe all that the whole set does."""
        kept = ~self._mask(sensors)
        return bool((self._simple @ kept).all()) and all(mode.is_observed(kept) for mode in self._repeated)

    def detects(self, sensors: Collection[str]) -> bool:
        """Whether these see every mode that does not die out."""
        kept = self._mask(sensors)
        lasting = (mode for mode in self._repeated if mode.lasts)
        return bool((self._lasting @ kept).all()) and all(mode.is_detected(kept) for mode in lasting)

    def unchecked(self) -> list[str]:
        """The sensors that observe something which no other does."""
        alone = self._simple[self._simple.sum(axis=1) == 1].any(axis=0)
        for mode in self._repeated:
            alone[mode.lone_sensors(len(self.names))] = True
        return [name for name, is_alone in zip(self.names, alone, strict=True) if is_alone]

    def tolerated(self) -> Tolerated:
        if self.unchecked() or not (len(self._simple) or self._repeated):
            return Tolerated(0, True)
        found = int(self._simple.sum(axis=1).min(initial=len(self.names)))  # the least cut that is known
        proven = found  # no cut is smaller
        for mode in self._repeated:
            found = min(found, len(np.unique(mode.owners)))
            least = mode.disjoint_covers()
            try:
                while least < found:
                    most = min(max(2 * least, 2), found - 1)
                    found = min(map(len, mode.cuts(most)), default=found)
                    least = min(most + 1, found)
            except SearchTooLarge:
                pass
            proven = min(proven, least, found)
        return Tolerated((proven - 1) // 2, (proven - 1) // 2 == (found - 1) // 2)

    def in_cuts(self, most: int) -> list[str]:
        """The sensors that are in a minimal cut of at most so many. Raises SearchTooLarge."""
        weak = self._simple[self._simple.sum(axis=1) <= most].any(axis=0)
        for mode in self._repeated:
            cuts = mode.cuts(most) if mode.disjoint_covers() <= most else set()
            for cut in cuts:
                if not any(other < cut for other in cuts):
                    weak[list(cut)] = True
        return [name for name, is_weak in zip(self.names, weak, strict=True) if is_weak]

    def _mask(self, sensors: Collection[str]) -> np.ndarray:
        return np.array([name in sensors for name in self.names], bool)


def _split(rows: Array) -> tuple[Array, Array]:
    """Orthonormal bases of what the rows see, and of what they do not."""
    _, sizes, vectors = np.linalg.svd(rows, full_matrices=len(rows) < rows.shape[1])
    rank = np.count_nonzero(sizes > _UNSEEN)
    return vectors[:rank].T, vectors[rank:].T


def _separate_parts(A: Array, C: Array) -> Iterator[tuple[Array, Array]]:
    """The A and C of each group of states that neither the dynamics nor an output joins to another."""
    reads = (C != 0).astype(float)
    count, groups = connected_components((A != 0) | (reads.T @ reads > 0), directed=False)
    for group in range(count):
        states = np.flatnonzero(groups == group)
        yield A[np.ix_(states, states)], C[:, states]


def _modes(A: Array) -> Iterator[tuple[Array, Array]]:
    """For each eigenvalue with its conjugate, how A acts on its invariant subspace, and a basis of that.

    A simple eigenvalue gives only its size and its eigenvector.
    """
    T, Z = linalg.schur(A)
    places = _eigenvalues_in_order(T)
    values, vectors = np.linalg.eig(T)
    spread = np.abs(A - np.diag(A).mean() * np.eye(len(A))).max()
    tolerance = _SAME_EIGENVALUE * spread + 1e-7 * np.abs(values).max()
    count, groups = connected_components(np.abs(places[:, None] - places) <= tolerance, directed=False)
    vectors = Z @ vectors
    for group in range(count):
        chosen = groups == group
        value, *others = places[chosen]
        is_pair = len(others) == 1 and value.imag > tolerance
        if is_pair or not others:
            yield np.array([[abs(value)]]), vectors[:, [np.abs(values - value).argmin()]]
        else:
            ordered, basis, _, _, size, *_ = linalg.lapack.dtrsen(chosen, T, Z, job="N")
            yield ordered[:size, :size], basis[:, :size]


def _eigenvalues_in_order(T: Array) -> np.ndarray:
    """Along the diagonal of a real Schur form. Both of a pair are given as the one above the real axis."""
    imaginary = np.sqrt(np.abs(T.diagonal(1) * T.diagonal(-1)))
    return np.asarray(T.diagonal() + 1j * (np.append(imaginary, 0) + np.append(0, imaginary)))
