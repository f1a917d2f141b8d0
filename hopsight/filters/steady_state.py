"""A settled step of the lag filter, as one product of a matrix with the recent arrivals."""

from __future__ import annotations

from collections import deque

import numpy as np

from ..models.linear import Model
from ..util.arrays import Array

Pattern = list[tuple[str, int, tuple[int, ...]]]  # source, age and gaps of each arrival in a step
Stage = tuple[Array, Array, list[str]]  # the gain, the outputs and the sources of one correction


class SteadyStateFilter:
    """[next lagged estimate; newest estimate] = M [lagged estimate; the recent arrivals]."""

    def __init__(
        self,
        model: Model,
        stages: list[Stage],
        pattern: Pattern,
        sizes: list[int],
        depth: int,
        root: Array,
        last_gain: Array | None,
    ) -> None:
        self.lagged_root = root
        n, m = model.n, model.m
        width = m + sum(sizes)
        starts = m + np.cumsum([0, *sizes])
        place = {source: (age, starts[i], sizes[i]) for i, (source, age, _) in enumerate(pattern)}
        self._matrix = np.zeros(((2 if last_gain is None else 3) * n, n + depth * width))
        chains = [stages[:1], stages]
        if last_gain is not None:
            chains.append([*stages[:-1], (last_gain, *stages[-1][1:])])
        for part, chain in enumerate(chains):
            rows = self._matrix[part * n : (part + 1) * n]
            onward = np.eye(n)
            for index in reversed(range(len(chain))):
                K, C, names = chain[index]
                block = n + (depth - len(stages) + index) * width
                predicts = part < 2 or index < len(chain) - 1
                if predicts:
                    rows[:, block : block + m] = onward @ model.B
                columns = [
                    block + age * width + start + row
                    for age, start, size in map(place.__getitem__, names)
                    for row in range(size)
                ]
                rows[:, columns] = onward @ K
                onward = onward @ ((model.A if predicts else np.eye(n)) - K @ C)
            rows[:, :n] = onward

    def apply(self, lagged: Array, arrivals: deque[bytes]) -> tuple[Array, Array]:
        n, runs = lagged.shape
        stacked = b"".join([lagged.tobytes(), *arrivals])
        both = self._matrix.dot(np.ndarray((self._matrix.shape[1], runs), float, stacked))
        return both[:n], both[n:]

    def apply_often(self, lagged: Array, arrivals: list[bytes], count: int) -> tuple[Array, Array]:
        """The same products for the last `count` arrivals. The others are those of the step before them."""
        n, length, width = len(lagged), self._matrix.shape[1], len(arrivals[0]) // 8
        # The window slides along one buffer, with the lagged estimate written over what it has left behind.
        buffer = np.frombuffer(bytearray().join([lagged.tobytes(), *arrivals[1:]]))[:, None]
        results, product = np.empty((count, len(self._matrix), 1)), self._matrix.dot
        for index, both in enumerate(results):
            window = buffer[index * width : index * width + length]
            window[:n] = lagged
            lagged = product(window, both)[:n]
        return results[:, :n], results[:, n:]
