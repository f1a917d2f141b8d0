"""Which cells of a recording belong to which agent, in the wide form and in the long."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..errors import Refused, Suspicion, listing
from ..files.tables.cells import quoted
from ..files.tables.columns import RowIndices
from ..files.tables.names import NameMatcher
from ..files.tables.table import Table, Warn
from ..util.arrays import Array
from .header import Header
from .times.row_times import RowTimes
from .times.split_dates import date_part
from .times.time_reader import TIME_NAMES
from .titles import Quantity, Titles, Wanted

RowsByTag = dict[str | None, RowIndices]  # by the value of the column `agent`, and None for unknown ones


class Series(NamedTuple):
    """The cells of one quantity. With no column it has none. `tagged` says that it has rows of its own."""

    quantity: Quantity
    column: int | None
    rows: RowIndices
    tagged: bool = False


def wide_layout(header: Header, titles: Titles) -> list[Series]:
    table = header.table
    every_row = table.every_row
    layout = []
    for agent, quantities in titles.readings.items():
        found = [Series(quantity, header.find(*quantity.titles), every_row) for quantity in quantities]
        readings = [series for series in found if not series.quantity.is_input]
        if readings and all(series.column is None for series in readings):
            wanted = [series.quantity.shown for series in readings]
            measured = [series.quantity.output for series in readings]
            by_name = f" or {listing(measured)}" if all(measured) else ""
            raise Refused(
                f"{table.name} has no column for agent '{agent}'. {header.describe()} "
                f"Add {listing(wanted)}{by_name}, or say which it is with 'rename: {{COLUMN: {wanted[0]}}}'."
                f"{long_form_advice(header, titles.agents)}"
            )
        layout += found
    _require_measured_inputs(header, layout)
    return layout


class LongLayout:
    """Finds the cells of each quantity in a table that has a column `agent`."""

    def __init__(self, header: Header, rows: RowsByTag, values: Sequence[str]) -> None:
        self._header = header
        self._rows = rows
        self._listed = []
        for value in values:
            column = header.find_title(value)
            if column is None:
                name = header.table.name
                raise Refused(f"{name} has no column '{value}', which 'values' lists. {header.describe()}")
            self._listed.append(column)

    def readings(self, titles: Titles, wanted: Wanted, warn: Warn) -> list[Series]:
        layout = [series for agent in titles.readings for series in self._of_agent(agent, titles)]
        _require_measured_inputs(self._header, layout)
        heard = {series.quantity.agent for series in layout if len(series.rows)}
        if silent := [agent for agent, names in wanted.sensors.items() if names and agent not in heard]:
            name = self._header.table.name
            warn(f"{name} has no row for agent {listing(silent)}, which will have no readings.")
        return layout

    def tagged(self, quantity: Quantity, readings: Sequence[Series] = ()) -> Series | None:
        """The rows whose tag is one of its titles. They have their values where `readings` have."""
        tags = [title for title in quantity.titles if title in self._rows and title != quantity.agent]
        if not tags:
            return None
        columns = {series.column for series in readings} - {None}
        column = columns.pop() if len(columns) == 1 else self._value_columns(tags[0], [""])[0]
        return Series(quantity, column, np.sort(np.concatenate([self._rows[tag] for tag in tags])), True)

    def _of_agent(self, agent: str, titles: Titles) -> list[Series]:
        rows = self._rows.get(agent, np.arange(0))
        quantities = titles.readings[agent]
        outputs = [quantity for quantity in quantities if not quantity.is_input]
        tagged = [self.tagged(quantity) for quantity in outputs if not len(rows)]
        if any(tagged):
            found = [series or Series(one, None, rows) for series, one in zip(tagged, outputs, strict=True)]
        else:
            columns = self._value_columns(agent, [quantity.output for quantity in outputs])
            found = [Series(one, column, rows) for one, column in zip(outputs, columns, strict=True)]
        return found + [
            self.tagged(quantity, found) or Series(quantity, self._header.find(*quantity.titles), rows)
            for quantity in quantities[len(outputs) :]
        ]

    def _value_columns(self, agent: str, measured: Sequence[str]) -> list[int]:
        """The columns named after what the agent measures, or else the first of those that `values` lists."""
        header = self._header
        listed = self._listed
        table = header.table
        by_name = [column for name in measured if (column := header.find(name)) is not None]
        if len(by_name) == len(measured) and (not listed or set(by_name) <= set(listed)):
            return by_name
        if listed:
            if len(listed) < len(measured):
                raise Refused(
                    f"{table.name}: agent '{agent}' has {len(measured)} outputs, but 'values' lists "
                    f"{len(listed)}. List one column for each."
                )
            return listed[: len(measured)]
        rest = [column for column in header.unused_columns() if _may_hold_readings(header, column)]
        rest = [column for column in rest if header.name_of(column) == "value"] or rest
        rest = [column for column in rest if not date_part(header, column)] or rest
        if len(rest) == len(measured) == 1:
            return rest
        raise Refused(
            f"{table.name} has a column 'agent', so 'values' has to list the columns that hold the readings. "
            f"{header.describe()}"
        )


def _require_measured_inputs(header: Header, layout: list[Series]) -> None:
    for quantity, column, *_ in layout:
        if quantity.is_input and column is None:
            raise Refused(
                f"{header.table.name} has no column for the input '{quantity.shown}', which agent "
                f"'{quantity.agent}' measures. {header.describe()} "
                f"Say which it is with 'rename: {{COLUMN: {quantity.shown}}}'."
            )


def rows_by_tag(header: Header, column: int, tags: NameMatcher, warn: Warn) -> RowsByTag:
    table = header.table
    cells = table.cells(column)
    named = _agents_named(cells, tags)
    senders = _agents_named(named, NameMatcher(header.senders))
    named |= {cell: header.senders[key] for cell, key in senders.items() if key is not None}
    for key in header.senders.keys() - senders.values():
        raise Refused(
            f"{table.name} has no column or agent '{key}', which 'rename' names. {header.describe()}"
        )
    if unknown := [cell for cell, agent in named.items() if agent is None]:
        warn(
            Suspicion.of(
                "rename",
                f"{table.place(cells.index(unknown[0]))}: the scenario has no agent "
                f"{listing(map(quoted, unknown), 5)}. All such rows are skipped. "
                "'rename: {VALUE: AGENT}' would use them, and 'rename: {VALUE: input_1}' as an input.",
            )
        )
    codes = {agent: code for code, agent in enumerate(dict.fromkeys(named.values()))}
    coded = np.array([codes[named[cell]] for cell in cells])
    groups = np.split(np.argsort(coded, kind="stable"), np.cumsum(np.bincount(coded))[:-1])
    return dict(zip(codes, groups, strict=True))


def rows_by_sender(table: Table, agent_column: int, rows: RowsByTag) -> list[RowIndices]:
    """The rows of each sender. Those of unknown agents are told apart too, as each has its own times."""
    groups = [found for agent, found in rows.items() if agent is not None]
    if None in rows:
        _, senders = np.unique(np.array(table.cells(agent_column))[rows[None]], return_inverse=True)
        order = np.argsort(senders, kind="stable")
        groups += np.split(rows[None][order], np.cumsum(np.bincount(senders))[:-1])
    return groups


def check_really_wide(
    header: Header,
    layout: list[Series],
    agents: NameMatcher,
    row_times: RowTimes | None,
    period: float,
    warn: Warn,
) -> None:
    """A long table passes for a wide one if its value column is named after what the agents measure."""
    table = header.table
    readers: dict[int, dict[str | None, None]] = defaultdict(dict)
    for series in layout:
        if series.column is not None:
            readers[series.column][series.quantity.agent] = None
    shared = {column: owners for column, owners in readers.items() if len(owners) > 1}
    times_repeat = row_times is not None and len(row_times.distinct) <= 0.75 * len(table.lines)
    named_for_agents = any(header.name_of(column) in owners for column, owners in readers.items())
    if not shared and (named_for_agents or not times_repeat):
        return
    column = _find_agent_column(header, agents)
    if column is None and shared and row_times is not None:
        column = _find_sender_column(header, np.floor(row_times.seconds / period + 0.5))
    if column is not None:
        raise Refused(
            f"{table.place(0, column)}: this column seems to say which agent a row is from, but "
            f"every agent would read every row. Add {header.renaming(column, 'agent')}. "
            "Its values have to be the agents' names, or be renamed to them. "
            f"If it means something else, add {header.renaming(column, 'ignore')}."
        )
    for column, owners in shared.items():
        problem = (
            f"{table.place(0, column)}: the agents {listing(owners)} all read this one column, so "
            f"each reading would count {len(owners)} times. {header.describe_unused()} Give each agent "
            "its own with 'rename: {COLUMN: AGENT}', or name the column that says whose a row is with "
            "'rename: {COLUMN: agent}'."
        )
        if times_repeat:
            raise Refused(problem)
        warn(Suspicion.of("rename", problem))


def _find_agent_column(header: Header, agents: NameMatcher) -> int | None:
    """The unused column that seems to say whose each row is: its cells name agents, and they repeat."""
    scores = {}
    for column in header.unused_columns():
        if header.name_of(column) is not None:
            continue
        cells = header.table.cells(column)
        named = _agents_named(cells, agents)
        known = set(named.values()) - {None}
        repeats = len(named) <= len(cells) / 2 or len(known) == len(named)
        if known and len(named) > 1 and repeats:
            scores[column] = (len(known), -len(named))
    return max(scores, key=scores.__getitem__, default=None)


def _find_sender_column(header: Header, steps: Array) -> int | None:
    """The unused column whose few values tell apart the rows that fall on one step."""
    if len(np.unique(steps)) > 0.75 * len(steps):
        return None
    for column in header.unused_columns():
        cells = header.table.cells(column)
        is_few = len(set(cells)) <= min(len(cells) / 2, 2 * np.unique(steps, return_counts=True)[1].max())
        if is_few and len(set(zip(steps.tolist(), cells, strict=True))) >= 0.9 * len(cells):
            return column
    return None


def long_form_advice(header: Header, agents: NameMatcher) -> str:
    column = _find_agent_column(header, agents)
    if column is None:
        return ""
    return (
        f" If the column {quoted(header.table.header[column])} says which agent a row is from, "
        f"add {header.renaming(column, 'agent')}."
    )


def _agents_named(cells: Iterable[str], agents: NameMatcher) -> dict[str, str | None]:
    # A program that stores the column as numbers writes agent 7 as 7.0, 007 or 7.0e+000.
    return {cell: agents.match(cell) or agents.match(_as_integer(cell)) for cell in dict.fromkeys(cells)}


def _as_integer(cell: str) -> str:
    if re.fullmatch(r"\+?\d{1,15}(?:[.,]\d*)?(?:[eEdD][-+]?\d{1,3})?", cell):
        return repr(float(cell.replace(",", ".").lower().replace("d", "e"))).removesuffix(".0")
    return cell


def _may_hold_readings(header: Header, column: int) -> bool:
    title = header.titles_of(column)[0].lower()
    is_time = header.name_of(column) in ("step", *TIME_NAMES)
    return bool(title) and not is_time and not title.startswith(("true_", "input_"))
