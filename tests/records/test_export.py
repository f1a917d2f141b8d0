"""Exports, read back with NumPy, SciPy and pandas."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cluster import command
from scipy.io import loadmat

import hopsight


@pytest.fixture
def run():
    plant = {
        "A": 0.5 * np.eye(2),
        "B": [1, 0],
        "Q": 1,
        "input": {"constant": 2},
        "states": ["=1+1", 'é, "b"'],
    }
    agents = {"1": {"C": np.eye(2), "R": 1}, "relay": {}}
    faults = [{"agent": "1", "sensor_off": [3, 5]}, {"agent": "relay", "crash": 8}]
    return hopsight.simulate(
        hopsight.Scenario(plant, agents, "line", run={"steps": 10}, faults=faults), "out"
    )


@pytest.mark.parametrize(("file", "read"), [("run.npz", np.load), ("run.mat", loadmat)])
def test_arrays(run, file, read):
    assert command("export", "out", file).returncode == 0
    content = read(file)
    assert [np.ravel(name)[0] for name in content["agents"].ravel()] == ["1", "relay"]
    assert content["estimates"].shape == content["std"].shape == (2, 10, 2)
    assert np.isnan(content["estimates"][1, 8:]).all() and np.isnan(content["y_1"][3:5]).all()
    for name in ("estimates", "std", "truth", "inputs"):
        np.testing.assert_array_equal(content[name], getattr(run, name))
    np.testing.assert_array_equal(content["time"].ravel(), run.time)
    assert content["y_relay"].shape == (10, 0)


def test_a_table_keeps_every_digit_and_starts_no_formula(run):
    run.export("run.csv")
    table = pd.read_csv("run.csv", index_col="step", dtype=str).rename(int).map(float)
    pd.testing.assert_frame_equal(table, run.to_frame(), check_exact=True, check_index_type=False)
    np.testing.assert_array_equal(table['est_relay_é, "b"'], run.estimates[1, :, 1])
    with open("run.csv", encoding="utf-8-sig", newline="") as file:
        assert all(name[0].isalnum() for name in next(csv.reader(file)))


def test_only_relay_kalman_has_deviations():
    run = hopsight.simulate(hopsight.load("line3", {"observer.method": "subspace-lq"}))
    run.export("run.npz")
    assert run.std is None and "std" not in np.load("run.npz")


@pytest.mark.parametrize(
    ("folder", "file", "words"),
    [
        ("out", "run.xls", "Give .npz, .csv, .parquet or .mat"),
        (".", "run.npz", "The newest run inside it is out"),
    ],
)
def test_refusals(run, folder, file, words):
    result = command("export", folder, file)
    assert result.returncode == 2 and words in result.stderr


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "names",
    [
        ["time", "step"],
        ["Time", "STEP", "t", "k"],
        ["true_c", "input_1", "est_a_c", "a"],
        ["a", "a_b"],
        ["wide", "wide.1", "wide.2.1"],
        ["time", "time.1"],
        ["agent", "u", "timestamp"],
        ["1", "1.0", "2"],
    ],
    ids="+".join,
)
def test_a_table_has_distinct_columns_and_replays_whatever_the_names(names):
    plant = {"A": 0.5 * np.eye(2), "B": [1, 0], "Q": 1, "period": 0.1, "states": ["c", "b_c"]}
    agents = {name: {"C": np.eye(2) if name == "wide" else [[1, 1]], "R": 1} for name in names}
    run = hopsight.simulate(
        hopsight.Scenario(plant | {"input": {"constant": 2}}, agents, "line", run={"steps": 9})
    )
    run.export("run.csv")
    with open("run.csv", newline="") as file:
        columns = next(csv.reader(file))
    assert len(set(columns)) == len(columns)
    source = {"type": "replay", "file": "run.csv"}
    again = hopsight.simulate(hopsight.Scenario(plant | {"source": source}, agents, "line"))
    for part in ("estimates", "truth", "inputs"):
        np.testing.assert_array_equal(getattr(again, part), getattr(run, part))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_folder_that_begins_late_replays():
    late = hopsight.open_run(Path(__file__).with_name("format-2") / "run")
    late.export("late.csv")
    source = {"type": "replay", "file": str(Path("late.csv").absolute())}
    changes = {"plant.source": source, "run.steps": None}
    again = hopsight.simulate(hopsight.load(late.folder / "scenario.yaml", changes))
    for name, readings in late.readings.items():
        np.testing.assert_array_equal(again.readings[name][-late.steps :], readings)
