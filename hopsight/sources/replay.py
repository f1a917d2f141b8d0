"""A recording as the plant."""

from __future__ import annotations

from typing import Literal

from ..util.arrays import Array
from ..util.scenario_keys import ScenarioKey, TableOfTruth
from .base import Channel, Sample, Source, SourceSpec

# How a table is written. A table of the truth takes these too.
LOG_KEYS = (
    ScenarioKey("columns", list[str], "The names of the columns of a table with no header"),
    ScenarioKey("rename", dict[str, str], "What each of these columns of the table is"),
    ScenarioKey(
        "where", dict[str, list[str]], "Only the rows with one of these values in each column are read"
    ),
    ScenarioKey(
        "missing",
        list[float | str] | dict[str, list[float | str]],
        "Values that stand for no reading, or those of each column",
    ),
    ScenarioKey("origin", Literal["shared", "own"], "Whether a table's times are on the others' clock"),
    ScenarioKey("decimal", Literal[".", ","], "The decimal sign, where a table leaves doubt"),
    ScenarioKey(
        "dates", Literal["day-first", "month-first", "year-first"], "The order of dates, where there is doubt"
    ),
    ScenarioKey("zone", str, "The time zone of times that name none, such as Europe/Berlin"),
    ScenarioKey("topic", str, "The topic of an MCAP file or a ROS bag"),
)


class Replay(Source):
    """Gives the rows of a recording, which the scenario's reader has put on the steps."""

    keys = (
        ScenarioKey("file", str | list[str], "The table, or a list or a pattern of its parts"),
        ScenarioKey("values", list[str], "The columns of a long table that hold the readings"),
        *LOG_KEYS,
        ScenarioKey("readings", Array, "In place of a file, one row per step, with NaN for a gap"),
        ScenarioKey("truth", TableOfTruth, "The true state, as plant.truth, or a row per step of `readings`"),
    )
    lost_on_restart = "the replay would lose its place"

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

    def take_recorded(self, count: int) -> Sample | None:
        steps = slice(self._next_step, self._next_step + count)
        self._next_step += count
        arrays = self.spec.arrays
        truth, inputs = (arrays[name][steps] if name in arrays else None for name in ("truth", "inputs"))
        return Sample(arrays["readings"][steps], truth, inputs)

    def _row(self, name: str, step: int) -> Array | None:
        rows = self.spec.arrays.get(name)
        return rows[step, :, None] if rows is not None and step < len(rows) else None
