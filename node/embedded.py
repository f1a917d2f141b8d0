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
from hopsight.health.kinds import devices
from hopsight.sources.base import Channel, Sample, Source, SourceSpec
from hopsight.sources.notes import Notes
from hopsight.sources.samples import blank_unusable
from hopsight.util.arrays import Array
from hopsight.util.blas_threads import one_thread

from .process import serve

Read = Callable[[int], ArrayLike | None]


@one_thread()
def run_embedded(path: Path, read: Read | None, on_estimate: Callable[[Estimate], object] | None) -> None:
    own_source = None if read is None else partial(_Supplied, read)
    serve(read_config(path, NodeConfig), None, own_source, on_estimate)


class _Supplied(Source):
    """A source that calls the user's `read` for each step."""

    def __init__(self, read: Read, channel: Channel) -> None:
        super().__init__(SourceSpec("supplied"), channel)
        self._read = read
        self._step = 0
        self._notes = Notes(channel.report)

    def seek(self, step: int) -> None:
        self._step = step

    def step(self, u: Array) -> Sample:
        given = self._read(self._step)
        size = self.channel.outputs
        y = (
            np.full(size, np.nan)
            if given is None
            else np.ma.filled(np.ma.array(given, float), np.nan).flatten()
        )
        if y.size != size:
            raise RunFailed(
                f"read({self._step}) gave {y.size} values. Give this agent's {size}, or None for a gap."
            )
        if fault := blank_unusable(y, self.missing):
            self.garbled += 1
            self._notes.limited(devices.garbled(f"read({self._step})", fault.cause), topic=fault.kind)
            self._notes.flush()
        self._step += 1
        return Sample(y[:, None])
