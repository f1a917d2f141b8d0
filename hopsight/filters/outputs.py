"""The outputs of all the sensors that a filter uses, and the selection of them that one step has."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ..maths.linalg import whitener
from ..models.sensor import Sensor, stacked
from ..util.arrays import Array
from .square_root import JointModel, Predictor

_CACHE_BYTES = 4 * 2**20
_MOST_CACHED = 256


class Place(NamedTuple):
    """Where one sensor stands in the table."""

    first_row: int
    size: int


class Whitened(NamedTuple):
    """Outputs with unit noise, and the map from the innovations to theirs."""

    H: Array
    to_white: Array


class OutputTable:
    """The sensors' outputs as rows, in the order of their names."""

    def __init__(self, sensors: Mapping[str, Sensor], n: int) -> None:
        self.places: dict[str, Place] = {}
        self.owners: list[str] = []  # of each row
        self.correlated: list[tuple[Place, Array]] = []  # the sensors whose R is not diagonal
        names = sorted(sensors)
        for name in names:
            sensor = sensors[name]
            place = Place(len(self.owners), sensor.p)
            self.places[name] = place
            self.owners += [name] * sensor.p
            if np.count_nonzero(sensor.R) > sensor.p:
                self.correlated.append((place, sensor.R))
        self.function = stacked((sensors[name] for name in names), n)
        self.C = self.function.C
        self.variances = np.concatenate([np.zeros(0), *(sensors[name].R.diagonal() for name in names)])
        bytes_of_one = 8 * (len(self.C) + n) * 4 * n
        cached = min(max(_CACHE_BYTES // bytes_of_one, 2), _MOST_CACHED)
        self.select = lru_cache(maxsize=cached)(self._select)

    def banded_noise(self) -> Array:
        """Entry (i, d) is the covariance of the noises of outputs i and i − d."""
        bands = np.zeros((len(self.C), max((place.size for place, _ in self.correlated), default=1)))
        bands[:, 0] = self.variances
        for (first, size), R in self.correlated:
            for distance in range(1, size):
                bands[first + distance : first + size, distance] = R.diagonal(-distance)
        return bands

    def _select(self, present: bytes) -> SelectedOutputs:
        """`present` has a truth value for each row."""
        return SelectedOutputs(self, np.frombuffer(present, bool).nonzero()[0])


class SelectedOutputs:
    """Some rows of the table, with the forms of them that a step needs."""

    def __init__(self, table: OutputTable, rows: np.ndarray) -> None:
        self.rows = rows
        self.function = table.function.select(rows)
        self.C = self.function.C
        self.variances = table.variances.take(rows)
        p, n = self.C.shape
        self.are_many = p > 2 * n + 8  # so that it pays to merge them into n
        self._blocks: list[tuple[slice, Array]] = []
        self._joints: dict[Predictor, JointModel] = {}
        for place, R in table.correlated:
            span = slice(*np.searchsorted(rows, [place.first_row, place.first_row + place.size]))
            own = rows[span] - place.first_row
            if len(own) > 1:
                self._blocks.append((span, R[own][:, own]))

    def joint(self, predictor: Predictor) -> JointModel:
        joint = self._joints.get(predictor)
        if joint is None:
            joint = self._joints[predictor] = predictor.joint(self.C, self.variances)
            for span, block in self._blocks:
                joint.noise[span, span] = block
        return joint

    @cached_property
    def weights(self) -> Array:
        """One over the standard deviation of each one's noise."""
        return np.asarray(1 / np.sqrt(self.variances))

    @cached_property
    def whitened(self) -> Whitened:
        return self.whiten(self.C, np.sqrt(self.variances))

    def whiten(self, C: Array, noise: Array) -> Whitened:
        """With C in place of their own, and their noise raised to these standard deviations."""
        scale = 1 / noise
        H = C * scale[:, None]
        whiteners = []
        for span, R in self._blocks:
            correlation = R * scale[span] * scale[span, None]
            np.fill_diagonal(correlation, 1.0)
            whiteners.append(whitener(correlation))
            H[span] = whiteners[-1] @ H[span]
        if self.are_many:
            basis, H = np.linalg.qr(H)
        else:
            basis = np.eye(len(H))
        to_white = basis.T.copy()
        for (span, _), W in zip(self._blocks, whiteners, strict=True):
            to_white[:, span] = to_white[:, span] @ W
        return Whitened(H, to_white * scale)
