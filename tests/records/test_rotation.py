"""Run folders that begin late, follow one another, and outlive a full disk. The time is simulated."""

import errno
import gc
import shutil
import time
import tracemalloc
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hopsight
from hopsight.analysis.run_metadata import describe
from hopsight.analysis.verification import verify
from hopsight.health.kinds import processes
from hopsight.health.notice import Notice
from hopsight.network.counts import Counts
from hopsight.records.folder import RunFolder
from hopsight.records.writing.progress import ProgressListener
from hopsight.records.writing.recorder import Recorder
from hopsight.records.writing.rotation import FolderSeries, Retention

PROCESSES = ("plant", "a", "b")


@cache
def metadata():
    agents = {"a": {"C": 1, "R": 1}, "b": {}}
    scenario = hopsight.Scenario({"A": 0.5, "Q": 1, "period": 0.1}, agents, "line", run={"steps": None})
    described = describe(verify(scenario))
    return replace(described, description=replace(described.description, name="rig"))


class Recording(ProgressListener):
    """A recorder that is fed rows in which every number is the step."""

    def __init__(self, out="out", late=True, **retention):
        self.warnings = []
        self.out = Path(out)
        self.recorder = Recorder(
            metadata(), self.out, self, retention=Retention(**retention), may_start_late=late
        )
        self.recorder.begin(time.monotonic())

    def warn(self, text):
        self.warnings.append(text)

    def feed(self, first, last, processes=PROCESSES, batch=10):
        for start in range(first, last, batch):
            steps = np.arange(start, min(start + batch, last), dtype=float)
            for process in processes:
                self.recorder.rows(
                    process, start, steps.repeat(metadata().description.widths[process]).tobytes()
                )
                self.recorder.processes[process].lives["life"] = Counts(bytes_sent=7 * int(steps[-1] + 1))
            self.recorder.keep_up()

    def finish(self):
        """The steps of each folder, which must hold the rows of just those steps."""
        self.last = self.recorder.finish("interrupted")
        self.runs = [hopsight.open_run(file.parent) for file in sorted(self.out.rglob("run.json"))]
        spans = [(run.first_step, run.first_step + run.steps) for run in self.runs]
        for run, span in zip(self.runs, spans, strict=True):
            rows = np.vstack([run.estimates[:, :, 0], run.truth.T])
            assert np.all(np.isnan(rows) | (rows == np.arange(*span)))
        return spans


@pytest.fixture
def wait(monkeypatch):
    """Lets so many seconds pass."""
    passed = [0.0]
    real = time.monotonic
    monkeypatch.setattr(time, "monotonic", lambda: real() + sum(passed))
    return passed.append


def test_a_collector_that_comes_late_pads_nothing():
    recording = Recording()
    recording.feed(10**9 + 5, 10**9 + 10, ["b"])
    recording.feed(10**9, 10**9 + 10, ["plant", "a"])
    recording.feed(10**9 + 10, 10**9 + 50)
    assert recording.finish() == [(10**9, 10**9 + 50)]
    run = recording.last
    assert (run.summary["first_step"], run.summary["format"], run.folder.name) == (10**9, 2, "out")
    assert np.isfinite(run.estimates[0]).all() and np.isnan(run.estimates[1, :5]).all()
    assert run.summary["agents"]["a"]["bytes_sent"] == 7 * 40  # from its first report on
    np.testing.assert_allclose(run.time, 0.1 * np.arange(10**9, 10**9 + 50))
    for file in "run.csv", "run.npz":
        run.export(file)
    table = pd.read_csv("run.csv")
    assert list(table["step"]) == list(run.to_frame().index) == list(table["true_x1"])
    np.testing.assert_allclose([table["time"], np.load("run.npz")["time"]], [run.time, run.time], rtol=1e-15)


def test_it_does_not_wait_long_for_a_process_that_is_away(wait):
    recording = Recording()
    recording.feed(500, 520, ["plant", "a"])
    wait(2)
    recording.recorder.keep_up()
    assert hopsight.open_run("out").first_step == 500
    recording.finish()


@settings(max_examples=25)
@given(
    st.integers(3, 40),
    st.lists(st.tuples(st.sampled_from(PROCESSES), st.integers(1, 30)), max_size=12),
)
def test_every_row_lands_in_its_folder_however_the_processes_take_turns(tmp_path_factory, length, turns):
    recording = Recording(tmp_path_factory.mktemp("turns"), late=False, rotate_steps=length)
    reached = dict.fromkeys(PROCESSES, 0)
    for process, count in [*turns, *((process, 60) for process in PROCESSES)]:
        end = min(reached[process] + count, 60)
        recording.feed(reached[process], end, [process], batch=count)
        reached[process] = end
    assert recording.finish() == [(first, min(first + length, 60)) for first in range(0, 60, length)]
    assert all(np.isfinite(run.estimates).all() and np.isfinite(run.truth).all() for run in recording.runs)
    assert [run.status for run in recording.runs[:-1]] == ["completed"] * (len(recording.runs) - 1)
    assert all(run.summary["agents"]["a"]["bytes_sent"] == 7 * run.steps for run in recording.runs)


def test_a_plant_that_runs_ahead_pushes_no_folder_out():
    recording = Recording(late=False, rotate_steps=10, keep=2)
    recording.feed(0, 500, ["plant"])
    recording.feed(0, 25, ["a", "b"])
    assert recording.finish() == [(10, 20), (20, 25)]


def test_events_and_amendments_go_to_the_folder_of_their_step():
    recording = Recording(rotate_steps=20)
    recording.feed(0, 10)
    recording.recorder.amend("a", 19, np.array([-1.0, -2.0]).tobytes())
    recording.feed(10, 30, ["plant"])
    recording.recorder.amend("a", 3, np.array([-3.0]).tobytes())
    recording.feed(10, 30, ["a"])
    recording.recorder.notice("b", Notice(15, "warning", "early"))
    recording.feed(10, 30, ["b"])
    recording.finish()
    expected = np.arange(30.0)
    expected[[19, 20, 3]] = -1, -2, -3
    assert np.vstack([run.readings["a"] for run in recording.runs]).ravel().tolist() == expected.tolist()
    assert [len(run.events) for run in recording.runs] == [1, 0]


@pytest.mark.parametrize(("agent", "data"), [("c", bytes(8)), ("b", bytes(8)), ("a", bytes(7)), ("a", b"")])
def test_an_amendment_that_fits_no_sensor_is_refused(agent, data):
    recording = Recording()
    with pytest.raises(ValueError, match="wrong size"):
        recording.recorder.amend(agent, 0, data)
    recording.finish()


def test_only_the_newest_are_kept_also_over_restarts():
    for first in (0, 95, 200):
        recording = Recording(rotate_steps=30, keep=3, unattended=True)
        recording.feed(first, first + 50)
        spans = recording.finish()
    assert spans == [(200, 210), (210, 240), (240, 250)]


def test_a_lower_keep_frees_room_before_anything_is_written():
    recording = Recording(rotate_steps=10, unattended=True)
    recording.feed(0, 40)
    recording.finish()
    restarted = Recording(rotate_steps=10, keep=1, unattended=True)
    assert len(list(Path("out").glob("*/data/a.f64"))) == 1
    restarted.finish()


def test_a_collector_that_hears_nothing_pushes_no_data_out():
    recording = Recording(keep=1, unattended=True)
    recording.feed(0, 20)
    recording.finish()
    for _ in range(3):
        assert Recording(keep=1, unattended=True).finish()[0] == (0, 20)
    recording = Recording(keep=1, unattended=True)
    recording.feed(50, 60)
    assert recording.finish() == [(50, 60)]


def test_nothing_is_deleted_that_is_not_surely_ours():
    recording = Recording(rotate_steps=10, unattended=True)
    recording.feed(0, 30)
    recording.finish()
    first, second, third = (run.folder for run in recording.runs)
    shutil.copytree(first, "out/rig-000000-20200101-000000")
    second.rename("out/the incident")
    Path(first, "notes.txt").write_text("mine")
    shutil.move(third, "elsewhere")
    third.symlink_to(Path("elsewhere").absolute())
    other = FolderSeries(Path("out"), "another rig").new_folder()
    recording = Recording(rotate_steps=10, keep=1, unattended=True)
    recording.feed(100, 130)
    assert sorted(recording.finish()) == [(0, 10), (10, 20), (120, 130)]
    assert [file.name for file in first.iterdir()] == ["notes.txt"]
    assert hopsight.open_run("elsewhere").steps == 10 and other.is_dir()


def test_steps_that_are_numbered_anew_are_never_mixed_with_the_old():
    recording = Recording(unattended=True)
    recording.recorder.start_again("before any rows")
    recording.feed(0, 40)
    recording.recorder.start_again("the plant server is new")
    recording.feed(10, 30)
    assert recording.finish() == [(0, 40), (10, 30)]
    assert recording.runs[0].summary["reason"] == "the plant server is new"


def test_a_long_silence_begins_a_new_folder_and_stale_rows_are_left_out():
    recording = Recording(unattended=True)
    recording.feed(0, 20)
    recording.feed(10**6, 10**6 + 10, ["plant"])
    recording.feed(20, 30, ["a"])
    recording.feed(10**6, 10**6 + 10, ["a", "b"])
    assert recording.finish() == [(0, 20), (10**6, 10**6 + 10)]


def test_the_folder_of_a_collector_that_was_killed_is_marked_by_the_next():
    killed = Recording(unattended=True)
    killed.feed(0, 20)
    shutil.copytree("out", "copy")  # the copy has the lock's file, and nobody holds it
    killed.finish()
    Recording("copy", unattended=True).finish()
    assert '"status": "failed"' in min(Path("copy").glob("*/summary.json")).read_text()


@pytest.mark.parametrize("full_from_the_start", [False, True])
def test_a_full_disk_does_not_end_an_unattended_run(monkeypatch, wait, full_from_the_start):
    def fail(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    recording = None
    if not full_from_the_start:
        recording = Recording(unattended=True)
        recording.feed(0, 20)
    with monkeypatch.context() as full:
        full.setattr(RunFolder, "_append", staticmethod(fail))
        full.setattr(Path, "write_bytes", fail)
        recording = recording or Recording(unattended=True)
        for first in range(20, 100, 10):
            recording.feed(first, first + 10)
            recording.recorder.notice("a", Notice(first, "info", "still here"))
            wait(3)
        assert [text[:16] for text in recording.warnings] == ["The disk is full"]
        recording.recorder._archive.closer.wait()
    recording.recorder.keep_up()
    recording.feed(100, 120)
    assert recording.finish() == ([(100, 120)] if full_from_the_start else [(0, 20), (100, 120)])
    assert "Recording goes on in" in recording.warnings[-1]


def test_a_folder_that_is_deleted_under_it_does_not_end_it_either(wait):
    recording = Recording(unattended=True)
    recording.feed(0, 20)
    shutil.rmtree("out")
    recording.feed(20, 30)
    recording.recorder._archive.closer.wait()
    wait(3)
    recording.recorder.keep_up()
    recording.feed(30, 50)
    assert recording.finish() == [(30, 50)]


def test_warnings_go_on_for_as_long_as_the_run(wait):
    recording = Recording(unattended=True)
    for _ in range(2):
        for process in "ab":
            recording.recorder.notice(process, processes.overloaded(0.01, 0.05))
        for _ in range(100):
            recording.recorder.notice("a", Notice(0, "warning", "again"))
        wait(3600)
        recording.recorder.keep_up()
    assert len(recording.warnings) == 2 * 31
    assert sum("overloaded" in text for text in recording.warnings) == 2
    recording.finish()
    assert len(recording.last.events) == 2 * 102


def test_memory_and_disk_stay_flat():
    recording = Recording(rotate_steps=100, keep=2, unattended=True)

    def used(first, last):
        for start in range(first, last, 50):
            recording.feed(start, start + 50, batch=50)
            recording.recorder.notice("a", Notice(start, "warning", "outlier: " + "x" * 1000))
            for life in range(20):
                recording.recorder.processes["a"].lives[f"{start} {life}"] = Counts(lost=1)
            recording.warnings.clear()
        recording.recorder._archive.closer.wait()
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        early = used(0, 1000)
        assert used(1000, 4000) - early < 60_000
    finally:
        tracemalloc.stop()
    assert recording.recorder.processes["a"].totals()["lost"] == 20 * 4000 // 50
    assert recording.finish() == [(3800, 3900), (3900, 4000)]
