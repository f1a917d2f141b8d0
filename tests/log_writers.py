"""One table in every format and packing, written by the libraries that users' loggers have.

A table is a pandas frame with the columns `time`, in whole Unix seconds, `a` and `b`.
"""

import bz2
import gzip
import io
import json
import lzma
import shutil
import tarfile
import zipfile
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import zstandard
from mcap.writer import CompressionType
from mcap.writer import Writer as McapWriter
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

PAIR = "rig/msg/Pair"


def _records(frame):
    return [{key: value for key, value in row.items() if value == value} for row in frame.to_dict("records")]


def _dated(frame):
    return frame.assign(time=pd.to_datetime(frame["time"], unit="s", utc=True))


def _pairs(sign, separator, frame):
    rows = (separator.join(f"{key}{sign}{value}" for key, value in row.items()) for row in _records(frame))
    return "".join(f"{row}\n" for row in rows)


def _with_units(frame):
    return frame.assign(a=[f"{value} °C" if value == value else "" for value in frame["a"]]).to_csv(
        index=False
    )


def _split_date(frame):
    times = _dated(frame)["time"].dt
    parts = {part: getattr(times, part) for part in ("second", "year", "minute", "day", "month", "hour")}
    return frame.drop(columns="time").assign(**parts).to_csv(index=False)


def _workbook(frame):
    frame.to_excel(file := io.BytesIO(), index=False)
    return file.getvalue()


@cache
def _pair_types():
    store = get_typestore(Stores.EMPTY)
    store.register(get_types_from_msg("float64 a\nfloat64 b", PAIR))
    return store


def _messages(frame, serialize):
    for time, a, b in frame.itertuples(index=False):
        yield time * 10**9, bytes(serialize(_pair_types().types[PAIR](a, b), PAIR))


def mcap_bytes(messages, encoding, definition=b"", compression=CompressionType.ZSTD, **options):
    """`messages` are each a topic, a time in nanoseconds, and bytes."""
    writer = McapWriter(file := io.BytesIO(), compression=compression, **options)
    writer.start()
    schema = writer.register_schema(PAIR, "ros2msg", definition) if definition else 0
    channel = cache(lambda topic: writer.register_channel(topic, encoding, schema))
    for topic, time, data in messages:
        writer.add_message(channel(topic), time, data, time)
    writer.finish()
    return file.getvalue()


def _mcap(compression, frame):
    messages = (("/pair", *message) for message in _messages(frame, _pair_types().serialize_cdr))
    return mcap_bytes(messages, "cdr", b"float64 a\nfloat64 b", compression, chunk_size=300)


def _mcap_of_json(frame):
    rows = (("/pair", row.pop("time") * 10**9, json.dumps(row).encode()) for row in _records(frame))
    return mcap_bytes(rows, "json", compression=CompressionType.NONE)


def _ros1(compression, frame):
    writer = rosbag1.Writer(path := Path("draft.bag"))
    if compression:
        writer.set_compression(writer.CompressionFormat[compression])
    writer.chunk_threshold = 500
    with writer:
        connection = writer.add_connection("/pair", PAIR, typestore=_pair_types())
        for message in _messages(frame, _pair_types().serialize_ros1):
            writer.write(connection, *message)
    data = path.read_bytes()
    path.unlink()
    return data


def write_ros2(folder, frame, compression=None):
    writer = rosbag2.Writer(Path(folder), version=8)
    if compression:
        writer.set_compression(rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD)
    with writer:
        connection = writer.add_connection("/pair", PAIR, typestore=_pair_types())
        for message in _messages(frame, _pair_types().serialize_cdr):
            writer.write(connection, *message)


def _database(frame):
    write_ros2("draft", frame)
    data = Path("draft/draft.db3").read_bytes()
    shutil.rmtree("draft")
    return data


TEXT_FORMATS = {
    "plain.csv": lambda frame: frame.to_csv(index=False),
    "german.csv": lambda frame: _dated(frame).to_csv(index=False, sep=";", decimal=","),
    "quoted.tsv": lambda frame: frame.to_csv(index=False, sep="\t", quoting=1),
    "spaced.txt": lambda frame: frame.to_csv(index=False, sep=" ", na_rep="NaN"),
    "units.csv": _with_units,
    "split.csv": _split_date,
    "plotter.txt": partial(_pairs, ":", ","),
    "logfmt.log": partial(_pairs, "=", " "),
    "lines.jsonl": lambda frame: "".join(f"{json.dumps(row)}\n" for row in _records(frame)),
    "dated.jsonl": lambda frame: _dated(frame).to_json(orient="records", lines=True, date_format="iso"),
    "indented.json": lambda frame: json.dumps({"rig": {"id": 3}, "feeds": _records(frame)}, indent=2),
    "lists.json": lambda frame: json.dumps(frame.to_dict("list")),
    **{
        f"{form}.json": partial(pd.DataFrame.to_json, orient=form) for form in ("records", "columns", "split")
    },
}
FORMATS = TEXT_FORMATS | {
    "book.xlsx": _workbook,
    "plain.parquet": lambda frame: frame.to_parquet(index=False),
    "indexed.parquet": lambda frame: _dated(frame).set_index("time").to_parquet(row_group_size=7),
    "zstd.mcap": partial(_mcap, CompressionType.ZSTD),
    "lz4.mcap": partial(_mcap, CompressionType.LZ4),
    "json.mcap": _mcap_of_json,
    "plain.bag": partial(_ros1, None),
    "bz2.bag": partial(_ros1, "BZ2"),
    "lz4.bag": partial(_ros1, "LZ4"),
    "ros2.db3": _database,
}


def _zip(name, data, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(file := io.BytesIO(), "w", method) as archive:
        archive.writestr(f"logs/{name}", data)
        archive.writestr(f"__MACOSX/logs/._{name}", "\0\5")
        archive.writestr("README.txt", "Rig 2")
    return file.getvalue()


def _tar(name, data):
    entry = tarfile.TarInfo(f"./{name}")
    entry.size = len(data)
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w") as archive:
        archive.addfile(entry, io.BytesIO(data))
    return gzip.compress(file.getvalue(), mtime=0)


PACKINGS = {
    "": lambda _, data: data,
    ".gz": lambda _, data: gzip.compress(data, mtime=0),
    ".bz2": lambda _, data: bz2.compress(data, 1),
    ".xz": lambda _, data: lzma.compress(data, preset=0),
    ".zst": lambda _, data: zstandard.ZstdCompressor(write_checksum=True).compress(data),
    ".zip": _zip,
    ".bz2.zip": partial(_zip, method=zipfile.ZIP_BZIP2),
    ".tar.gz": _tar,
}


def as_bytes(form, frame):
    content = FORMATS[form](frame)
    return content.encode() if isinstance(content, str) else content


def write(form, data, packing="", stem=""):
    """Returns the file's name."""
    path = Path(f"{stem}{form}{packing}")
    path.write_bytes(PACKINGS[packing](form, data))
    return path.name


def random_table(random, rows):
    """A few rows are missing, and a few readings."""
    steps = np.cumsum(random.choice([1, 2], rows, p=[0.9, 0.1]))
    values = (10 * random.normal(size=(rows, 2))).round(2)
    values[1:-1][random.random((rows - 2, 2)) < [0.1, 0]] = np.nan
    return pd.DataFrame({"time": 1_700_000_000 + steps, "a": values[:, 0], "b": values[:, 1]})


def on_steps(frame):
    indexed = frame.set_index("time")
    return indexed.reindex(range(indexed.index[0], indexed.index[-1] + 1)).to_numpy()
