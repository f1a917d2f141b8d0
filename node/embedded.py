"""A node inside the user's own program."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from hopsight.agent.runner import Estimate
from hopsight.deployment.config_files import read_config
from hopsight.deployment.configs import NodeConfig
from hopsight.errors import RunFailed
from hopsight.sources.base import Channel, Sample, Source, SourceSpec
from hopsight.util.arrays import LARGEST_VALUE, Array
from hopsight.util.blas_threads import one_thread

from .process import serve

Read = Callable[[int], ArrayLike | None]


@one_thread()
def run_embedded(path: Path, read: Read | None, on_estimate: Callable[[Estimate], object] | None) -> None:
    serve(
        read_config(path, NodeConfig), None, None if read is None else partial(_Supplied, read), on_estimate
    )


class _Supplied(Source):
    def __init__(self, read: Read, channel: Channel) -> None:
        super().__init__(SourceSpec("supplied"), channel)
        self._read, self._step = read, 0

    def seek(self, step: int) -> None:
        self._step = step

    def step(self, u: Array) -> Sample:
        given, size = self._read(self._step), self.channel.outputs
        y = np.full(size, np.nan) if given is None else np.asarray(given, float).ravel()
        if y.size != size:
            raise RunFailed(
                f"read({self._step}) gave {y.size} values. Give this agent's {size}, or None for a gap."
            )
        self._step += 1
        unusable = np.abs(y) >= LARGEST_VALUE
        self.garbled += bool(unusable.any())
        return Sample(np.where(unusable, np.nan, y)[:, None])
