"""One table in every format and packing: whole, in parts, saved in other ways, cut short and damaged."""

import codecs
import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from log_writers import FORMATS, PACKINGS, TEXT_FORMATS, as_bytes, on_steps, random_table, write
from numpy.testing import assert_array_equal
from replaying import room

import hopsight
from hopsight.recordings.log_opening import LogKeys
from hopsight.recordings.parts import LogFiles
from hopsight.recordings.recording import Recording, Wanted

WANTED = Wanted({"a": [""], "b": [""]}, ["x"], period=1)
DAMAGES = 24


def read(*files):
    warnings = []
    recording = Recording(LogFiles("log", list(map(Path, files))), WANTED, LogKeys(), warnings.append)
    return recording.sample(recording.own_zero).readings, warnings


def assert_reads(frame, *files):
    values, warnings = read(*files)
    assert_array_equal(values, on_steps(frame), err_msg=str(files))
    assert not warnings


def seeded(form):
    return np.random.default_rng(list(form.encode()))


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.system
def test_every_format_and_packing_whole_and_in_parts(form):
    random = seeded(form)
    frame = random_table(random, int(random.integers(20, 60)))
    whole = as_bytes(form, frame)
    ends = [0, *sorted(random.choice(range(3, len(frame) - 3, 3), 2, replace=False)), len(frame)]
    parts = [
        as_bytes(form, frame[start : end + random.integers(3)]) for start, end in itertools.pairwise(ends)
    ]
    for packing in PACKINGS:
        assert_reads(frame, write(form, whole, packing))
        assert_reads(frame, *(write(form, parts[at], packing, f"{at}-") for at in random.permutation(3)))


@pytest.mark.system
def test_parts_in_different_formats():
    random = seeded("mixed")
    frame = random_table(random, 30)
    forms = ["plain.csv", "german.csv", "lines.jsonl", "dated.jsonl", "indexed.parquet", "plain.bag"]
    for first, second in itertools.permutations(forms, 2):
        late = write(first, as_bytes(first, frame[12:]))
        assert_reads(frame, late, write(second, as_bytes(second, frame[:15])))


@pytest.mark.parametrize("form", [form for form in TEXT_FORMATS if not form.endswith(".json")])
def test_a_long_text_is_read_in_blocks_with_or_without_pyarrow(form, monkeypatch):
    frame = random_table(seeded(form), 1000)
    lines = TEXT_FORMATS[form](frame).splitlines(keepends=True)
    lines[700:700] = ["\n", *lines[:1] * form.endswith("sv")]
    lines[400:400] = ["# a pause\n"]
    file = write(form, "".join(lines).encode())
    monkeypatch.setattr("hopsight.files.tables.lines.BLOCK_CHARACTERS", 1000)
    monkeypatch.setattr("hopsight.files.tables.lines._LONG_BLOCK", 3000)
    assert_reads(frame, file)
    monkeypatch.setattr("hopsight.files.tables.bulk._PAYS_ONCE_LOADED", 0)
    assert_reads(frame, file)


SAVED = {
    "Windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "Notepad": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "PowerShell": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "old Mac": lambda text: text.replace("\n", "\r").encode(),
    "no last line end": lambda text: text.rstrip("\n").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n\n") + "\n").encode(),
    "spaces at the ends": lambda text: text.replace("\n", "  \n").encode(),
    "a comment on top": lambda text: f"# rig 2, day 3\n{text}".encode(),
    "from a chat": lambda text: f"```\n{text}\n```\n".encode(),
}


@pytest.mark.parametrize("form", TEXT_FORMATS)
def test_text_as_people_save_it(form):
    frame = random_table(seeded(form), 30)
    for way, save in SAVED.items():
        assert_reads(frame, write(form, save(TEXT_FORMATS[form](frame)), stem=f"{way} "))


def assert_whole_rows(values, frame):
    assert_array_equal(values, on_steps(frame)[: len(values)])


@pytest.mark.parametrize("form", [form for form in FORMATS if not form.endswith((".parquet", ".xlsx"))])
@pytest.mark.system
def test_a_part_that_is_cut_short_gives_its_whole_rows(form):
    random = seeded(form)
    frame = random_table(random, 300)
    first = write(form, as_bytes(form, frame[:20]), stem="1-")
    second = as_bytes(form, frame[20:])
    for packing in ("", ".gz", ".xz", ".zip", ".tar.gz"):
        path = Path(write(form, second, packing, "2-"))
        data = path.read_bytes()
        end = int(0.7 * len(data))
        end += data[end - 1 : end + 1].count(b"\n") * 3
        path.write_bytes(data[:end] + bytes(100 * (packing == ".gz")))
        values, warnings = read(path, first)
        assert_whole_rows(values, frame)
        assert any("cut" in warning and path.name in warning for warning in warnings), packing
        by_column = form in ("lists.json", "columns.json", "split.json")
        assert by_column or len(values) > 100, packing


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.system
def test_damage_is_refused_or_warned_of(form):
    """A changed digit in a file with no checksum is a reading like any other, so it may change one row."""
    random = seeded(form)
    frame = random_table(random, 40)
    right = on_steps(frame)
    whole = as_bytes(form, frame)
    for packing in ("", *random.choice(list(PACKINGS)[1:], 2)):
        path = Path(write(form, whole, packing))
        data = path.read_bytes()
        for count in range(DAMAGES):
            at = int(random.integers(len(data)))
            flipped = bytes([data[at] ^ 1 << int(random.integers(8))])
            tail = [b"", flipped + data[at + 1 :], bytes(len(data) - at), random.bytes(9) + data[at + 9 :]]
            path.write_bytes(data[:at] + tail[count % 4])
            try:
                values, warnings = read(path)
            except hopsight.Refused as refusal:
                assert path.name in str(refusal)
                continue
            if packing and not warnings:
                assert_array_equal(values, right)
            elif not warnings and count % 2 == 0:
                assert_whole_rows(values[:-2], frame)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_export_as_parquet_is_the_csv_and_replays():
    plant = {"states": ["temp"], "A": 0.5, "Q": 1}
    agents = {name: {"measures": "temp", "R": 1} for name in "ab"}
    faults = [{"agent": "a", "sensor_off": [3, 5]}]
    run = hopsight.simulate(hopsight.Scenario(plant, agents, "line", run={"steps": 9}, faults=faults))
    run.export("run.parquet")
    run.export("run.csv")
    pd.testing.assert_frame_equal(pd.read_parquet("run.parquet"), pd.read_csv("run.csv"))
    again = room({"type": "replay", "file": "run.parquet"}, "ab")
    assert_array_equal(again.plant.source.arrays["readings"], np.hstack(list(run.readings.values())))
