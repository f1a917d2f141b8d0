"""What the ways of reading a table's times share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...errors import Refused
from ...files.tables.cells import quoted
from ...files.tables.columns import RowIndices
from ...files.tables.numbers import NumberColumns
from ...files.tables.table import Table, Warn
from ..header import Header


@dataclass(frozen=True)
class TimeContext:
    """`dates` and `zone` are the scenario's keys."""

    header: Header
    numbers: NumberColumns
    period: float
    every: int  # the steps that are expected between two rows
    dates: str | None
    zone: str | None
    groups: Sequence[RowIndices]  # the rows of each agent in a long table, and else all rows
    warn: Warn

    @property
    def table(self) -> Table:
        return self.header.table

    @property
    def planned_spacing(self) -> float:
        return self.period * self.every

    def require(self, good: NDArray[np.bool_], column: int, complaint: str) -> None:
        if not good.all():
            row = int(np.argmin(good))
            raise Refused(
                f"{self.table.place(row, column)}: {quoted(self.table.cell(row, column))} {complaint}"
            )
