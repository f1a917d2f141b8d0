"""The model itself as the plant, driven by seeded noise."""

from __future__ import annotations

import numpy as np

from ..errors import RunFailed
from ..maths.linalg import block_diagonal, root
from ..util.arrays import Array
from ..util.randomness import stream
from .base import Channel, Sample, Source, SourceSpec

_BLOCK = 64  # steps of noise per draw


class Simulated(Source):
    def __init__(self, spec: SourceSpec, channel: Channel) -> None:
        super().__init__(spec, channel)
        given, seed, sizes = spec.arrays, spec.options["seed"], spec.options["sizes"]
        self._n = n = channel.states
        self._system = np.block([[given["A"], given["B"]], [given["C"], given["D"]]])
        self._offset = np.concatenate([np.zeros(n), given["y0"]])[:, None]
        self._u0 = given["u0"][:, None]
        self._streams = [(stream(seed, "process"), n)]
        self._streams += [(stream(seed, "sensor", agent), size) for agent, size in sizes.items()]
        self._mixing = block_diagonal([root(given["Q"]).T, np.linalg.cholesky(given["R"]).astype(float)])
        # An output's rounding, over its noise, is this times the size of the state.
        self._coarseness = np.finfo(float).eps * np.abs(given["C"]) / np.sqrt(np.diag(given["R"]))[:, None]
        self._safe_size = 0.1 / max(self._coarseness.sum(axis=1).max(initial=0.0), 1e-100)
        draw = stream(seed, "initial").standard_normal((channel.runs, n)).T
        self._x = given["x0"][:, None] + root(given["P0"]).T @ draw
        self._step = 0

    def step(self, u: Array) -> Sample:
        if not self._step % _BLOCK:
            self._noise = self._draw() + self._offset
        x = self._x
        if np.abs(x).max() > self._safe_size:
            self._check_precision()
        both = self._system @ np.concatenate([x, u - self._u0]) + self._noise[self._step % _BLOCK]
        self._x = both[: self._n]
        self._step += 1
        return Sample(both[self._n :], x if self.spec.options["truth"] else None)

    def _draw(self) -> Array:
        kind, runs = self.spec.options["noise"], self.channel.runs
        if kind == "none":
            return np.zeros((_BLOCK, len(self._mixing), runs))
        bound = np.sqrt(3)  # of a uniform number with unit variance
        draws = [
            random.standard_normal((size, _BLOCK, runs))
            if kind == "gaussian"
            else random.uniform(-bound, bound, (size, _BLOCK, runs))
            for random, size in self._streams
        ]
        mixed = self._mixing @ np.concatenate(draws).reshape(len(self._mixing), -1)
        return mixed.reshape(-1, _BLOCK, runs).transpose(1, 0, 2)

    def _check_precision(self) -> None:
        size = np.abs(self._x)
        if (self._coarseness @ size).max(initial=0.0) > 0.1 or not size.max() < 1e99:
            raise RunFailed(
                f"The plant has outgrown float64 at step {self._step:,}: its state is {size.max():.2g}, so "
                "that rounding is about to hide the noise and the errors would be meaningless. Set run.steps "
                "below that, or stabilise the plant with plant.input.feedback."
            )
