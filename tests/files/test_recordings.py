"""Recordings, wide and long: which reading lands on which step of which agent."""

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from hopsight.errors import Refused
from hopsight.recordings.recording import read_recording

READINGS = [[1.5, -2], [nan, nan], [3, nan]]
BY_POSITION = [[1, 2], [3, 4]]


@pytest.fixture
def notes():
    return []


@pytest.fixture
def read(tmp_path, notes):
    def read(content, **options):
        path = tmp_path / "r.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        options = {"sensors": {"a": ["x1"], "b": ["x2"]}, "states": ["x1", "x2"], "period": 1} | options
        return read_recording(path, warn=notes.append, **options)

    return read


FORMS = {
    "time": "time,a,b\n10,1.5,-2\n12,3,\n",
    "rounded to the nearest step": "time,a,b\n10.1,1.5,-2\n11.7,3,\n",
    "newest first": "time,a,b\n12,3,\n10,1.5,-2\n",
    "step wins over time": "time,step,a,b\n0,0,1.5,-2\n50,2,3,\n",
    "by what is measured": "x2,t,x1\n-2,0,1.5\n,2,3\n",
    "case, spaces and units": " Time (ms) , A , B [V]\n0, 1.5, -2\n2000, 3, NA\n",
    "a unit after a slash": "time/ms,a,b\n0,1.5,-2\n2000,3,#N/A\n",
    "semicolons": "time;a;b\n0;1,5;-2\n2;3;\n",
    "tabs": "time\ta\tb\n0\t1,5\t-2\n2\t3\t\n",
    "spaces": "time (s)  a  b\n0  1.5  -2\n2  3  NaN\n",
    "savetxt": "# time,a,b\n0.0e+00 1.5e+00 -2.0e+00\n2.0e+00 3.0e+00 nan\n",
    "titles, comments and empty rows": "Rig 2, day 3\n\ntime,a,b\n0,1.5,-2\n# pause\n,,\n2,3,\n,,\n",
    "a repeated header": "time,a,b\n0,1.5,-2\ntime,a,b\n2,3,\n",
    "other columns": 'time,a,note,b\n0,1.5,"on, then\noff",-2\n2,3,ok,\n',
    "date and time apart": "date;time;a;b\n01.02.2024;23:59:59;1,5;-2\n02.02.2024;00:00:01;3;\n",
    "the same with spaces": "date time a b\n2024-02-01 23:59:59 1.5 -2\n2024-02-02 00:00:01 3 NA\n",
    "long": "agent,step,value\nb,0,-2\na,0,1.5\na,2,3\n",
    "long with spaces after commas": "agent, step, value\nb, 0, -2\na, 0, 1.5\na, 2, 3\nb, 2, \n",
    "long by what is measured": "Time,Agent,x1,x2\n5,a,1.5,9\n5,B,9,-2\n7,a,3,9\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_that_need_no_warning(read, notes, form):
    recording = read(FORMS[form])
    assert_array_equal(recording.readings, READINGS)
    assert recording.truth is None and not notes


@pytest.mark.parametrize(
    ("first", "last", "options"),
    [
        ("2024-01-31 23:59:59", "2024-02-01 00:00:01", {}),
        ("2024-01-31T10:00:00.25Z", "2024-01-31T11:00:02.25+01:00", {}),
        ("31-Jan-2024 23:59:59", "01-Feb-2024 00:00:01", {}),
        ("1/31/2024 11:59:59 PM", "2/1/2024 12:00:01 AM", {}),
        ("31/01/24 23:59:59", "01/02/24 00:00:01", {}),
        ("Wed Jan 31 23:59:59 2024", "Thu Feb  1 00:00:01 2024", {}),
        ("20240131235959", "20240201000001", {}),
        ("23:59:59", "00:00:01", {}),
        ("59:58.5", "1:00:00.5", {}),
        ("0 sec", "2 sec", {}),
        ("0 days 23:59:59", "1 days 00:00:01", {}),
        ("20240101", "20240103", {}),
        ("20240131", "20240202", {"period": 86_400}),
        ("01.02.2024", "03.02.2024", {"period": 86_400}),
        ("01/02/2024", "03/02/2024", {"period": 86_400, "dates": "day-first"}),
        ("01/02/2024", "01/04/2024", {"period": 86_400, "dates": "month-first"}),
    ],
)
def test_spellings_of_time(read, notes, first, last, options):
    assert_array_equal(read(f"time,a,b\n{first},1.5,-2\n{last},3,\n", **options).readings, READINGS)
    assert not notes


@pytest.mark.parametrize(
    "index",
    [pd.to_datetime([0, 2], unit="s"), pd.to_timedelta([0, 2], unit="s"), pd.Index([0, 2], name="step")],
)
def test_the_index_of_a_pandas_frame(read, notes, index):
    assert_array_equal(read(pd.DataFrame({"a": [1.5, 3], "b": [-2, nan]}, index).to_csv()).readings, READINGS)
    assert not notes


@pytest.mark.parametrize("text", ["a,b\n1,2\n\n3,4\n", ",\na,b\n,\n1,2\n3,4\n,\n", ",a,b\n0,1,2\n1,3,4\n"])
def test_each_row_is_a_step(read, notes, text):
    assert_array_equal(read(text).readings, BY_POSITION)
    assert not notes


@pytest.mark.parametrize(
    ("text", "expected", "note"),
    [
        ("a,b\n1.5,-2\n,\n3,\n", READINGS, "line 3: an empty row is read as a step with no readings"),
        ("step,a,b\n0,1,2\n1,3,4\n0,9,9\n", BY_POSITION, "line 4: a second reading for one step"),
        ("time,a,b\ns,V,V\n0,1,2\n1,3,4\n", BY_POSITION, "line 2: skipped as a row of units"),
        ("Zeit,a,b\n0,1,2\n2,3,4\n", BY_POSITION, "column 'Zeit': this column is not read"),
        ("Datum,a,b\n1.2.2024,1,2\n3.2.2024,3,4\n", BY_POSITION, "column 'Datum': this column is not read"),
        ("time (ticks),a,b\n0,1,2\n1,3,4\n", BY_POSITION, "the unit 'ticks' is unknown"),
        ("time,a,b\n45322,1.5,-2\n45322.00002315,3,\n", READINGS, "is read as a date, in days"),
        ("time,a,b\n0,1.5,-2\n2,3,#DIV/0!\n", READINGS, "line 3, column 'b': '#DIV/0!' is read as a gap"),
        ("time,a,b\n0,1.5,-2\n2,3", READINGS, "line 3 has only 2 of 3 cells"),
        ("a,b\n1,\n", [[1, nan]], "only gaps for an output of agent b"),
        ("agent,step,y\na,0,1\nc,0,9\nb,0,2\n", [[1, 2]], "line 3: the scenario has no agent 'c'"),
        ("agent,step,y\na,0,1\n", [[1, nan]], "no row for agent b"),
    ],
)
def test_a_guess_or_a_loss_comes_with_a_warning(read, notes, text, expected, note):
    assert_array_equal(read(text).readings, expected)
    assert len(notes) == 1 and note in notes[0]


def test_truth(read):
    recording = read("time,a,b,true_x2\n0,1.5,-2,7\n2,3,,8\n")
    assert_array_equal(recording.truth, [[nan, 7], [nan, nan], [nan, 8]])


@pytest.mark.parametrize("header", ["a.2,a.1", "a_2,a_1", "x2,x1"])
def test_an_agent_with_two_outputs(read, header):
    assert_array_equal(read(f"{header}\n2,1\n", sensors={"a": ["x1", "x2"]}).readings, [[1, 2]])


def test_the_column_of_another_agent_is_not_borrowed(read, notes):
    recording = read("a.2,a_1\n2,9\n", sensors={"a": ["", ""], "a_1": [""]})
    assert_array_equal(recording.readings, [[nan, 2, 9]])
    assert "has no column a.1" in notes[0]


def test_a_state_called_t_is_no_time(read):
    assert_array_equal(read("T\n20\n25\n", sensors={"a": ["T"]}, states=["T"]).readings, [[20], [25]])


def test_one_column_with_decimal_commas(read):
    assert_array_equal(read("a\n1,5\n2,5\n", sensors={"a": ["x1"]}).readings, [[1.5], [2.5]])


@pytest.mark.parametrize(("name", "encoding"), [("Küche", "cp1252"), ("Кухня", "cp1251"), ("台所", "cp932")])
def test_names_in_a_code_page(read, name, encoding):
    assert_array_equal(read(f"b,{name}\n9,1\n".encode(encoding), sensors={name: [""]}).readings, [[1]])


def test_long_with_no_header_and_numbered_agents(read, notes):
    recording = read(
        "1 0 3 1,5\n02 0 3 -2\n3 1 3 9\n1.0 2 2,9 3\n",
        sensors={"1": ["x1"], "2": ["x2"]},
        others=["3"],
        columns=["agent", "step", "volts", "temperature"],
        values=["temperature"],
    )
    assert_array_equal(recording.readings, READINGS)
    assert not notes


@pytest.mark.parametrize(("decimal", "value"), [(",", 1.234), (".", 1234)])
def test_decimal_settles_a_comma(read, decimal, value):
    assert_array_equal(read("a;b\n1,234;2\n", decimal=decimal).readings, [[value, 2]])


def test_an_array_needs_columns(tmp_path):
    np.savez(tmp_path / "r.npz", log=[[0, 1.5, -2], [2, 3, nan]], other=[1])
    options = {"sensors": {"a": [""], "b": [""]}, "states": [], "period": 1, "warn": pytest.fail}
    path = tmp_path / "r.npz:log"
    assert_array_equal(read_recording(path, columns=["time", "a", "b"], **options).readings, READINGS)
    with pytest.raises(Refused, match="Name its 3 columns under 'columns'"):
        read_recording(path, **options)
    with pytest.raises(Refused, match="Save it transposed"):
        read_recording(path, columns=["a", "b"], **options)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("1,2\n3,4\n", {}, "has no header that names an agent or what it measures: line 1 is '1, 2'"),
        ("time,a\n0,1\n", {}, "has no column for agent 'b'. Its columns are time, a. Add b or x2"),
        ("a,a,b\n1,2,3\n", {}, "the columns 1, 2 are all called 'a'"),
        ("b,a\n1,2\n", {"columns": ["a", "b"]}, "line 1 has the names of 'columns' in another order"),
        ("a,b\n", {}, "has no rows of numbers"),
        ("a,b\n1,2\n3 V,4\n", {}, "line 3, column 'a': '3 V' is not a number"),
        ("a,b\n1,5,2,5\n", {}, "line 2 has 4 cells, but the header has 2"),
        ("a b\n1\n3 4\n", {}, "line 2 has only 1 of 2 cells, and spaces do not show which are missing"),
        ("a;b\n1,234;2\n", {}, """'1,234' may mean 1.234 or 1234. Add 'decimal: ","'"""),
        ("a;b\n1,5;2\n", {"decimal": "."}, """'1,5' does not fit 'decimal: "."'"""),
        ("step,a,b\n0.5,1,2\n", {}, "line 2, column 'step': '0.5' is no step"),
        ("time,a,b\n0,1,2\n,3,4\n", {}, "line 3, column 'time': '' is no time"),
        ("time,a,b\n0,1,2\n1e308,3,4\n", {}, "'1e308' is no time"),
        ("time,a,b\n01/02/2024,1,2\n02/02/2024,3,4\n", {}, "'02/02/2024' may have the day or the month"),
        ("time,a,b\n13/02/2024,1,2\n", {"dates": "month-first"}, "does not fit 'dates: month-first'"),
        ("time,a,b\n2024-01-01 10:00 CET,1,2\n", {}, "'2024-01-01 10:00 CET' is not a time"),
        ("time,a,b\n2024-01-01 10:00Z,1,2\n2024-01-01 10:01,3,4\n", {}, "in having a time zone or none"),
        ("time (s),a,b\n1700000000000,1,2\n1700000001000,3,4\n", {}, "'rename: {time (s): time (ms)}'"),
        ("step,a,b\n0,1,2\n9000000,3,4\n", {}, "'9000000' makes 9,000,001 steps of 2 rows"),
        ("agent,value\na,1\n", {}, "has a column 'agent', but no 'step' or 'time'"),
        ("agent,step,p,q\na,0,1,2\nb,0,1,2\n", {}, "'values' has to list the columns"),
        ("agent,step,p\na,0,1\n", {"values": ["q"]}, "has no column 'q', which 'values' lists"),
    ],
)
def test_refusals(read, text, options, message):
    with pytest.raises(Refused) as refusal:
        read(text, **options)
    assert "r.csv" in str(refusal.value) and message in str(refusal.value)
