"""What recordings and tables of the truth share: the stages from files to rows with times and values."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import Refused, Suspicion, listing
from ..files.tables.cells import quoted
from ..files.tables.columns import Instants, RowIndices
from ..files.tables.names import NameMatcher
from ..files.tables.numbers import NumberColumns
from ..files.tables.table import Hints, Table, Warn
from ..util.arrays import Array
from .header import Header, Vocabulary, as_key
from .missing import Missing, all_codes, codes_for, keys_for, with_gaps
from .parts import LogFiles, read_parts, shared_rows, time_order, write_times_alike
from .selection import drop_rows_with_no_data, keep_chosen_rows
from .times.row_times import RowTimes, usual_spacing
from .times.time_context import TimeContext
from .times.time_reader import TimeReader

LogSource = Path | LogFiles | Table  # a path may end in :NAME, and a table is one in memory

_NEAR_ROWS = 10
_DECIMAL_REMEDY = """Add 'decimal: ","' or 'decimal: "."' to the source."""


@dataclass(frozen=True)
class LogKeys:
    """The scenario's keys of these names, which say how a table is written."""

    columns: Sequence[str] | None = None
    values: Sequence[str] = ()
    rename: Mapping[str, str] = field(default_factory=dict)
    where: Mapping[str, Sequence[str]] = field(default_factory=dict)
    missing: Missing = ()
    decimal: str | None = None
    dates: str | None = None
    zone: str | None = None
    origin: str | None = None
    topic: str | None = None
    own_missing: bool = True  # false if `missing` was written for another table, whose columns it may name


class Cells(NamedTuple):
    """Rows of a column that hold one quantity, and the names by which `missing` may mean it."""

    column: int
    rows: RowIndices
    names: Sequence[str]


class Log:
    """A table whose columns have names, with only the chosen rows, and with its parts in order.

    `time_names` are the titles that mean a time, and `every` the steps that are expected between two rows.
    """

    def __init__(
        self,
        source: LogSource,
        keys: LogKeys,
        vocabulary: Vocabulary,
        time_names: Sequence[str],
        period: float,
        every: int,
        warn: Warn,
    ) -> None:
        self._keys = keys
        self._time_names = time_names
        self._period = period
        self._every = every
        self._warn = warn
        self._prefer_time = keys.origin == "shared"
        files = LogFiles(str(source), [source]) if isinstance(source, Path) else source
        self.table = (
            files
            if isinstance(files, Table)
            else read_parts(files, self._hints(vocabulary), vocabulary, warn)
        )
        self.header = Header(self.table, vocabulary)
        self._numbers = NumberColumns(
            self.table, keys.decimal, _DECIMAL_REMEDY, warn, all_codes(keys.missing)
        )
        if keys.where:
            keep_chosen_rows(self.header, keys.where, warn)
        self._drop_rows_with_no_time()
        if isinstance(files, LogFiles) and self.table.parts:
            self._put_parts_in_order(files, vocabulary)

    def time_reader(self, groups: Sequence[RowIndices] | None = None) -> TimeReader:
        """`groups` are the rows of each agent in a long table."""
        keys = self._keys
        needed = groups is not None or self.table.parts is not None
        groups = groups or [self.table.every_row]
        context = TimeContext(
            self.header, self._numbers, self._period, self._every, keys.dates, keys.zone, groups, self._warn
        )
        return TimeReader(context, self._time_names, self._prefer_time, needed)

    def values(self, wanted: Sequence[Cells]) -> dict[int, Array]:
        """The columns that hold these cells as numbers, with NaN for every kind of gap."""
        by_column: dict[int, list[Cells]] = defaultdict(list)
        for cells in wanted:
            by_column[cells.column].append(
                cells._replace(names=[*self.header.titles_of(cells.column), *cells.names])
            )
        self._check_missing([name for group in by_column.values() for cells in group for name in cells.names])
        values = {column: self._column(column, group) for column, group in by_column.items()}
        errors = [(row, column) for column in values for row in np.flatnonzero(np.isinf(values[column]))]
        if errors:
            row, column = errors[0]
            more = f", as are {len(errors) - 1} more like it" if len(errors) > 1 else ""
            cell = quoted(self.table.cell(int(row), column))
            self._warn(f"{self.table.place(int(row), column)}: {cell} is read as a gap{more}.")
        self._warn_of_zeros(values)
        return {column: self._with_gaps(values[column], group) for column, group in by_column.items()}

    def _hints(self, vocabulary: Vocabulary) -> Hints:
        keys = self._keys
        words = {code.lower() for code in all_codes(keys.missing) if isinstance(code, str)}
        choosing = NameMatcher(keys.where)
        is_name = cache(lambda title: title in vocabulary or title in choosing)
        return Hints(keys.columns or None, is_name, keys.decimal, words, keys.topic)

    def _column(self, column: int, group: list[Cells]) -> Array:
        codes = codes_for(self._keys.missing, [name for cells in group for name in cells.names])
        is_whole = len(group[0].rows) == len(self.table.lines)
        values = self._numbers.with_missing(codes).column(
            column, None if is_whole else [one.rows for one in group]
        )
        if unit := self._numbers.units.get(column):
            self.header.use(column, f"in {unit}")
        return values

    def _with_gaps(self, values: Array, group: list[Cells]) -> Array:
        missing = self._keys.missing
        if not isinstance(missing, Mapping):
            return with_gaps(values, missing)
        values = with_gaps(values, ()).copy()
        for cells in group:
            values[cells.rows] = with_gaps(values[cells.rows], codes_for(missing, cells.names))
        return values

    def _check_missing(self, names: list[str]) -> None:
        missing = self._keys.missing
        if not isinstance(missing, Mapping) or not self._keys.own_missing:
            return
        known = keys_for(missing, [*names, *self.table.header, *self._keys.rename.values()])
        if unknown := [key for key in missing if key not in known]:
            raise Refused(
                f"{self.table.name} has no column '{unknown[0]}', which 'missing' names. "
                f"{self.header.describe()}"
            )

    def _warn_of_zeros(self, values: dict[int, Array]) -> None:
        """Columns whose zeros are in the same rows lose them together, as the x and y of one receiver do."""
        missing = self._keys.missing
        if isinstance(missing, Mapping) or 0 not in missing:
            return
        zeros = {column: numbers == 0 for column, numbers in values.items() if (numbers == 0).any()}
        if len({rows.tobytes() for rows in zeros.values()}) > 1:
            titles = [self.table.header[column] for column in zeros]
            self._warn(
                Suspicion.of(
                    "missing",
                    f"{self.table.name}: 'missing' makes a gap of every 0 in the columns {listing(titles)}. "
                    f"If some are true zeros, say which column it is for, "
                    f"as in 'missing: {{{as_key(titles[0])}: [0]}}'.",
                )
            )

    def _drop_rows_with_no_time(self) -> None:
        """A logger may write its code for no reading as the time too. Among other times, it is a time."""
        column = self.header.find("step", "time", "timestamp")
        if column is None:
            return
        drop_rows_with_no_data(self.header, column, self._warn)
        codes = codes_for(self._keys.missing, self.header.titles_of(column))
        if not codes or isinstance(self.table.columns[column], Instants):
            return
        try:
            times = self._numbers.column(column)
        except Refused:  # dates, or a mistake that is refused when the times are read
            return
        coded = np.isnan(with_gaps(times, codes))
        others = times[~coded]
        if not len(others):
            return
        near = _NEAR_ROWS * (usual_spacing(others) or np.inf)
        among_others = (others.min() - near <= times) & (times <= others.max() + near)
        if len(rows := np.flatnonzero(coded & ~among_others)):
            self._warn(f"{self.table.at_rows(rows)}: skipped, as it has no time.")
            self.table.drop(rows)

    def _put_parts_in_order(self, files: LogFiles, vocabulary: Vocabulary) -> None:
        table = self.table
        assert table.parts
        if (column := self.header.find(*self._time_names)) is not None:
            write_times_alike(table, table.parts.of_row, column)
        self._prefer_time = self._prefer_time or self._parts_count_their_own_steps()

        def trial() -> tuple[RowTimes | None, Header]:
            """Their doubts are told once, when the times are read for good."""
            reader = self.time_reader()
            header = Header(table, vocabulary)
            numbers = NumberColumns(table, self._keys.decimal, _DECIMAL_REMEDY, lambda _: None, ())
            context = replace(reader.context, header=header, numbers=numbers, warn=lambda _: None)
            return replace(reader, context=context).read(), header

        row_times, header = trial()
        if row_times is None:
            if not files.listed:
                raise Refused(
                    f"{files.name} has parts with no times, so nothing says which comes first. "
                    f"{header.describe()} List them in order under 'file', or name the time "
                    "with 'rename: {COLUMN: time}'."
                )
            return
        order = time_order(table.parts.of_row, row_times)
        if (np.diff(order) < 0).any():
            table.keep(order)
            row_times = trial()[0] or row_times
        is_long = header.find("agent") is not None
        titled = [
            at for at in header.unused_columns() if table.header[at] and not callable(table.columns[at])
        ]
        compared = [
            at for at in titled if is_long or header.name_of(at) not in (None, "step", *self._time_names)
        ]
        if shared := shared_rows(table, table.parts.of_row, row_times.seconds, compared):
            table.notes.append(f"{len(shared):,} rows that two parts share, counted once")
            table.drop(shared)

    def _parts_count_their_own_steps(self) -> bool:
        column = self.header.find("step")
        if column is None or self.table.parts is None:
            return False
        cells = self.table.cells(column)
        _, firsts = np.unique(self.table.parts.of_row, return_index=True)
        return len({cells[row] for row in firsts}) < len(firsts)
