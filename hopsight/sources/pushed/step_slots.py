"""Pushed values, each filed under the step nearest to its time. Nothing here reads a clock."""

from __future__ import annotations

import math

import numpy as np

from ...util.arrays import Array
from ..base import MAX_LATENESS, LateSample

_Cells = dict[int, tuple[float, float]]  # for each column, how far its value is from the step, and the value


class StepSlots:
    """One value for each column and step: the nearest in time of those that have come when it is taken.

    The first `outputs` columns are readings, which may come late. The next `inputs` hold their last value.
    """

    def __init__(self, outputs: int, inputs: int, width: int, first_step: int) -> None:
        self.next_step = self._first_step = first_step
        self._outputs = outputs
        self._inputs = range(outputs, outputs + inputs)
        self._width = width
        self._waiting: dict[int, _Cells] = {}
        self._late: dict[int, _Cells] = {}
        self._given: dict[int, int] = {}  # of the recent steps, a bit for each column that has had its value
        self._held: dict[int, tuple[float, float]] = {}  # for each input, its position and its value

    @property
    def is_complete(self) -> bool:
        return len(self._waiting.get(self.next_step, ())) >= self._outputs

    def put(self, position: float, column: int, value: float) -> bool:
        """`position` is its time in steps. False if that step has another value of the column."""
        step = math.floor(position + 0.5)
        if step >= self.next_step:
            slots = self._waiting
        elif column in self._inputs:
            self._hold(position, column, value)
            return True
        elif column >= self._outputs or step < max(self._first_step, self.next_step - MAX_LATENESS):
            return True
        elif self._given.get(step, 0) >> column & 1:
            return False
        else:
            slots = self._late
        cells = slots.get(step)
        if cells is None:
            cells = slots[step] = {}
            if len(slots) > 4 * MAX_LATENESS:  # nobody takes steps, as in a node with no plant server
                del slots[next(iter(slots))]
        rival = cells.get(column)
        if rival is None or abs(position - step) < rival[0]:
            cells[column] = abs(position - step), value
        return rival is None

    def take(self) -> Array:
        """The next step's columns, with NaN for a gap."""
        step = self.next_step
        row = self._hand_over(step, self._waiting.pop(step, {}))
        for column in self._inputs:
            if not math.isnan(row[column, 0]):
                self._hold(step, column, row[column, 0])
            row[column] = self._held.get(column, (0, np.nan))[1]
        self.next_step += 1
        while self._given and (oldest := next(iter(self._given))) < step - MAX_LATENESS:
            del self._given[oldest]
        return row

    def skip_to(self, step: int) -> None:
        """The steps before this one were taken as gaps, so whatever waits for them is late."""
        for skipped in [waiting for waiting in self._waiting if waiting < step]:
            self._late[skipped] = self._waiting.pop(skipped)
        self.next_step = max(step, self.next_step)

    def renumber(self, step: int) -> None:
        """The next step has this number from now on, and those before it are forgotten."""
        shift = step - self.next_step
        self._waiting = {waiting + shift: cells for waiting, cells in self._waiting.items()}
        self._held = {column: (-math.inf, value) for column, (_, value) in self._held.items()}
        self._late.clear()
        self._given.clear()
        self.next_step = self._first_step = step

    def take_late(self) -> list[LateSample]:
        late = [
            LateSample(self.next_step - step, self._hand_over(step, cells)[: self._outputs])
            for step, cells in sorted(self._late.items())
        ]
        self._late.clear()
        return late

    def _hand_over(self, step: int, cells: _Cells) -> Array:
        row = np.full((self._width, 1), np.nan)
        row[list(cells), 0] = [value for _, value in cells.values()]
        self._given[step] = self._given.get(step, 0) | sum(1 << column for column in cells)
        return row

    def _hold(self, position: float, column: int, value: float) -> None:
        if column not in self._held or position >= self._held[column][0]:
            self._held[column] = position, value
