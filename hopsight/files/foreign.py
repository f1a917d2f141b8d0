"""Formats that hopsight can name but does not read, and what to turn each into."""

from __future__ import annotations

import re
from collections.abc import Callable

from ..errors import Refused

_AS_TABLE = "Export its readings as CSV or Parquet"
_DECODE_CAN = "Decode it with its DBC file, as cantools or asammdf do, and save the signals as CSV or Parquet"
_UNPACK = "Unpack it, or pack it with gzip or zip"
_BY_START = (
    (rb"\x80[\x02-\x05]", "a Python pickle, which is unsafe to load", "Save the array with np.save"),
    (rb"LOGG[\x00-\xff]\0\0\0", "a raw CAN log (BLF)", _DECODE_CAN),
    (rb"date [^\n]*\nbase (?:hex|dec) ", "a raw CAN log (ASC)", _DECODE_CAN),
    (rb";\$FILEVERSION=", "a raw CAN log (TRC)", _DECODE_CAN),
    (rb"MDF {5}\d|UnFinMF ", "an ASAM MDF file", f"{_AS_TABLE}, as asammdf does"),
    (rb"TDS[mh].\0", "a TDMS file", f"{_AS_TABLE}, as npTDMS does"),
    (rb"ULog\x01\x12\x35", "a PX4 ULog", "Turn it into CSV with ulog2csv"),
    (rb"\xa3\x95\x80", "an ArduPilot log", "Turn it into CSV with mavlogdump"),
    (rb"\xb5\x62[\x01-\x28]", "a u-blox UBX log", _AS_TABLE),
    (rb".{8}\.FIT", "a FIT file", _AS_TABLE),
    (rb"\x89HDF\r\n", "an HDF5 or NetCDF file", _AS_TABLE),
    (rb"CDF[\x01\x02\x05]", "a NetCDF file", _AS_TABLE),
    (rb"SQLite format 3\0", "an SQLite database", _AS_TABLE),
    (rb"ARROW1\0|FEA1\0", "an Arrow or Feather file", "Save it as Parquet"),
    (rb"Obj\x01", "an Avro file", _AS_TABLE),
    (rb"\xd4\xc3\xb2\xa1|\xa1\xb2\xc3\xd4|\n\r\r\n.\0\0\0", "a network capture", _AS_TABLE),
    (rb"RIFF.{4}WAVE", "a WAV file", _AS_TABLE),
    (rb"7z\xbc\xaf", "a 7z archive", _UNPACK),
    (rb"Rar!\x1a", "a RAR archive", _UNPACK),
    (rb"\x04\x22\x4d\x18", "an LZ4 file", _UNPACK),
    (rb"%PDF-\d", "a PDF document", "Save its table as CSV"),
    (rb"version https://git-lfs", "only a Git LFS pointer", "Fetch the file itself with git lfs pull"),
)
_BY_LINES = (
    (
        r"[$!][A-Z]{2}[A-Z0-9]{2,4},.*\*[0-9A-Fa-f]{2}\b|^\$G[A-Z]{4},",
        "a log of NMEA sentences",
        "Turn it into CSV with a time and positions in metres, with gpsbabel or pynmea2",
    ),
    (
        r"\b[a-z]*can\d+ +(?:[0-9A-F]{3,8}#|[0-9A-F]{3,8} +\[\d+\])|\b[0-9A-F]{1,8}x? +[RT]x +d \d",
        "a raw CAN log",
        _DECODE_CAN,
    ),
)
_MARKUP = re.compile(r"\s*<(?:\?xml|!doctype html|html|gpx|kml)\b", re.IGNORECASE)


def refuse_foreign_bytes(name: str, start: bytes) -> None:
    for pattern, what, remedy in _BY_START:
        if re.match(pattern, start, re.DOTALL):
            raise Refused(f"{name} is {what}. {remedy}.")


def refuse_foreign_text(name: str, text: str, is_name: Callable[[str], bool]) -> None:
    """Under a header that the scenario knows, such lines are a table like any other."""
    if _MARKUP.match(text):
        what = "a GPX track" if "<gpx" in text[:1000] else "XML or HTML"
        raise Refused(f"{name} is {what}. {_AS_TABLE}.")
    lines = [line[:300] for line in text[:5000].split("\n") if line.strip()]
    for pattern, what, remedy in _BY_LINES:
        others = [line for line in lines if not re.search(pattern, line)]
        has_header = lines[:1] == others[:1] and any(map(is_name, re.split("[,;\t]", "".join(others[:1]))))
        if len(others) < len(lines) / 2 and not has_header:
            raise Refused(f"{name} is {what}. {remedy}.")
