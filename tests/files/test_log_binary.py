"""Parquet files and ROS bags, and the limits on what any file unpacks to."""

import bz2
import gzip
import json
import lzma
import sqlite3
import sys
import tracemalloc
import zipfile
from contextlib import closing
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from log_writers import as_bytes, mcap_bytes, on_steps, random_table, write, write_ros2
from numpy import nan
from numpy.testing import assert_array_equal
from replaying import UNIX, only_warning, readings, room, truth
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore

import hopsight
from hopsight.files import packing
from hopsight.files.structured import bags, parquet
from hopsight.files.tables import delimited

FRAME = random_table(np.random.default_rng(0), 30)


def source(file, **keys):
    return {"type": "replay", "file": file, **keys}


def parquet_file(**columns):
    pq.write_table(pa.table(columns), "log.parquet")
    return source("log.parquet")


@pytest.mark.parametrize(
    "time",
    [
        pa.array(UNIX + np.array([0, 1, 3]), pa.timestamp("s")),
        pa.array((UNIX + np.array([0, 1, 3])) * 10**9, pa.timestamp("ns", "Asia/Tokyo")),
        pa.array([5000, 6000, 8000], pa.duration("ms")),
        pa.array([5000, 6000, 8000], pa.time32("ms")),
        pa.array([f"2024-01-31 10:00:0{second}" for second in (0, 1, 3)]),
    ],
    ids=lambda time: str(time.type),
)
def test_times_in_parquet(time):
    scenario = room(parquet_file(time=time, a=[1, None, 3]))
    assert_array_equal(readings(scenario), [1, nan, nan, 3])
    assert not scenario.warnings


@pytest.mark.parametrize(
    ("columns", "title"),
    [
        ({"v": [True, None, False]}, "v"),
        ({"v": [Decimal("1.0"), None, Decimal(0)]}, "v"),
        ({"v": pa.array(["on", None, "off"]).dictionary_encode()}, "v"),
        ({"v": np.float16([1, nan, 0])}, "v"),
        ({"v": [{"x": 1, "y": {"z": 1}}, None, {"x": 2, "y": {"z": 0}}]}, "v.y.z"),
        ({"v": [[5, 1], None, [5, 0, 7]], "blob": [b"\xff"] * 3}, "v.2"),
        ({"v.1": [1, None, 0], "v.10": [2, 2, 2], "w": [[{"k": 1}]] * 3}, "v.1"),
    ],
)
def test_readings_in_parquet(columns, title):
    scenario = room(parquet_file(**columns) | {"rename": {title: "a"}})
    assert_array_equal(readings(scenario), [1, nan, 0])
    assert not scenario.warnings


def test_parquet_in_the_long_form_with_local_times():
    times = (
        pd.date_range("2024-10-27 00:30Z", periods=6, freq="10min")
        .tz_convert("Europe/Berlin")
        .tz_localize(None)
    )
    keys = parquet_file(time=times.repeat(2), id=6 * [7, 7], field=6 * ["T", "RH"], v=np.arange(12))
    keys |= {"rename": {"id": "agent", 7: "a"}, "where": {"field": "T"}, "zone": "Europe/Berlin"}
    assert_array_equal(readings(room(keys, period=600)), 2 * np.arange(6))


def test_a_timestamp_of_another_title_is_not_passed_over_in_silence():
    scenario = room(parquet_file(a=[1, 2], at=pa.array([UNIX, UNIX + 5], pa.timestamp("s"))))
    assert "'rename: {at: time}'" in only_warning(scenario)


def write_joints(path, stamps):
    """Two topics of a standard type. Each message is logged a little later than the last one was."""
    is_ros1 = path.endswith(".bag")
    store = get_typestore(Stores.ROS1_NOETIC if is_ros1 else Stores.ROS2_HUMBLE)
    kind = "sensor_msgs/msg/JointState"
    with rosbag1.Writer(path) if is_ros1 else rosbag2.Writer(Path(path), version=8) as writer:
        for topic, scale in (("/arm", 1.0), ("/reference", 10.0)):
            connection = writer.add_connection(topic, kind, typestore=store)
            for count, stamp in enumerate(stamps):
                time = store.types["builtin_interfaces/msg/Time"](stamp, 0)
                header = store.types["std_msgs/msg/Header"](*[count][:is_ros1], time, "base")
                message = store.types[kind](
                    header, ["x", "y"], np.array([9, scale * count]), np.zeros(500), np.zeros(0)
                )
                data = (store.serialize_ros1 if is_ros1 else store.serialize_cdr)(message, kind)
                writer.write(connection, (UNIX + 2 * count) * 10**9, data)


@pytest.mark.parametrize("path", ["joints.bag", "joints"])
@pytest.mark.parametrize(
    ("stamps", "expected"), [([50, 51, 53], [0, 1, nan, 2]), ([0, 0, 0], [0, nan, 1, nan, 2])]
)
def test_the_stamp_is_the_time_if_it_is_set(path, stamps, expected):
    write_joints(path, stamps)
    reference = {"file": path, "topic": "reference", "rename": {"position.2": "temp"}}
    scenario = room(source(path, topic="/arm", rename={"position.2": "a"}), truth=reference)
    assert_array_equal(readings(scenario), expected)
    assert truth(scenario)[-1] == 20 and "velocity.1" not in scenario.recordings[0]["unused"]
    with pytest.raises(hopsight.Refused, match=r"no message on the topic '/leg'. It has /arm, /reference"):
        room(source(path, topic="/leg"))


def test_an_old_bag_that_defines_no_types():
    write_joints("joints", [50, 51])
    write_ros2("own", FRAME)
    for name in ("joints", "own"):
        Path(name, "metadata.yaml").unlink()
        with closing(sqlite3.connect(f"{name}/{name}.db3")) as database:
            database.execute("DROP TABLE message_definitions")
    assert_array_equal(readings(room(source("joints", topic="/arm", rename={"position.2": "a"}))), [0, 1])
    with pytest.raises(hopsight.Refused, match="rig/msg/Pair, which the bag does not define"):
        room(source("own"))


@pytest.mark.parametrize("compression", ["FILE", "MESSAGE"])
def test_a_compressed_ros_2_bag(compression):
    write_ros2("bag", FRAME, compression)
    assert_array_equal(readings(room(source("bag"), "ab")), on_steps(FRAME))


def test_a_bag_that_was_split():
    Path("bag").mkdir()
    for name, part in (("bag_9.mcap", FRAME[:20]), ("bag_10.mcap", FRAME[20:])):
        Path("bag", name).write_bytes(as_bytes("zstd.mcap", part))
    scenario = room(source("bag"), "ab")
    assert_array_equal(readings(scenario), on_steps(FRAME))
    assert not scenario.warnings


def test_messages_that_cannot_be_decoded():
    Path("log.mcap").write_bytes(mcap_bytes([("/a", 0, b"\x08\x01")], "protobuf"))
    with pytest.raises(hopsight.Refused, match=r"holds protobuf messages. Turn them into JSON lines or CSV"):
        room(source("log.mcap"))


@pytest.mark.parametrize(
    ("form", "module", "extra"),
    [("plain.parquet", "pyarrow.parquet", "parquet"), ("plain.bag", "rosbags.typesys", "ros")],
)
def test_a_missing_library_names_its_extra(monkeypatch, form, module, extra):
    file = write(form, as_bytes(form, FRAME))
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(hopsight.Refused, match=f"needs the '{extra}' extra"):
        room(source(file))


def refusal_in_little_memory(keys):
    tracemalloc.start()
    try:
        with pytest.raises(hopsight.Refused) as refusal:
            room(keys)
        assert tracemalloc.get_traced_memory()[1] < 48 * 2**20
    finally:
        tracemalloc.stop()
    return str(refusal.value)


@pytest.mark.parametrize("library", [gzip, bz2, lzma])
def test_a_small_file_that_unpacks_past_the_limit(monkeypatch, library):
    monkeypatch.setattr(packing, "MAX_FILE_BYTES", 50 * 2**20)
    Path("log.csv.z").write_bytes(4000 * library.compress(2**20 * b"0"))
    assert "unpacks to more than 52,428,800 bytes" in refusal_in_little_memory(source("log.csv.z"))


def test_an_archive_that_unpacks_to_too_many_cells_leaves_no_file(monkeypatch, tmp_path):
    monkeypatch.setattr(packing, "_HELD_BYTES", 2**10)
    monkeypatch.setattr(packing.tempfile, "tempdir", str(tmp_path))
    with zipfile.ZipFile("log.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("log.csv", "a,b\n" + 2**17 * "0,0\n")
    assert room(source("log.zip")).steps == 2**17
    assert not list(tmp_path.glob("hopsight-*"))
    monkeypatch.setattr(delimited, "MAX_NUMBERS", 2**17)
    assert "log.zip:log.csv has more than" in refusal_in_little_memory(source("log.zip"))


@pytest.mark.parametrize(
    "text", [10**5 * "[", 10**5 * '{"a":', '{"a":1}\n{"a":' + 40 * "[" + "1" + 40 * "]" + "}\n"], ids=len
)
def test_json_that_is_nested_too_deeply(text):
    Path("log.json").write_text(text)
    assert "nested more than 32 levels deep" in refusal_in_little_memory(source("log.json"))


def test_the_limit_holds_only_for_the_columns_that_are_read(monkeypatch):
    monkeypatch.setattr(parquet, "MAX_FILE_BYTES", 10**5)
    keys = parquet_file(a=np.ones(1000), type=1000 * [1000 * "1"])
    assert room(keys).steps == 1000
    assert "unpacks to more than 100,000 bytes" in refusal_in_little_memory(keys | {"rename": {"type": "a"}})


def test_the_limit_holds_only_for_the_topic_that_is_read(monkeypatch):
    monkeypatch.setattr(bags, "MAX_FILE_BYTES", 10**5)
    monkeypatch.setattr(packing, "MAX_FILE_BYTES", 10)
    image = json.dumps({"a": 10**4 * "x"}).encode()
    topics = (("/camera", image), ("/probe", b'{"a": 1}'))
    Path("log.mcap").write_bytes(
        mcap_bytes([(name, step * 10**9, data) for step in range(50) for name, data in topics], "json")
    )
    assert room(source("log.mcap", topic="/probe")).steps == 50
    assert "100,000 bytes on the topic /camera" in refusal_in_little_memory(
        source("log.mcap", topic="/camera")
    )
    assert "has the topics /camera, /probe" in refusal_in_little_memory(source("log.mcap"))
