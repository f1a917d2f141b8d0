"""Tell a file's format, by its content where that shows it, and hand it to the reader."""

from __future__ import annotations

from pathlib import Path

from ..errors import Refused
from ..util.arrays import Array
from ..util.capacity import MAX_FILE_BYTES
from .matrices.literal import is_literal, read_literal
from .matrices.matlab import read_mat
from .matrices.numpy_files import read_npy, read_npz
from .matrices.text_arrays import is_matrix_market, is_octave, read_matrix_market, read_octave
from .paths import first_bytes
from .tables.delimited import check_cell_count, text_table
from .tables.excel import sheet_table
from .tables.table import Hints, Table, Warn
from .text import read_text

_PICKLES = tuple(bytes([0x80, protocol]) for protocol in range(2, 6))
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def read_file(path: Path, name: str | None, hints: Hints, warn: Warn) -> Table | Array:
    """The variable or sheet `name` of a file: an array if the format has shapes, and else a table."""
    start = first_bytes(path, MAX_FILE_BYTES)
    suffix = path.suffix.lower()
    if not start:
        raise Refused(f"{path} is empty.")
    if start.startswith(_PICKLES):
        raise Refused(f"{path} is a Python pickle, which is unsafe to load. Save the array with np.save.")
    if start.startswith(_OLD_EXCEL) or suffix in (".ods", ".numbers", ".xlsb"):
        raise Refused(f"{path} is a protected workbook or not an .xlsx one. Save it as plain .xlsx or CSV.")
    if start.startswith(b"\x93NUMPY"):
        _takes_no_name(path, name)
        return read_npy(path)
    if suffix in (".npz", ".npy"):
        return read_npz(path, name)
    if suffix in (".xlsx", ".xlsm") or start.startswith(b"PK\x03\x04"):
        return sheet_table(path, name, hints, warn)
    # Octave, and MATLAB with -ascii, write text under the suffix .mat.
    if start.startswith((b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT")) or (suffix == ".mat" and b"\0" in start):
        return read_mat(path, name, start)
    check_cell_count(path)
    text = read_text(path, MAX_FILE_BYTES)
    if is_octave(text):
        return read_octave(path, text, name)
    _takes_no_name(path, name)
    if is_matrix_market(text):
        return read_matrix_market(path, text)
    if suffix == ".mtx":
        raise Refused(f"{path} does not begin with %%MatrixMarket. If it is a plain table, name it .txt.")
    return read_literal(str(path), text) if is_literal(text) else text_table(str(path), text, hints, warn)


def _takes_no_name(path: Path, name: str | None) -> None:
    if name is not None:
        raise Refused(f"{path} holds one table and no variables. Leave out ':{name}'.")
