"""Inputs that were recorded or measured, and have gaps."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from ..util.arrays import Array


def held_inputs(inputs: Array, first: Array) -> Array:
    """With a row per step. In a gap, an input keeps its last value."""
    padded = np.vstack([first, inputs])
    rows = np.arange(len(padded))[:, None]
    last_known = np.maximum.accumulate(np.where(np.isnan(padded), 0, rows))
    return np.take_along_axis(padded, last_known, axis=0)[1:]


class Window(Protocol):
    """The arrays of `Readings`. Row r is of step `origin` + r."""

    values: Array
    arrived: np.ndarray
    inputs: Array
    origin: int
    reach: int


class MeasuredInputs:
    """The entries `indices` of u, as an agent knows them. What the plant has said of them is never used."""

    def __init__(self, indices: Sequence[int], runs: int) -> None:
        self._indices = np.array(indices, np.intp)
        self.last = np.zeros((len(indices), runs))  # in the newest step that was filled in
        self._filled = -1
        # For each one, its columns of the window's `values` and of its `arrived`, if its agent is known.
        self._places = np.zeros((2, len(indices)), np.intp)
        self._is_unknown: np.ndarray | None = np.ones((len(indices), 1), bool)

    def locate(self, places: Mapping[int, tuple[int, int]]) -> None:
        indices = self._indices.tolist()
        self._places = np.array([places.get(index, (0, 0)) for index in indices], np.intp).T.copy()
        is_unknown = np.array([[index not in places] for index in indices])
        self._is_unknown = is_unknown if is_unknown.any() else None

    def held_in(self, u: Array) -> Array:
        """This input, with the last values that are known."""
        u = u.copy()
        u[self._indices] = self.last
        return u

    def fill(self, window: Window, since: int, step: int) -> int:
        """Writes them into the window's inputs, as known in `step`. Returns the oldest step that changed."""
        first = max(min(since - window.reach, self._filled + 1), window.origin)
        rows = slice(first - window.origin, step + 1 - window.origin)
        inputs = window.inputs[rows]
        before = inputs.take(self._indices, axis=1)
        if window.arrived.shape[1]:
            values = window.values[rows].take(self._places[0], axis=1)
            is_missing = (
                np.isnan(values) | (window.arrived[rows].take(self._places[1], axis=1) > step)[..., None]
            )
        else:
            values = before.copy()
            is_missing = np.ones(values.shape, bool)
        if self._is_unknown is not None:
            is_missing |= self._is_unknown
        if np.count_nonzero(is_missing):
            # A row that was filled in before holds what is to be kept where it has no value.
            held = before[0] if first <= self._filled else self.last
            for row, gaps in zip(values, is_missing, strict=True):
                np.copyto(row, held, where=gaps)
                held = row
        inputs[:, self._indices] = values
        self.last = values[-1]
        self._filled = step
        if first >= since:
            return since
        changed = (values != before).any(axis=(1, 2))
        changed[since - first] = True
        return first + int(changed.argmax())
