"""The columns of a log: `rename`, `missing`, inputs, what is not found, and tables in memory."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal
from replaying import UNIX, assert_replays_from_its_folder, only_warning, readings, replay, room, truth

import hopsight

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

LONG = "node,time,temp\n1,0,10\n2,0,30\n1,1,10\n2,1,30\n"
MOTES = "time,dev,temp\n0.1,AA:01,10\n0.2,AA:02,30\n1.1,AA:01,10\n1.2,AA:02,30\n"


def inputs(scenario):
    return scenario.plant.source.arrays["inputs"]


@pytest.mark.parametrize(
    ("text", "agents", "keys", "words"),
    [
        (LONG, "12", {}, "line 2, column 'node'.*'rename: {node: agent}'"),
        (LONG, "1", {}, "'rename: {node: agent}'"),
        ("node,time,temp\n1,0,10\n2,0.4,30\n1,1,10\n2,1.4,30\n", "12", {}, "'rename: {node: agent}'"),
        ("Mote ID,temp\n1.0,10\n2.0,30\n", "12", {}, "'rename: {Mote ID: agent}'"),
        (LONG, "ab", {}, "'rename: {node: agent}'"),
        ("time,temp\n0,10\n0,30\n1,10\n1,30\n", "ab", {}, "all read this one column.*COLUMN: agent"),
        (MOTES, "12", {}, "'rename: {dev: agent}'"),
        (MOTES, "12", {"rename": {"dev": "agent", "AA:03": 1}}, "no column or agent 'AA:03'"),
        (LONG.replace("temp", "degrees"), "12", {}, "no column for agent '1'.*'rename: {node: agent}'"),
        (LONG, "12", {"values": "temp"}, "which 'values' calls for.*'rename: {node: agent}'"),
        ("p,q\n1,2\n", "a", {}, "line 1 is 'p', 'q'.*'rename'"),
        ("time,a\n0,1\n", "a", {"rename": {"heater": "a"}}, "no column 'heater'.*columns are time, a"),
        ("time,p\n0,1\n", "a", {"rename": {"p": "agnet"}}, "Did you mean 'agent'"),
        ("p,q\n0,1\n", "a", {"rename": {"p": "a", "q": "a"}}, "the columns 1, 2 are all called 'a'"),
        ("p (V),p (A)\n0,1\n", "a", {"rename": {"p": "a"}}, "Give the whole title"),
        ("time,a\n0,NaN\n1,\n", "a", {}, "no reading at all"),
        ("time,a\n0,-1\n", "a", {"missing": -1}, "no reading at all"),
        ("agent,time,temp\nx,0,1\n", "a", {}, "no reading at all"),
        ("time,a\n0,1\n1,ERR\n", "a", {}, "line 3, column 'a'.*list it under 'missing'"),
        ("time,a,b\n0,1,2\ntime,b,a\n1,2,1\n", "ab", {}, "line 3 is a header with other columns"),
    ],
)
def test_refusals(text, agents, keys, words):
    with pytest.raises(hopsight.Refused, match=rf"^plant\.source\.file: .*{words}"):
        room(replay(text, **keys), agents)


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (LONG, {"rename": {"node": "agent"}}),
        (LONG.replace("node", "NODE (id)"), {"rename": {"node": "Agent"}}),
        (
            "k,who,v,volts\n0,1,10,3\n0,2,30,3\n1,1,10,3\n1,2,30,3\n",
            {"rename": {"k": "step", "who": "agent", "v": "temp"}},
        ),
        (
            "who,time,v,w\n1,0,10,3\n2,0,30,3\n1,1,10,3\n2,1,30,3\n",
            {"rename": {"who": "agent", "v": "temp"}, "values": "v"},
        ),
        (
            "%time,field.p,field.q\n5,10,30\n6,10,30\n",
            {"rename": {"%time": "time", "field.p": 1, "field.q": 2}},
        ),
        ("time,1,2\n0,30,10\n1,30,10\n", {"rename": {1: 2, 2: 1}}),
        ("time,stamp,1,2\n0,0,10,30\n9,1,10,30\n", {"rename": {"stamp": "time"}}),
        ("step,stamp,1,2\n4,0,10,30\n4,1,10,30\n", {"rename": {"stamp": "time"}}),
        ("step,1,2\n4,10,30\n4,10,30\n", {"rename": {"step": "ignore"}}),
        (
            "Tag;Uhr;1;2\n1.2.2024;23.59.59;10;30\n2.2.2024;00.00.00;10;30\n",
            {"rename": {"Tag": "date", "Uhr": "time"}},
        ),
        ("time agent temp\n0 1.0000000e+000 10\n0 2.0000000e+000 30\n1 1.0D+00 10\n1 20e-1 30\n", {}),
        (
            "# node,time,temp\n1,0,10\n2,0,30\nnode,time,temp\n1,1,10\n2,1,30\n",
            {"columns": ["agent", "time", "temp"]},
        ),
        ("# time 1 2\n0 10 30\ntime 1 2\n1 10 30\n", {}),
        ("time,1,2\n0,10,30\nTIME,1,2\n1,10,30\n", {}),
        ("agent,time,Value,rssi\n1,0,10,-70\n2,0,30,-70\n1,1,10,-70\n2,1,30,-70\n", {}),
        (MOTES, {"rename": {"dev": "agent", "AA:01": 1, "aa:02": 2}}),
        (LONG.replace("\n1,", "\n7.0,"), {"rename": {"node": "agent", 7: 1}}),
        ("Logger 2.1\ntime,1,2\n0,10,30\nLogger 2.1\ntime,1,2\n1,10,30\n", {}),
        ('time,1,2,note\n0,10,30,"valve\nopened"\n1,10,30,"a ""b""\n\n# c, d"\n', {}),
    ],
)
def test_logs_that_run_as_they_were_recorded(text, keys):
    scenario = room(replay(text, **keys), "12")
    assert_array_equal(readings(scenario), [[10, 30], [10, 30]])
    assert not scenario.warnings


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time,a,b\n0,10,30\nwatchdog reset\n1,10,30\n", "line 3: skipped 'watchdog reset'"),
        ("time,a,b\ns,C,C\n0,10,30\ntime,a,b\ns,C,C\n1,10,30\n", "line 2: skipped as a row of units"),
        ("time,a,b\n1700000000,10,30\n1700000001,10,30\n17000", "line 4: skipped, as the line was cut off"),
        ("9,9,9\ntime,a,b\n0,10,30\n1,10,30\n", "line 1: skipped, as it is above the header"),
        ("agent,time,y\na,0,10\nb,0,30\ndoor,0,open\na,1,10\nb,1,30\n", "no agent 'door'"),
        ("a,b,millis\n10,30,500\n10,30,1500\n", "'rename: {millis: time}'"),
        ("time,a,b,true_tmp\n0,10,30,9\n1,10,30,9\n", "true_tmp is not used as a truth"),
    ],
)
def test_what_is_passed_over_is_named(text, words):
    scenario = room(replay(text), "ab")
    assert_array_equal(readings(scenario), [[10, 30], [10, 30]])
    assert words in only_warning(scenario)


def test_a_header_that_first_comes_among_the_data():
    scenario = room(replay("0,10\nt,reading\n1,20\n", columns=["time", "a"]))
    assert_array_equal(readings(scenario), [10, 20])
    assert "line 2: skipped 't reading'" in only_warning(scenario)


def test_a_column_of_states_of_a_switch_is_not_taken_for_the_agents():
    assert not room(replay("time,mode,1,2\n0,1,10,30\n1,2,10,30\n2,1,10,30\n3,2,10,30\n"), "12").warnings


def test_one_column_for_two_agents_gets_a_warning():
    assert "each reading would count 2 times" in only_warning(room(replay("time,temp\n0,1\n1,2\n"), "ab"))


def test_missing_makes_gaps_in_readings_inputs_and_truth_but_not_in_time():
    text = "time;a;u;true_temp\n-200;1;5;-200\n-199;-200,0;-200;2\n-198;err;7;3\n"
    scenario = room(replay(text, missing=[-200, "ERR"]), B=1)
    assert_array_equal(readings(scenario), [1, nan, nan])
    assert_array_equal(inputs(scenario).ravel(), [5, 5, 7])
    assert_array_equal(truth(scenario).ravel(), [nan, 2, 3])
    assert not scenario.warnings


def test_a_row_of_missing_words_is_a_step():
    scenario = room(replay("a,b\nERR,ERR\n1,2\novf\n3,4\n", missing=["err", "ovf"]), "ab")
    assert_array_equal(readings(scenario)[:, 0], [nan, 1, nan, 3])


def test_a_row_whose_time_is_missing_too():
    scenario = room(replay("time,a\n0,1\n-9999,-9999\n1,2\n2,3\n", missing=[-9999, 0]))
    assert_array_equal(readings(scenario), [1, 2, 3])
    assert "line 3: skipped, as it has no time" in only_warning(scenario)


def test_inputs_that_count_from_zero_get_a_warning():
    assert "Inputs count from 1" in only_warning(room(replay("a,u0,u1\n1,2,3\n"), B=1))


def test_missing_in_single_precision():
    assert_array_equal(readings(room(replay("a\n1\n-999.900024\n", missing=-999.9))), [1, nan])
    source = {"type": "replay", "readings": np.float32([1, -999.9]), "missing": -999.9}
    assert_array_equal(readings(room(source)), [1, nan])


def test_an_input_that_is_not_found_names_b_and_the_unused_columns():
    source = replay("time,temp,heater\n0,0,50\n1,5,50\n")
    warning = only_warning(room(source, B=0.1))
    assert warning.startswith("plant.B: ") and "not used are heater" in warning
    assert not room(source, B=0.1, input={"constant": 50}).warnings
    assert_array_equal(inputs(room(source | {"rename": {"heater": "input_1"}}, B=0.1)), [[50], [50]])


@pytest.mark.parametrize("title", ["u", "u1", "U (V)", "u_1", "input", "Input 1"])
def test_short_titles_of_an_input(title):
    assert_array_equal(inputs(room(replay(f"a,{title}\n0,50\n"), B=0.1)), [[50]])


def test_a_short_title_yields_to_the_scenario_s_own_names():
    source = replay("a,u\n0,50\n")
    for scenario in room(source, "au", B=1), room(source, B=1, C=2, outputs=["u"]):
        assert "inputs" not in scenario.plant.source.arrays


def test_some_of_the_inputs_are_refused():
    with pytest.raises(hopsight.Refused, match=r"no column input_2\. The columns not used are fan"):
        room(replay("a,u1,fan\n0,50,1\n"), B=[[1, 1]])


def test_the_input_may_have_a_log_of_its_own():
    own = replay(f"time,a\n{UNIX},1\n{UNIX + 3},2\n", "a.csv")
    source = replay(f"time,heater\n{UNIX + 1},5\n{UNIX + 3},7\n", rename={"heater": "u"})
    scenario = hopsight.Scenario(
        {"A": 1, "B": 1, "Q": 1, "source": source}, {"a": {"C": 1, "R": 1, "source": own}}
    )
    assert not scenario.warnings
    assert_array_equal(hopsight.simulate(scenario).inputs.ravel(), [0, 5, 5, 7])


def test_how_a_recording_was_read_is_plain_data():
    text = f"stamp,Probe (C),heater,note\n{UNIX},1,5,x\n{UNIX + 3},2,5,y\n"
    rename = {"stamp": "time", "probe": "a", "heater": "input_1"}
    (report,) = json.loads(json.dumps(room(replay(text, rename=rename), B=1).recordings))
    assert report.pop("file").endswith("log.csv")
    assert report == {
        "key": "plant.source",
        "columns": {"stamp": "Unix time, in seconds", "Probe (C)": "reading of a", "heater": "input 1"},
        "unused": ["note"],
        "rows": 2,
        "first_step": 0,
        "last_step": 3,
        "seconds": 3,
        "start": "2023-11-14 22:13:20 UTC",
        "origin": "shared",
        "gaps": {"a": 0.5},
    }


def in_memory(value, **keys):
    return {"type": "replay", "readings": value, **keys}


SECONDS = pd.to_datetime([UNIX, UNIX + 1, UNIX + 2], unit="s")
IN_MEMORY = {
    "masked": np.ma.masked_equal([[1, 4], [-9999, 5], [3, 6]], -9999),
    "masked rows": list(np.ma.masked_equal([[1, 4], [-9999, 5], [3, 6]], -9999)),
    "None": [[1, 4], [None, 5], [3, 6]],
    "frame": pd.DataFrame({"b": [4, 5, 6], "note": list("xyz"), "a": [1, nan, 3]}),
    "nullable": pd.DataFrame({"B": pd.array([4, 5, 6], "Int64"), "A": pd.array([1, None, 3], "Float64")}),
    "nullable with no names": pd.DataFrame([[1, 4], [None, 5], [3, 6]], dtype="Int64"),
    "objects": pd.DataFrame({"b": [4, 5, 6], "a": [1, None, "3"]}, dtype=object),
    "pivoted": pd.DataFrame({("v", "b"): [4, 5, 6], ("v", "a"): [1, nan, 3]}),
    "filtered": pd.DataFrame({"b": [4, 5, 6], "a": [1, nan, 3]}, index=[7, 20, 21]),
    "index of dates": pd.DataFrame({"b": [6, 5, 4], "a": [3, nan, 1]}, SECONDS[::-1].tz_localize("UTC")),
    "index of steps": pd.DataFrame({"b": [4, 5, 6], "a": [1, nan, 3]}, pd.Index([7, 8, 9], name="step")),
    "column of dates": pd.DataFrame({"time": SECONDS, "b": [4, 5, 6], "a": [1, nan, 3]}),
    "long": pd.DataFrame({"agent": list("bbbaa"), "step": [0, 1, 2, 0, 2], "value": [4, 5, 6, 1, 3]}),
    "dict": {"b": [4, 5, 6], "a": [1, None, 3]},
    "structured": np.array([(4, 1), (5, nan), (6, 3)], [("b", float), ("a", float)]),
}


@pytest.mark.parametrize("form", IN_MEMORY)
def test_readings_in_memory(form):
    scenario = room(in_memory(IN_MEMORY[form]), "ab")
    assert_array_equal(readings(scenario), [[1, 4], [nan, 5], [3, 6]])
    assert not scenario.warnings


def test_a_frame_of_numbered_agents_goes_by_name():
    assert_array_equal(readings(room(in_memory(pd.DataFrame({2: [30], 1: [10]})), "12")), [[10, 30]])


def test_a_frame_that_names_no_agent_goes_by_position_with_a_warning():
    scenario = room(in_memory(pd.DataFrame({"temp": [1], "temp 2": [2]})), "ab")
    assert_array_equal(readings(scenario), [[1, 2]])
    assert "read in the order of the agents" in only_warning(scenario)


def test_a_frame_that_names_only_some_agents_is_refused():
    with pytest.raises(hopsight.Refused, match="no column for agent 'b'"):
        room(in_memory(pd.DataFrame({"q": [1], "a": [2]})), "ab")


def test_an_index_that_does_not_fit_the_period_gets_a_warning():
    scenario = room(in_memory(pd.DataFrame({"a": [1, 2, 3]}, SECONDS)), period=0.1)
    assert scenario.steps == 3 and "the rows are 1 s apart" in only_warning(scenario)


def test_a_masked_entry_of_a_matrix_is_refused():
    with pytest.raises(hopsight.Refused, match=r"plant\.A: row 1, column 1 is nan"):
        room(in_memory([1]), A=np.ma.masked_all((1, 1)))


def test_a_renamed_file_replays_from_its_run_folder():
    text = "%when,T [C],heater\n0,1,5\n1,-1,6\n2,3,7\n"
    rename = {"when": "time", "T [C]": "a", "heater": "input_1"}
    assert_replays_from_its_folder(room(replay(text, rename=rename, missing=[-1, "n.c."]), B=1))


def test_a_frame_replays_from_its_run_folder():
    steps = np.delete(np.arange(50), 7)
    frame = pd.DataFrame(
        {"p": np.sin(steps), "u": steps, "true_temp": steps / 2}, pd.to_datetime(UNIX + steps, unit="s")
    )
    assert_replays_from_its_folder(room(in_memory(frame, rename={"p": "a"}), B=1))


@pytest.mark.parametrize(
    "names",
    [
        ["time", "step"],
        ["Time", "agent"],
        ["input_1", "true_temp"],
        ["a", "est_a_temp"],
        ["u", "t"],
        ["1", "0"],
    ],
)
def test_an_export_replays_whatever_the_agents_are_called(names):
    agents = {name: {"measures": "temp", "R": 1} for name in names}
    plant = {"states": ["temp"], "A": 0.5, "B": 1, "Q": 1, "period": 0.5}
    sine = {"input": {"sine": {"amplitude": 1, "hertz": 0.1}}}
    run = hopsight.simulate(hopsight.Scenario(plant | sine, agents, "line", run={"steps": 8}))
    run.export("run.csv")
    scenario = hopsight.Scenario(plant | {"source": {"type": "replay", "file": "run.csv"}}, agents, "line")
    assert not scenario.warnings
    again = hopsight.simulate(scenario)
    for part in ("estimates", "truth", "inputs"):
        np.testing.assert_allclose(getattr(again, part), getattr(run, part), atol=1e-12)


def test_bearings_in_degrees_get_a_warning():
    def warnings(angles):
        agents = {"radar": {"bearing": {"states": ["x1", "x2"], "anchor": [5, 5]}, "R": 1}}
        return hopsight.Scenario({"A": np.eye(2), "Q": 1, "source": in_memory(angles)}, agents).warnings

    assert "may be degrees" in warnings([170, 178, nan, -175])[0]
    assert not warnings([6.2, 6.27, 0.1])
