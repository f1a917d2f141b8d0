"""From a file to a table or an array: unpack it, tell its format by its content, and read it."""

from __future__ import annotations

from pathlib import Path

from ..errors import Refused
from ..util.arrays import Array
from .foreign import refuse_foreign_bytes, refuse_foreign_text
from .matrices.literal import is_literal, read_literal
from .matrices.matlab import read_mat
from .matrices.numpy_files import read_npy, read_npz
from .matrices.text_arrays import is_matrix_market, is_octave, read_matrix_market, read_octave
from .packing import Content, is_workbook, unpack
from .paths import reading_as
from .structured.bags import bag_files, bag_table, is_bag
from .structured.json_text import check_depth, is_json, json_table
from .structured.pairs import pair_sign, pairs_table
from .structured.parquet import parquet_table
from .tables.delimited import check_cell_count, text_table
from .tables.excel import sheet_table
from .tables.table import Hints, NoHeader, NoRows, Table, Warn
from .text import as_logged, decoded

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def read_file(path: Path, name: str | None, hints: Hints, warn: Warn) -> Table | Array:
    """The variable, sheet or member `name` of a file: an array if the format has shapes, and else a table."""
    if files := bag_files(path):
        return bag_table(str(path), (unpack(Content.of(file), None)[0] for file in files), hints, warn)
    content, name = unpack(Content.of(path), name)
    if content.cut:
        warn(f"{content.name} was cut short. The rows that are whole are read.")
    result = _read(content, name, hints, warn)
    if isinstance(result, Table):
        result.notes[:0] = content.packings
    return result


def _read(content: Content, name: str | None, hints: Hints, warn: Warn) -> Table | Array:
    start = content.start
    suffix = content.suffix
    if not start:
        raise NoRows(f"{content.name} is empty.")
    if is_bag(content):
        _takes_no_name(content, name)
        return bag_table(content.name, [content], hints, warn)
    if hints.topic is not None:
        raise Refused(f"{content.name} is no MCAP file or ROS bag, so it has no topics. Take 'topic' out.")
    if start.startswith(b"PAR1") and b"\x15" in start:
        _takes_no_name(content, name)
        return parquet_table(content, hints)
    content.check_size()
    if start.startswith(_OLD_EXCEL) or suffix in (".ods", ".numbers", ".xlsb"):
        problem = "is a protected workbook or not an .xlsx one. Save it as plain .xlsx or CSV."
        raise Refused(f"{content.name} {problem}")
    refuse_foreign_bytes(content.name, start)
    if start.startswith(b"\x93NUMPY"):
        _takes_no_name(content, name)
        return read_npy(_on_disk(content))
    if suffix in (".npz", ".npy"):
        return read_npz(_on_disk(content), name)
    if suffix in (".xlsx", ".xlsm") or is_workbook(content):
        return sheet_table(content, name, hints, warn)
    # Octave, and MATLAB with -ascii, write text under the suffix .mat.
    if start.startswith((b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT")) or (
        suffix == ".mat" and b"\0" in start[:128]
    ):
        return read_mat(_on_disk(content), name, start[:128])
    return _from_text(content, name, hints, warn)


def _from_text(content: Content, name: str | None, hints: Hints, warn: Warn) -> Table | Array:
    check_depth(content.name, content.start)
    check_cell_count(content)
    with reading_as("text", content.name), content.open() as file:
        data = file.read()
        text = decoded(
            content.name, as_logged(content.name, data, warn) if hints.is_name else data, content.cut
        )
        del data
    if is_octave(text):
        return read_octave(Path(content.name), text, name)
    _takes_no_name(content, name)
    if is_matrix_market(text):
        return read_matrix_market(Path(content.name), text)
    if content.suffix == ".mtx":
        problem = "does not begin with %%MatrixMarket. If it is a plain table, name it .txt."
        raise Refused(f"{content.name} {problem}")
    if hints.is_name and is_json(text):
        return json_table(content.name, text, hints, warn)
    if content.cut:
        text = text[: text.rfind("\n") + 1]
    if is_literal(text):
        return read_literal(content.name, text)
    if hints.is_name is None or hints.columns:
        return text_table(content.name, text, hints, warn)
    refuse_foreign_text(content.name, text, hints.is_name)
    if sign := pair_sign(text, hints.is_name):
        return pairs_table(content.name, text, sign, hints, warn)
    try:
        return text_table(content.name, text, hints, warn)
    except NoHeader:
        if sign := pair_sign(text, bool):  # its labels name nothing, and a later refusal lists them
            return pairs_table(content.name, text, sign, hints, warn)
        raise


def _on_disk(content: Content) -> Path:
    if content.packings or isinstance(content.source, bytes):
        raise Refused(f"{content.name} is a packed NumPy or MATLAB file. Unpack it first.")
    return content.source


def _takes_no_name(content: Content, name: str | None) -> None:
    if name is not None:
        raise Refused(f"{content.name} holds one table and no variables. Leave out ':{name}'.")
