"""A `replay` source: its file, its frame or its array, as a row per step."""

from __future__ import annotations

from dataclasses import fields, replace
from itertools import accumulate
from typing import Any

import numpy as np

from ...errors import Suspicion, listing
from ...files.tables.names import NameMatcher
from ...recordings.log_opening import LogKeys
from ...recordings.missing import codes_for, keys_for, with_gaps
from ...recordings.parts import array_table
from ...recordings.recording import Recording, Sampled, Wanted
from ...recordings.times.row_times import RowTimes
from ...recordings.times.zones import time_zone
from ...util.arrays import LARGEST_VALUE, Array
from ...util.secrets import looked_up, variables_in
from ..dataframes import column_titles, frame_table
from ..declared_schema import LogSection, SourceSection
from ..document import Document, Key
from ..matrices import Matrices
from .log_files import as_stored, log_files


class ReplayReader:
    """Reads one replay when it is made. `sample` puts it on the steps, once step 0 is known."""

    def __init__(self, matrices: Matrices, key: Key, section: SourceSection, wanted: Wanted) -> None:
        self.key = key
        self.section = section
        self.wanted = wanted
        self.recording: Recording | None = None  # None for a plain array, which goes by position
        self.file: str | None = None
        self.zero = 0.0  # the time of step 0, on its own clock
        self.length = 0  # in steps, once it has been sampled
        self._matrices = matrices
        self._document = document = matrices.document
        if (section.file is None) == (section.readings is None):
            raise document.refusal(key, "a replay needs either file or readings. Give one of them.")
        keys = log_keys(document, key, section)
        if section.file is not None:
            files = log_files(document, (*key, "file"), _looked_up(document, key, section, "file"))
            self.file = files.name
            if not variables_in(section.file):
                section.file = as_stored(files)
            with document.refusing_at((*key, "file")):
                self.recording = Recording(files, wanted, keys, document.warnings.append)
        else:
            self.recording = self._named_readings(keys)
        if self.recording:
            self.zero = self.recording.own_zero

    @property
    def row_times(self) -> RowTimes | None:
        return self.recording.row_times if self.recording else None

    @property
    def truth_key(self) -> Key | None:
        """Its key `truth`, if that stands for plant.truth. Beside `readings`, a matrix goes row by row."""
        truth = self.section.truth
        if truth is None or (self.recording is None and column_titles(truth) is None):
            return None
        return (*self.key, "truth")

    def sample(self) -> Sampled:
        sampled = self.recording.sample(self.zero) if self.recording else self._plain_arrays()
        inputs = None if sampled.inputs is None else self._without_absurd(sampled.inputs)
        sampled = Sampled(self._without_absurd(sampled.readings), sampled.truth, inputs)
        self.length = len(sampled.readings)
        if self.recording and self.section.file is None:
            self._store(sampled)
        return sampled

    def columns_of(self, readings: Array) -> dict[str, Array]:
        """Each agent's share of the readings."""
        ends = list(accumulate(map(len, self.wanted.sensors.values())))
        return dict(zip(self.wanted.sensors, np.split(readings, ends, axis=1), strict=False))

    def _named_readings(self, keys: LogKeys) -> Recording | None:
        """`readings` as a table, unless its columns have no names that mean anything here."""
        key = (*self.key, "readings")
        readings = self.section.readings
        warn = self._document.warner(key)
        if keys.topic is not None:
            raise self._document.refusal((*self.key, "topic"), "only a file has topics. Take it out.")
        if keys.columns:
            array = np.atleast_1d(self._matrices.numbers(key, readings, gaps=True))
            with self._document.refusing_at(key):
                return Recording(array_table("the array", array, keys.columns), self.wanted, keys, warn)
        titles = column_titles(readings)
        if titles is None:
            for name, verb in (("rename", "change"), ("where", "choose rows by")):
                if getattr(keys, name):
                    problem = f"these readings have no names to {verb}. Name their columns under 'columns'."
                    raise self._document.refusal((*self.key, name), problem)
            return None
        if not (keys.rename or keys.where or isinstance(readings, dict) or _go_by_name(titles, self.wanted)):
            self._document.warn(
                key,
                Suspicion.of(
                    "rename",
                    f"its columns {listing(titles)} name no agent, "
                    "so they are read in the order of the agents. "
                    "'rename' says what each is.",
                ),
            )
            return None
        with self._document.refusing_at(key):
            table, indexed = frame_table("the table", readings, self.wanted.period, warn)
            if indexed and table.header[0] == "step" and keys.origin is None:
                keys = replace(keys, origin="own")  # its first row is step 0, whatever the index counts from
            return Recording(table, self.wanted, keys, warn)

    def _plain_arrays(self) -> Sampled:
        section = self.section
        missing = section.missing or ()
        outputs = sum(map(len, self.wanted.sensors.values()))
        written = series(self._matrices, (*self.key, "readings"), section.readings, outputs)
        names = [[title, title.rpartition(".")[0]] for title in _reading_titles(self.wanted)]
        known = keys_for(missing, [name for pair in names for name in pair])
        if unknown := [name for name in missing if isinstance(missing, dict) and name not in known]:
            problem = f"'{unknown[0]}' is no agent. For other names, give the readings 'columns'."
            raise self._document.refusal((*self.key, "missing"), problem)
        readings = written.copy()
        for column, pair in enumerate(names):
            readings[:, column] = with_gaps(written[:, column], codes_for(missing, pair))
        if readings.size and np.isnan(readings).all():
            self._document.warn((*self.key, "readings"), "all are gaps, so the agents can only predict.")
        if section.truth is None or self.truth_key:
            return Sampled(readings)
        truth = series(self._matrices, (*self.key, "truth"), section.truth, len(self.wanted.states))
        if len(truth) != len(readings):
            problem = "it is not as long as readings. Give one row per step."
            raise self._document.refusal((*self.key, "truth"), problem)
        return Sampled(readings, with_gaps(truth, codes_for(missing, ())))

    def _without_absurd(self, values: Array) -> Array:
        absurd = (values >= LARGEST_VALUE) | (values <= -LARGEST_VALUE)
        if not absurd.any():
            return values
        step = int(absurd.any(axis=1).argmax())
        self._document.warn(self.key, f"values of {LARGEST_VALUE:g} or more are gaps, first at step {step}.")
        return np.where(absurd, np.nan, values)

    def _store(self, sampled: Sampled) -> None:
        """A run folder keeps a table in memory as an array with `columns`, already on its steps."""
        wanted = self.wanted
        titles = _reading_titles(wanted)
        parts = [sampled.readings]
        if sampled.truth is not None:
            titles += [f"true_{state}" for state in wanted.states]
            parts.append(sampled.truth)
        if sampled.inputs is not None:
            titles += [f"input_{count + 1}" for count in wanted.recorded_inputs]
            parts.append(sampled.inputs[:, wanted.recorded_inputs])
        if self.row_times and self.row_times.timed:
            titles.append("time (s)")
            parts.append(self.zero + wanted.period * np.arange(len(sampled.readings))[:, None])
        self._matrices.read[(*self.key, "readings")] = np.hstack(parts)
        self.section.columns = titles
        self.section.rename = self.section.values = self.section.where = self.section.zone = None
        if isinstance(self.section.missing, dict):
            self.section.missing = None


def log_keys(document: Document, key: Key, section: LogSection) -> LogKeys:
    names = [one.name for one in fields(LogKeys) if getattr(section, one.name, None)]
    keys = LogKeys(**{name: _looked_up(document, key, section, name) for name in names})
    if keys.zone is not None:
        with document.refusing_at((*key, "zone")):
            time_zone(keys.zone)
    return keys


def _looked_up(document: Document, key: Key, section: LogSection, name: str) -> Any:
    """A recording is read here and now, so this is the process that uses a variable."""
    with document.refusing_at(key):
        return looked_up(getattr(section, name), name)


def series(matrices: Matrices, key: Key, value: Any, width: int) -> Array:
    """A matrix with a row per step, and NaN for a gap."""
    array = matrices.numbers(key, value, gaps=True)
    array = array.reshape(-1, 1) if array.ndim < 2 else array
    if array.shape[1] != width or not len(array):
        raise matrices.document.refusal(
            key, f"it is {len(array)}×{array.shape[1]}. Give a row of {width} per step."
        )
    return array


def _reading_titles(wanted: Wanted) -> list[str]:
    return [f"{agent}.{count + 1}" for agent, names in wanted.sensors.items() for count in range(len(names))]


def _go_by_name(titles: list[str], wanted: Wanted) -> bool:
    """Whether a frame's titles say whose each column is. If not, it may still be in the agents' order."""
    of_agents = NameMatcher([*wanted.sensors, *_reading_titles(wanted), "agent", "time", "step"])
    measured = [name for names in wanted.sensors.values() for name in names]
    found = set(map(NameMatcher(measured).match, titles)) - {None}
    return (
        any(title in of_agents for title in titles)
        or len(titles) != len(measured)
        or len(found) == len(measured)
    )
