"""A recording in several files, and archives."""

import gzip
import re
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_array_equal
from replaying import only_warning, readings, replay, room, table

import hopsight


def parts(*texts, **keys):
    for count, text in enumerate(texts, 9):
        replay(text, f"log-{count}.csv")
    return {"type": "replay", "file": "log-*.csv", **keys}


@pytest.mark.parametrize(
    "texts",
    [
        ["time,a\n2,3\n3,4\n", "time,a\n0,1\n1,2\n"],
        ["time,a\n1,2\n0,1\n", "a;Time\n4;3\n3;2\n2,0;1\n"],
        ["time,a\n0,1\n2,3\n", "time,a,note\n1,2,x\n3,4,y\n"],
        [",time,a\n0,0,1\n1,1,2\n2,2,3\n", ",time,a\n0,2,3\n1,3,4\n"],
        ["2,3\n3,4\n", "time,a\n0,1\n1,2\n"],
        ["step,time,a\n0,2,3\n1,3,4\n", "step,time,a\n0,0,1\n1,1,2\n"],
        ["time,a\n23:59:58,1\n23:59:59,2\n", "time,a\n00:00:00,3\n00:00:01,4\n"],
        [
            "time,a\n01/02/24 00:00:00,3\n01/02/24 00:00:01,4\n",
            "time,a\n31/01/24 23:59:58,1\n31/01/24 23:59:59,2\n",
        ],
        ["agent,time,v\na,1,2\na,2,3\na,3,4\n", "agent,time,v\na,0,1\na,1,2\n"],
    ],
)
def test_parts_go_by_their_times(texts):
    scenario = room(parts(*texts))
    assert_array_equal(readings(scenario), [1, 2, 3, 4])
    assert scenario.recordings[0]["rows"] == 4 and not scenario.warnings


def test_parts_out_of_order_are_no_clock_that_wraps():
    steps = np.arange(256)
    scenario = room(
        parts(table("step,a", steps[128:], steps[128:]), table("step,a", steps[:128], steps[:128]))
    )
    assert_array_equal(readings(scenario), steps)
    assert [Path(part).name for part in scenario.recordings[0]["parts"]] == ["log-10.csv", "log-9.csv"]


def test_a_part_for_each_sensor():
    for texts in (
        ("time,a\n0,1\n1,1\n", "time,b\n1,1\n"),
        ("time,agent,v\n0,a,1\n1,a,1\n", "time,agent,v\n1,b,1\n"),
    ):
        scenario = room(parts(*texts), "ab")
        assert_array_equal(readings(scenario), [[1, nan], [1, 1]])
        assert not scenario.warnings


def test_parts_with_no_times_have_to_be_listed():
    source = parts("a\n3\n", "a\n1\n1\n", "a\n1\n")
    with pytest.raises(hopsight.Refused, match=r"log-\*\.csv has parts with no times.*List them in order"):
        room(source)
    assert_array_equal(
        readings(room(source | {"file": ["log-10.csv", "log-11.csv", "log-9.csv"]})), [1, 1, 1, 3]
    )


@pytest.mark.parametrize(
    ("last", "words"),
    [
        ("", "log-10.csv is empty. This part is skipped"),
        ("time,a\n", "log-10.csv has no rows of numbers. This part is skipped"),
        ("tim", "log-10.csv was cut off within its header"),
        ("time,a\n1,2.25\n2,3.2", "log-10.csv, line 3: skipped, as the line seems to be cut off"),
        ("time,a\n2,3.2", "log-10.csv, line 2: skipped, as the line seems to be cut off"),
        ("time,a\n2", "log-10.csv, line 2: skipped, as the line was cut off"),
        (
            "time,a\n0,7\n1,8\n",
            "log-10.csv, line 2, 3: a second reading for one step.*The parts overlap and differ",
        ),
        ("time,probe\n1,2\n", "log-10.csv has no column 'a' as .*log-9.csv has"),
    ],
)
def test_a_part_that_adds_nothing_is_named(last, words):
    scenario = room(parts("time,a\n0,1.25\n1,2.25\n", last))
    assert_array_equal(readings(scenario), [1.25, 2.25])
    assert re.search(words, only_warning(scenario))


@pytest.mark.parametrize(
    ("last", "words"),
    [
        ("time,a\n2,3\n3,oops\n", r"log-10\.csv, line 3, column 'a'"),
        ("p,q\n2,3\n", r"log-10\.csv has no header"),
    ],
)
def test_a_refusal_names_the_part(last, words):
    with pytest.raises(hopsight.Refused, match=words):
        room(parts("time,a\n0,1\n1,2\n", last))


def test_a_file_whose_name_looks_like_a_pattern():
    assert readings(room(replay("a\n1\n", "log[1].csv"))) == [1]


def test_an_archive_with_several_tables():
    with zipfile.ZipFile("logs.zip", "w") as archive:
        archive.writestr("may/day 2.csv.gz", gzip.compress(b"time,a\n1,2\n"))
        archive.writestr("may/day 1.csv", "time,a\n0,1\n")
    with pytest.raises(
        hopsight.Refused, match=r"holds may/day 2.csv.gz, may/day 1.csv. Name one, as in logs.zip:"
    ):
        room({"type": "replay", "file": "logs.zip"})
    members = ["logs.zip:may/day 2.csv.gz", "logs.zip:day 1.csv"]
    assert_array_equal(readings(room({"type": "replay", "file": members})), [1, 2])
