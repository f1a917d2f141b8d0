"""What is intact in a damaged run folder opens, and a warning says what is not."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import hopsight

FORMAT_1 = Path(__file__).with_name("format-1") / "run"


@pytest.fixture
def whole():
    faults = [{"agent": "a3", "crash": 5, "restart": 10}, {"agent": "a1", "crash": 36}]
    run = hopsight.simulate(hopsight.load("line3", {"run.steps": 40, "faults": faults}), "whole")
    shutil.copytree("whole", "out")
    return run


def opened(words):
    with pytest.warns(UserWarning, match=words) as caught:
        run = hopsight.open_run("out")
    assert len(caught) == len(run.damage) == 1
    return run


def test_an_agent_that_crashed_is_no_damage(whole, recwarn):
    assert hopsight.open_run("out").damage == [] and not recwarn


@pytest.mark.parametrize(
    "line", [b"\0\0\xff\xfe", b'{"process": "a1", "st', b"[1]", b'{"step": "x"}', b"[" * 10**5]
)
def test_a_damaged_event_is_left_out(whole, line):
    first, *rest = Path("out/events.jsonl").read_bytes().splitlines(keepends=True)
    Path("out/events.jsonl").write_bytes(b"".join([first, line, b"\n", *rest]))
    assert opened("events.jsonl: Line 2 is damaged").events == whole.events


@pytest.mark.parametrize(
    "content", ["", "{}", "[]", '{"format": 1, "status": "compl', '{"format": 1}', "\0\0"]
)
def test_a_damaged_summary_is_worked_out_again(whole, content):
    Path("out/summary.json").write_text(content)
    run = opened("summary.json is damaged")
    assert (run.status, run.steps) == ("completed", 40)
    np.testing.assert_array_equal(run.estimates, whole.estimates)
    assert run.summary["agents"]["a2"]["mse"] == whole.summary["agents"]["a2"]["mse"]


@pytest.mark.parametrize("rows", [0, 17, 39.5])
def test_a_data_file_that_is_cut_short_is_named(whole, rows):
    os.truncate("out/data/a2.f64", int(os.path.getsize("out/data/a2.f64") * rows / 40))
    expected = whole.estimates.copy()
    expected[1, int(rows) :] = np.nan
    np.testing.assert_array_equal(
        opened(f"a2.f64 is cut short: it has {int(rows)} of 40").estimates, expected
    )


def test_a_data_file_that_is_gone_is_named(whole):
    os.remove("out/data/plant.f64")
    assert np.isnan(opened("plant.f64 is cut short: it has 0 of 40").truth).all()


def test_so_is_one_of_the_first_release():
    shutil.copytree(FORMAT_1, "out")
    os.truncate("out/data/a1.f64", os.path.getsize("out/data/a1.f64") // 2)
    opened("a1.f64 is cut short: it has 6 of 12")


def test_a_run_that_was_killed_may_end_anywhere(whole, recwarn):
    os.remove("out/summary.json")
    os.truncate("out/data/a2.f64", 100)
    with open("out/events.jsonl", "a") as file:
        file.write('{"process": "a1", "st')
    run = hopsight.open_run("out")
    assert (run.status, run.damage, run.events) == ("failed", [], whole.events) and not recwarn


def test_without_its_description_nothing_can_be_read(whole):
    Path("out/run.json").write_text("")
    with pytest.raises(hopsight.Refused, match=r"run\.json cannot be read"):
        hopsight.open_run("out")
