"""`plant.truth`: a table of the true state with its own times."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal
from replaying import UNIX, assert_replays_from_its_folder, cart, only_warning, replay, table, truth

import hopsight

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

STEPS = np.arange(10)
TIMES = np.arange(-2, 12, 0.7)  # the truth's, since step 0


def log(start=0, name="gps", **keys):
    return replay(table(f"time,{name}", start + STEPS, STEPS), f"{name}.csv", **keys)


def truth_file(text):
    Path("truth.csv").write_text(text)
    return "truth.csv"


@pytest.mark.parametrize(("start", "unit"), [(0, 1), (3152.5, 1), (UNIX, 1), (UNIX, 1e9)])
def test_it_is_interpolated_on_the_recording_s_clock_and_moves_no_step(start, unit):
    scenario = cart(
        log(start), truth=truth_file(table("time,height,pos", (start + TIMES) * unit, TIMES, 2 * TIMES))
    )
    assert_allclose(truth(scenario), np.column_stack([2 * STEPS, nan * STEPS]), atol=1e-5)
    assert scenario.steps == 10 and not scenario.warnings


def test_a_partial_truth_is_stored_and_scored():
    run = hopsight.simulate(cart(replay(table("time,gps,true_pos", STEPS, STEPS, STEPS + 0.5))))
    assert np.isnan(run.truth[:, 1]).all()
    assert run.summary["agents"]["gps"]["rmse"] == {"pos": pytest.approx(0.5, abs=1e-3)}


def test_there_is_none_beyond_its_ends_or_in_a_long_hole():
    times = np.r_[2:5:0.25, 18:20:0.25]
    scenario = cart(
        replay(table("time,gps", range(22), range(22))), truth=truth_file(table("time,pos", times, times))
    )
    assert np.flatnonzero(np.isfinite(truth(scenario)[:, 0])).tolist() == [2, 3, 4, 18, 19]
    assert "covers only 5 of the 22 steps" in scenario.warnings[-1]


def test_its_ends_count_though_unix_times_are_rounded():
    times = np.round(UNIX + 0.1 + STEPS / 10, 1)
    scenario = cart(
        replay(table("time,gps", times, STEPS)), period=0.1, truth=truth_file(table("time,pos", times, STEPS))
    )
    assert_array_equal(truth(scenario)[:, 0], STEPS)


def test_its_keys():
    np.save("truth.npy", [[9, 18, 1], [4, -1, 1], [0, 0, 1]])
    keys = {
        "file": "truth.npy",
        "columns": ["k", "east", "speed"],
        "rename": {"k": "step", "east": "pos"},
        "missing": -1,
    }
    scenario = cart(log(), truth=keys)
    assert_allclose(truth(scenario), np.column_stack([2 * STEPS, np.ones(10)]))
    assert_replays_from_its_folder(scenario)


def test_beside_a_replay_s_file():
    scenario = cart(log(5, truth=truth_file(table("time,true_speed", 5 + TIMES, TIMES))))
    assert_allclose(truth(scenario)[:, 1], STEPS, atol=1e-12)
    assert_replays_from_its_folder(scenario)


def test_it_comes_before_the_recording_s_own_columns():
    source = replay(table("gps,true_pos,true_speed", STEPS, STEPS, STEPS))
    scenario = cart(source, truth=truth_file(table("pos", -STEPS)))
    assert_array_equal(truth(scenario).T, [-STEPS, STEPS])


def test_when_every_agent_has_its_own_log():
    agents = {"a": {"source": log(UNIX + 2, "a")}, "b": {"source": log(UNIX, "b")}}
    times = np.arange(-1, 14.0)
    scenario = cart(None, agents, truth=truth_file(table("time,pos", UNIX + times, times)))
    assert_allclose(hopsight.simulate(scenario).truth[:, 0], np.arange(12))
    assert_replays_from_its_folder(scenario)


def test_an_agent_s_own_log_may_hold_it():
    scenario = cart(None, {"a": {"source": replay(table("a,true_pos", STEPS, -STEPS))}})
    assert_array_equal(hopsight.simulate(scenario).truth[:, 0], -STEPS)


def test_beside_a_live_rig_time_counts_from_step_0():
    scenario = cart({"type": "udp", "listen": "127.0.0.1:0"}, truth=truth_file("time,pos\n0,0\n4,8\n"))
    assert_array_equal(truth(scenario)[:, 0], [0, 2, 4, 6, 8])
    assert scenario.steps is None


@pytest.mark.parametrize(
    "value",
    [
        pd.DataFrame({"time": 5 + TIMES, "pos": TIMES}),
        {"pos": STEPS},
        np.column_stack([STEPS, nan * STEPS]),
    ],
    ids=["frame", "dict", "array"],
)
def test_in_memory(value):
    scenario = cart(log(5), truth=value)
    assert_allclose(truth(scenario), np.column_stack([STEPS, nan * STEPS]), atol=1e-12)
    assert_replays_from_its_folder(scenario)


def test_a_frame_beside_plain_readings_in_a_shorter_run():
    source = {"type": "replay", "readings": STEPS, "truth": pd.DataFrame({"x1": -STEPS})}
    scenario = hopsight.Scenario(
        {"A": 1, "Q": 1, "source": source}, {"a": {"C": 1, "R": 1}}, run={"steps": 4}
    )
    assert_array_equal(truth(scenario)[:, 0], -STEPS[:4])
    assert_replays_from_its_folder(scenario)


def test_a_plain_matrix_has_a_row_per_step():
    np.savetxt("truth.txt", np.column_stack([STEPS, -STEPS]))
    scenario = cart(log(), truth="truth.txt")
    assert_array_equal(truth(scenario).T, [STEPS, -STEPS])
    assert "read as pos, speed" in only_warning(scenario)


def test_on_another_kind_of_clock_it_needs_origin():
    file = truth_file(table("time,pos", UNIX + STEPS, STEPS))
    assert "only one has dates or Unix times" in only_warning(cart(log(), truth=file))
    scenario = cart(log(), truth={"file": file, "origin": "own"})
    assert_array_equal(truth(scenario)[:, 0], STEPS)
    assert not scenario.warnings


@pytest.mark.parametrize(
    ("text", "keys", "words"),
    [
        ("time,east\n0,1\n", {}, "no column for any of the states pos, speed. Its columns are time, east"),
        ("time,pos\n500,1\n501,1\n", {}, "no value in any step.*from 500 s to 501 s, and step 0 is at 0 s"),
        ("time,pos\n0,1\n", {"rename": {"pos": "poss"}}, "Did you mean 'pos'"),
        ("time,pos\n0,1\n", {"colums": ["time", "pos"]}, "unknown key. Did you mean 'columns'"),
        ("0,1,2\n", {}, "has no header"),
    ],
)
def test_refusals(text, keys, words):
    with pytest.raises(hopsight.Refused, match=rf"^plant\.truth.*{words}"):
        cart(log(), truth={"file": truth_file(text), **keys})


def test_it_is_refused_where_there_is_a_truth_already():
    file = truth_file("time,pos\n0,1\n")
    with pytest.raises(hopsight.Refused, match="a simulated plant is its own truth"):
        cart(None, truth=file)
    with pytest.raises(hopsight.Refused, match="the truth is given twice"):
        cart(log(truth=file), truth=file)
