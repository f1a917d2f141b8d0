"""What a scenario does to a sensor's readings, whether they pass the plant server or are a node's own."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..health.kinds import devices
from ..health.notice import Report
from ..models.screen import RepeatDropper, Screen
from ..network.faults import SensorFault, Span, covers
from ..util.arrays import LARGEST_VALUE, Array
from .base import MAX_LATENESS
from .notes import Notes


class SensorScript:
    """Acts out one sensor's `every`, its screen and its scripted faults. A gap always stays a gap.

    The last so many `inputs` of a sample are measured inputs. Beside readings, only `sensor_off` hits them.
    """

    def __init__(
        self,
        agent: str,
        every: int,
        off: Sequence[Span],
        faults: Sequence[SensorFault],
        report: Report,
        inputs: int = 0,
        screen: Screen | None = None,
    ) -> None:
        self._screen = screen
        self._repeats = RepeatDropper() if screen and screen.drops_repeats else None
        self._agent = agent
        self._every = every
        self._inputs = inputs
        self._off = off
        self._stuck = [fault for fault in faults if fault.kind == "stuck"]
        self._added = [fault for fault in faults if fault.kind != "stuck"]
        self._stuck_at: dict[SensorFault, Array] = {}
        self._read_in: dict[int, None] = {}  # the recent steps with a reading, oldest first
        self._notes = Notes(report)

    def apply(self, step: int, readings: Array) -> None:
        """Changes the readings in place. They have a row per output, and a column per run."""
        sample = readings
        readings = sample[: len(sample) - self._inputs or None]
        if self._repeats is not None:
            self._repeats.apply(step, readings)
        is_off = covers(self._off, step)
        if (self._every > 1 and self._is_skipped(step, readings)) or is_off:
            (sample if is_off else readings)[:] = np.nan
            return
        for fault in self._stuck:
            if covers([fault.span], step):
                self._repeat(fault, readings)
        for fault in self._added:
            if covers([fault.span], step):
                self._add(fault, step, readings)
        if self._screen is not None:
            self._screen.drop_saturated(readings)

    def _is_skipped(self, step: int, readings: Array) -> bool:
        """A source that has a value in every step is thinned out. A slow one keeps its own phase."""
        if np.isnan(readings[:, 0]).all():
            return True
        self._read_in[step] = None
        if len(self._read_in) > MAX_LATENESS:
            del self._read_in[next(iter(self._read_in))]
        return step % self._every != 0 and step - 1 in self._read_in

    def _repeat(self, fault: SensorFault, readings: Array) -> None:
        first = self._stuck_at.setdefault(fault, readings.copy())
        np.copyto(first, readings, where=np.isnan(first))
        np.copyto(readings, first, where=~np.isnan(readings))

    def _add(self, fault: SensorFault, step: int, readings: Array) -> None:
        readings += fault.added(step)
        absurd = np.abs(readings) >= LARGEST_VALUE
        if absurd.any():
            readings[absurd] = np.nan
            self._notes.limited(devices.absurd_fault(self._agent, fault.label, step, LARGEST_VALUE))
            self._notes.flush()
