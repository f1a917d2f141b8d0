"""Tables in memory whose columns have names: a pandas frame, a dict of columns, a structured array."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import Refused, Suspicion
from ..files.tables.table import Table, Warn
from ..util.arrays import Array


def plain_array(value: Any) -> np.ndarray:
    """An array of any library as NumPy's own, with NaN for what is masked or null."""
    if np.ma.isMaskedArray(value):
        return np.ma.filled(value.astype(float), np.nan) if value.dtype.kind in "iufb" else np.asarray(value)
    array = np.asarray(value)
    if array.dtype.kind != "O":
        return array
    if hasattr(value, "isna"):
        array = np.where(np.asarray(value.isna()), np.nan, array)
    try:
        return array.astype(float)
    except (TypeError, ValueError):
        return array


def column_titles(value: Any) -> list[str] | None:
    """None unless the value has named columns. The 0, 1, 2… that pandas gives by default are no names."""
    labels = list(_labels(value))
    if labels and all(isinstance(label, tuple) for label in labels):
        # Of the levels that a pivot gives, those that are the same throughout name nothing.
        levels = [level for level in zip(*labels, strict=True) if len(set(level)) > 1]
        return [".".join(map(str, parts)) for parts in zip(*levels, strict=True)] or [str(labels[0][-1])]
    return None if labels == list(range(len(labels))) and not _is_dict(value) else list(map(str, labels))


def frame_table(name: str, frame: Any, period: float, warn: Warn) -> tuple[Table, bool]:
    """The table, and whether the frame's index has become its first column."""
    titles = column_titles(frame) or []
    columns = [series for _, series in frame.items()] if hasattr(frame, "items") else None
    columns = columns or [frame[label] for label in _labels(frame)]
    contents = [_content(name, title, column) for title, column in zip(titles, columns, strict=True)]
    lengths = {len(np.atleast_1d(column)) for column in columns}
    if len(lengths) != 1 or 0 in lengths:
        raise Refused(f"the columns of {name} are empty, or differ in length. Give each a value per row.")
    table = Table(name, titles, [*contents], range(1, lengths.pop() + 1), line_word="row")
    title = _index_title(frame, titles, period, warn)
    if title:
        table.header.insert(0, title)
        table.columns.insert(0, _content(name, title, frame.index))
    return table, title is not None


def _is_dict(value: Any) -> bool:
    return isinstance(value, Mapping) and bool(value)


def _labels(value: Any) -> Any:
    if isinstance(value, Mapping):
        return value
    if isinstance(value, np.ndarray):
        return value.dtype.names or ()
    return getattr(value, "columns", ())


def _content(name: str, title: str, column: Any) -> str | Array:
    array = np.atleast_1d(plain_array(column))
    if array.ndim > 1:
        raise Refused(f"the column '{title}' of {name} is a matrix. Give {title}.1, {title}.2… one each.")
    if array.dtype.kind in "iufb":
        return array.astype(float)
    if array.dtype.kind == "m":
        return array / np.timedelta64(1, "s")
    return "\n".join(" ".join(str(cell).split()) for cell in array)


def _index_title(frame: Any, titles: list[str], period: float, warn: Warn) -> str | None:
    """What an index of times or steps is called as a column. None if the rows' order is to count."""
    index: Any = getattr(frame, "index", None)
    if not hasattr(index, "dtype") or len(index) < 2 or {"time", "step"} & set(map(str.lower, titles)):
        return None
    name = str(index.name).lower()
    if name == "step":
        return name
    if index.dtype.kind in "mM":
        seconds = np.asarray((index - index[0]).total_seconds())
    elif name == "time" and index.dtype.kind in "iuf":
        seconds = np.asarray(index, float)
    else:
        return None
    spacing = float(np.median(np.diff(np.unique(seconds)))) if np.ptp(seconds) else period
    if 0.5 * period < spacing < 1.5 * period:
        return "time"
    warn(
        Suspicion.of(
            "plant.period",
            f"by its index the rows are {spacing:g} s apart, but plant.period is {period:g}, and each row is "
            "read as one step. Set the period, or make the index a column called time.",
        )
    )
    return None
