"""A recording as the plant."""

from __future__ import annotations

from ..util.arrays import Array
from .base import Channel, Sample, Source, SourceSpec


class Replay(Source):
    def __init__(self, spec: SourceSpec, channel: Channel) -> None:
        super().__init__(spec, channel)
        self._readings = spec.arrays["readings"]
        self._optional = [spec.arrays.get(name) for name in ("truth", "inputs")]
        self._step = -1

    def seek(self, step: int) -> None:
        self._step = step - 1

    def step(self, u: Array) -> Sample | None:
        self._step = step = self._step + 1
        if step >= len(self._readings):
            return None
        truth, applied = (None if rows is None else rows[step, :, None] for rows in self._optional)
        return Sample(self._readings[step, :, None], truth, applied)
