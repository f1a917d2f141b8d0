"""A sensor that is attached to a node, so that its readings never pass through the plant server."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..health.kinds import devices
from ..health.notice import Report
from ..network.faults import SensorFault, Span
from ..network.view import AgentSpec
from ..util.arrays import Array
from .base import MAX_LATENESS, Channel, Source
from .sensor_script import SensorScript

_NO_INPUT = np.zeros((0, 1))


def channel_of(agent: AgentSpec, report: Report, realtime: bool = False) -> Channel:
    """The plant server sets the pace, so a node's own source follows."""
    return Channel(
        outputs=agent.info.width,
        inputs=0,
        states=agent.model.n,
        period=agent.model.period,
        realtime=realtime,
        report=report,
        every=1 if agent.info.inputs else agent.info.every,
        measured=len(agent.info.inputs),
        readings_every=agent.info.every,
        follows=True,
        screen=agent.screen,
        key=f"agents.{agent.info.name}.source",
    )


class LateValues(NamedTuple):
    """What `LocalSensor.read` would have given, had the sample come in time, and that step's input."""

    step: int
    y: bytes
    u: Array


class LocalSensor:
    """A node's own source, under the scenario's scripted faults."""

    def __init__(
        self,
        source: Source,
        off: Sequence[Span],
        faults: Sequence[SensorFault] = (),
        agent: str = "this node",
    ) -> None:
        self.source = source
        channel = source.channel
        every = channel.readings_every if channel.measured else channel.every
        self._script = SensorScript(
            agent, every, off, faults, channel.report, channel.measured, channel.screen
        )
        self._gap = np.full(source.channel.outputs, np.nan).tobytes()
        self._recent: dict[int, LateValues] = {}  # as each step stands now, oldest first
        self._next_step = 0
        self._ended = False

    def start(self, step: int) -> None:
        """It may be called again, when the node joins the run anew."""
        self._recent.clear()
        self._next_step = step
        self.source.seek(step)
        self.source.start()

    def follow(self, step: int, due: float) -> None:
        """In real time: the newest step that the plant is known to have taken, and when it was due."""
        self.source.follow(step, due)

    def wait(self, seconds: float) -> bool:
        return self._ended or self.source.wait(seconds)

    def read(self, step: int, arrived: bool = True, u: Array = _NO_INPUT) -> bytes:
        """The values of this step, with NaN for a gap. `arrived` is what `wait` said.

        `u` is only kept, to be handed back with a late sample of this step.
        """
        self._next_step = step + 1
        y = self._values(step, arrived)
        self._recent[step] = LateValues(step, y, u)
        if len(self._recent) > MAX_LATENESS:
            del self._recent[next(iter(self._recent))]
        return y

    def take_late(self) -> list[LateValues]:
        """The steps whose gaps have been filled since the last call, each with all its values."""
        filled = []
        for age, readings in self.source.take_late():
            if (earlier := self._recent.get(step := self._next_step - age)) is not None:
                late = np.frombuffer(self._scripted(step, readings))
                y = np.where(np.isnan(late), np.frombuffer(earlier.y), late)
                self._recent[step] = earlier._replace(y=y.tobytes())
                filled.append(self._recent[step])
        return filled

    def close(self) -> None:
        self.source.close(_NO_INPUT)

    def _values(self, step: int, arrived: bool) -> bytes:
        if self._ended:
            return self._gap
        if not arrived:
            self.source.seek(step + 1)
            return self._gap
        sample = self.source.step(_NO_INPUT)
        if sample is None:
            self._ended = True
            self.source.channel.report(devices.source_ended(self.source.describe()))
            return self._gap
        return self._scripted(step, sample.readings)

    def _scripted(self, step: int, readings: Array) -> bytes:
        values = np.array(readings, float)
        self._script.apply(step, values)
        return values.tobytes()
