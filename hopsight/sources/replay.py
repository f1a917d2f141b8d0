"""A recording as the plant."""

from __future__ import annotations

from ..model import Array
from .base import Channel, Sample, Source, SourceSpec


class Replay(Source):
    def __init__(self, spec: SourceSpec, channel: Channel) -> None:
        super().__init__(spec, channel)
        self._readings, self._truth = spec.arrays["readings"], spec.arrays.get("truth")
        self._step = -1

    def seek(self, step: int) -> None:
        self._step = step - 1

    def step(self, u: Array) -> Sample | None:
        self._step = step = self._step + 1
        if step >= len(self._readings):
            return None
        return Sample(
            self._readings[step, :, None], None if self._truth is None else self._truth[step, :, None]
        )
