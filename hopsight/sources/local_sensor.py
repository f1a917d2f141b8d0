"""A sensor that is attached to a node, so that its readings never pass through the plant server."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..network.faults import Span, covers
from ..network.view import AgentSpec
from .base import Channel, Source

_NO_INPUT = np.zeros((0, 1))


def channel_of(agent: AgentSpec, warn: Callable[[str], None]) -> Channel:
    """The plant server gives the step, so the source keeps no clock of its own."""
    return Channel(agent.info.sensor.p, 0, agent.model.n, agent.model.period, False, warn)


class LocalSensor:
    def __init__(self, source: Source, off: list[Span]) -> None:
        self.source, self._off = source, off
        self._gap = np.full(source.channel.outputs, np.nan).tobytes()
        self._ended = False

    def start(self, step: int) -> None:
        self.source.start()
        self.source.seek(step)

    def wait(self, seconds: float) -> bool:
        return self._ended or self.source.wait(seconds)

    def read(self, step: int, arrived: bool = True) -> bytes:
        """The values of this step, with NaN for a gap. `arrived` is what `wait` said."""
        if self._ended or not arrived:
            return self._gap
        sample = self.source.step(_NO_INPUT)
        if sample is None:
            self._ended = True
            self.source.channel.warn(f"{self.source.describe()} has ended; going on without it")
            return self._gap
        return self._gap if covers(self._off, step) else np.asarray(sample.readings, float).tobytes()

    def close(self) -> None:
        self.source.close(_NO_INPUT)
