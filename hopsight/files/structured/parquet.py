"""A Parquet file as a table. Only the columns that the scenario names are read at once."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ...errors import Refused
from ...util.capacity import MAX_FILE_BYTES, MAX_NUMBERS
from ...util.extras import require
from ..packing import Content
from ..paths import reading_as
from ..tables.columns import Column, Instants, cell_text
from ..tables.table import Hints, NoRows, Table, too_many_cells
from .objects import named_entries

_PANDAS_INDEX = "__index_level_0__"
_Field = tuple[str, ...]  # a column's name, and the names within it that lead to a field of a struct


def parquet_table(content: Content, hints: Hints) -> Table:
    require("pyarrow.parquet", "parquet", f"Reading {content.name}")
    with reading_as("a Parquet file", content.name):
        with content.open() as file:
            file.seek(-4, 2)
            if file.read() != b"PAR1":
                raise NoRows(f"{content.name} is a Parquet file that was cut short, so no row can be read.")
        return _ParquetReader(content, hints).table()


class _ParquetReader:
    def __init__(self, content: Content, hints: Hints) -> None:
        self._content = content
        self._hints = hints
        with self._open() as file:
            self._metadata = file.metadata
            self._fields = dict(_leaves((), file.schema_arrow))

    def table(self) -> Table:
        import pyarrow as pa

        name = self._content.name
        rows = self._metadata.num_rows
        if not rows or not self._fields:
            raise NoRows(f"{name} has no rows of numbers.")
        is_matrix = self._hints.is_name is None
        wanted = [field for field in self._fields if is_matrix or self._hints.names(".".join(field))]
        arrays = self._arrays(wanted)
        columns: dict[str, Column | Callable[[], Column]] = {}
        # pandas stores its index last, and writes it first in text.
        for field in sorted(self._fields, key=lambda field: field != (_PANDAS_INDEX,)):
            title = "" if field == (_PANDAS_INDEX,) else ".".join(field)
            kind = self._fields[field]
            if pa.types.is_nested(kind):
                columns |= self._entries(title, field)
            elif field in arrays:
                columns[title] = self._column(arrays[field])
            else:
                columns[title] = partial(self._later, field)
        return Table(
            name, list(columns), list(columns.values()), range(1, rows + 1), "row", notes=["Parquet"]
        )

    def _open(self, **options: Any) -> Any:
        import pyarrow as pa
        import pyarrow.parquet as pq

        source = self._content.source
        stream = pa.BufferReader(source) if isinstance(source, bytes) else str(source)
        return pq.ParquetFile(stream, page_checksum_verification=True, **options)

    def _later(self, field: _Field) -> Column:
        with reading_as("a Parquet file", self._content.name):
            return self._column(self._arrays([field])[field])

    def _entries(self, title: str, field: _Field) -> dict[str, Column]:
        """The entries of a list that the scenario names. If it names none, the list stands as one of gaps."""
        import pyarrow.compute as pc

        wanted = named_entries(title, 1000, self._hints)
        if not wanted:
            return {title: np.broadcast_to(np.nan, self._metadata.num_rows)}
        lists = self._arrays([field])[field].combine_chunks()
        lengths = pc.list_value_length(lists).fill_null(0).to_numpy()
        starts = np.cumsum(lengths) - lengths
        entries = lists.flatten()
        indices = {at: pc.if_else(lengths > at, starts + at, None) for at in wanted}
        return {f"{title}.{at + 1}": self._column(entries.take(indices[at])) for at in wanted}

    def _arrays(self, fields: list[_Field]) -> dict[_Field, Any]:
        import pyarrow.compute as pc

        paths = [".".join(field) for field in fields]
        self._check_size(paths)
        # Text that repeats is stored once, and has to be measured before it is spelt out.
        texts = [path for path, field in zip(paths, fields, strict=True) if _is_text(self._fields[field])]
        with self._open(read_dictionary=texts) as file:
            table = file.read(paths)
        if table.num_rows != self._metadata.num_rows and paths:
            raise ValueError("rows are missing")
        arrays = {field: table.column(field[0]) for field in fields}
        return {field: pc.struct_field(one, field[1:]) if field[1:] else one for field, one in arrays.items()}

    def _check_size(self, paths: list[str]) -> None:
        metadata = self._metadata
        stored = (metadata.schema.column(index).path for index in range(metadata.num_columns))
        lists = tuple(f"{path}." for path in paths)
        indices = [at for at, path in enumerate(stored) if path in paths or path.startswith(lists)]
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        chunks = [group.column(index) for group in groups for index in indices]
        if max(sum(chunk.num_values for chunk in chunks), metadata.num_rows) > MAX_NUMBERS:
            raise too_many_cells(self._content.name)
        self._check_bytes(sum(chunk.total_uncompressed_size for chunk in chunks))

    def _check_bytes(self, size: int) -> None:
        if size > MAX_FILE_BYTES:
            raise Refused(
                f"{self._content.name} unpacks to more than {MAX_FILE_BYTES:,} bytes in the columns that are "
                "read, which is the limit. Keep only the rows that you need."
            )

    def _column(self, array: Any) -> Column:
        import pyarrow as pa
        import pyarrow.compute as pc

        types = pa.types
        kind = array.type
        if types.is_dictionary(kind) and _is_text(kind.value_type):
            chunks = getattr(array, "chunks", [array])
            sizes = (pc.sum(pc.binary_length(one.dictionary).take(one.indices)).as_py() for one in chunks)
            self._check_bytes(sum(filter(None, sizes)))
        if types.is_dictionary(kind):
            return self._column(array.cast(kind.value_type))
        if types.is_timestamp(kind) or types.is_date(kind):
            return Instants(np.asarray(array), zoned=getattr(kind, "tz", None) is not None)
        if types.is_duration(kind):
            return "\n".join(f"{value} s" for value in (np.asarray(array) / np.timedelta64(1, "s")).tolist())
        if types.is_floating(kind) or types.is_integer(kind):
            return np.asarray(array, float)
        if types.is_boolean(kind) or types.is_null(kind):
            return np.asarray(array.cast(pa.float64()))
        if types.is_decimal(kind):
            return np.asarray(array.cast(pa.string()).cast(pa.float64()))
        cells = array.to_pylist()
        return "\n".join(
            cell_text(cell.decode(errors="replace") if type(cell) is bytes else cell) for cell in cells
        )


def _leaves(outer: _Field, fields: Any) -> Iterator[tuple[_Field, Any]]:
    import pyarrow as pa

    for field in fields:
        if pa.types.is_struct(field.type):
            yield from _leaves((*outer, field.name), field.type)
        else:
            yield (*outer, field.name), field.type


def _is_text(kind: Any) -> bool:
    return str(kind).removeprefix("large_") in ("string", "binary")
