"""A recording as the plant."""

from __future__ import annotations

from ..util.arrays import Array
from .base import Channel, Sample, Source, SourceSpec


class Replay(Source):
    """Gives the rows of a recording, which the scenario's reader has put on the steps."""

    def __init__(self, spec: SourceSpec, channel: Channel) -> None:
        super().__init__(spec, channel)
        self._next_step = 0

    def seek(self, step: int) -> None:
        self._next_step = step

    def step(self, u: Array) -> Sample | None:
        step = self._next_step
        self._next_step += 1
        readings = self._row("readings", step)
        if readings is None:
            return None
        return Sample(readings, self._row("truth", step), self._row("inputs", step))

    def _row(self, name: str, step: int) -> Array | None:
        rows = self.spec.arrays.get(name)
        return rows[step, :, None] if rows is not None and step < len(rows) else None
