"""Which cells of a recording belong to which agent, in the wide form and in the long."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import Refused, listing
from .cells import quoted
from .names import Header, Names
from .steps import TIME_NAMES
from .table import Warn

Sensors = Mapping[str, Sequence[str]]
Choices = dict[str, list[list[str]]]
Rows = NDArray[np.intp]


class Series(NamedTuple):
    """The cells of one output. With no column it has none."""

    agent: str
    column: int | None
    rows: Rows


def column_names(sensors: Sensors, reserved: Collection[str]) -> Choices:
    """For each output of each agent, what its column may be called in the wide form, the best name first."""
    choices: Choices = {agent: [] for agent in sensors}
    taken = {*reserved, *sensors, *(name for measured in sensors.values() for name in measured)}
    for agent, measured in sensors.items():
        for count, name in enumerate(measured, 1):
            names = [f"{agent}.{count}", *filter(None, [name])]
            if len(measured) == 1:
                names.insert(0, agent)
            elif f"{agent}_{count}" not in taken:
                names.append(f"{agent}_{count}")  # as MATLAB's writetable has it
            choices[agent].append(names)
    return choices


def wide_layout(header: Header, sensors: Sensors, titles: Choices, warn: Warn) -> list[Series]:
    table = header.table
    every_row = np.arange(len(table.lines))
    layout, missing = [], []
    for agent, measured in sensors.items():
        choices = titles[agent]
        columns = [header.find(*names) for names in choices]
        if columns and all(column is None for column in columns):
            wanted = listing(names[0] for names in choices)
            by_name = f" or {listing(measured)}" if all(measured) else ""
            raise Refused(
                f"{table.name} has no column for agent '{agent}'. {header.describe()} "
                f"Add {wanted}{by_name}, or name the columns under 'columns'."
            )
        missing += [names[0] for names, column in zip(choices, columns, strict=True) if column is None]
        layout += [Series(agent, column, every_row) for column in columns]
    if missing:
        warn(f"{table.name} has no column {listing(missing)}, so those outputs have no readings.")
    return layout


def long_layout(
    header: Header, column: int, sensors: Sensors, others: Sequence[str], values: Sequence[str], warn: Warn
) -> list[Series]:
    """`column` is that of the agents' names."""
    name = header.table.name
    for value in values:
        if header.find(value) is None:
            raise Refused(f"{name} has no column '{value}', which 'values' lists. {header.describe()}")
    rows = _rows_by_agent(header, column, Names([*sensors, *others]), warn)
    if silent := [agent for agent, measured in sensors.items() if measured and agent not in rows]:
        warn(f"{name} has no row for agent {listing(silent)}, which will have no readings.")
    return [
        Series(agent, index, rows.get(agent, np.arange(0)))
        for agent, measured in sensors.items()
        for index in _value_columns(header, agent, measured, values)
    ]


def _rows_by_agent(header: Header, column: int, agents: Names, warn: Warn) -> dict[str, Rows]:
    table = header.table
    cells = table.cells(column)
    # A program that stores the column as numbers writes agent 7 as 7.0, or 007.
    named = {cell: agents.match(cell) or agents.match(_as_integer(cell)) for cell in dict.fromkeys(cells)}
    if unknown := [cell for cell, agent in named.items() if agent is None]:
        warn(
            f"{table.place(cells.index(unknown[0]))}: the scenario has no agent "
            f"{listing(map(quoted, unknown), 5)}. All such rows are skipped."
        )
    codes = {agent: code for code, agent in enumerate(dict.fromkeys(named.values()))}
    coded = np.array([codes[named[cell]] for cell in cells])
    groups = np.split(np.argsort(coded, kind="stable"), np.cumsum(np.bincount(coded))[:-1])
    return {agent: rows for agent, rows in zip(codes, groups, strict=True) if agent is not None}


def _as_integer(cell: str) -> str:
    if re.fullmatch(r"\d{1,15}(?:[.,]\d*)?(?:[eE]\+?\d\d?)?", cell):
        return repr(float(cell.replace(",", "."))).removesuffix(".0")
    return cell


def _value_columns(header: Header, agent: str, measured: Sequence[str], values: Sequence[str]) -> list[int]:
    """The columns named after what the agent measures, or else the first of `values`."""
    table = header.table
    listed = [index for value in values if (index := header.find(value)) is not None]
    by_name = [index for name in measured if (index := header.find(name)) is not None]
    if len(by_name) == len(measured) and (not values or set(by_name) <= set(listed)):
        return by_name
    if values:
        if len(listed) < len(measured):
            raise Refused(
                f"{table.name}: agent '{agent}' has {len(measured)} outputs, but 'values' lists "
                f"{len(listed)}. List one column for each."
            )
        return listed[: len(measured)]
    keys = {header.find(name) for name in ("agent", "step", *TIME_NAMES)}
    rest = [
        index
        for index, title in enumerate(table.header)
        if title and index not in keys and not title.lower().startswith(("true_", "input_"))
    ]
    if len(rest) == len(measured) == 1:
        return rest
    raise Refused(
        f"{table.name} has a column 'agent', so 'values' has to list the columns that hold the readings. "
        f"{header.describe()}"
    )
