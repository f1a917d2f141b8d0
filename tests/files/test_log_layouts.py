"""Logs laid out as loggers, sketches and web services write them. Each holds the same readings."""

import json

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_array_equal
from replaying import UNIX, only_warning, readings, replay, room, table, truth

import hopsight

READINGS = [[1.5, 20], [2.5, 21], [nan, nan], [3.5, 22]]
ROWS = [(0, 1.5, 20), (1, 2.5, 21), (3, 3.5, 22)]


def lines(form, rows=ROWS):
    return "".join(form.format(t=t, a=a, b=b, unix=UNIX + t) + "\n" for t, a, b in rows)


def segment(rows, form="{t}\t{a}\t{b}", header="X_Value\ta\tb\tComment", more=""):
    block = (
        f"\t\nChannels\t2\t\t\nSamples\t{len(rows)}\t{len(rows)}\t\nDate\t2024/04/09\t2024/04/09\t\n"
        f"Time\t13:20:0{rows[0][0]}.25\t13:20:0{rows[0][0]}.25\t\nY_Unit_Label\tTemp\tTemp\t\n{more}"
        f"X_Dimension\tTime\tTime\t\nX0\t{rows[0][0]}.0E+0\t0.0E+0\t\nDelta_X\t1.0\t1.0\t\n***End_of_Header***\t\t\t\n"
    )
    return f"{block}{header}\n{lines(form, rows)}"


LVM = "LabVIEW Measurement\t\nWriter_Version\t2\nDate\t2024/04/09\nTime\t13:20:00.25\n***End_of_Header***\t\n"
SEGMENTS = LVM + segment(ROWS[:2]) + segment(ROWS[2:])
OBJECTS = [{"time": t, "a": a, "b": b} for t, a, b in ROWS]
LAYOUTS = {
    "segments": SEGMENTS,
    "segments with decimal commas": SEGMENTS.replace(".", ","),
    "segments with commas": SEGMENTS.replace("\t", ","),
    "a time for each channel": LVM + segment(ROWS, "{t}\t{a}\t{t}\t{b}", "X_Value\ta\tX_Value\tb\tComment"),
    "numbered runs": "".join(
        f"Run {t}\nOperator: kim\nStarted;2024-01-0{t + 1}\n\ntime;a;b\n{t};{a};{b}\n" for t, a, b in ROWS
    ),
    "a long table in segments": "".join(
        f"Samples,{t + 2}\nagent,time,value\na,{t},{a}\nb,{t},{b}\n" for t, a, b in ROWS
    ),
    "a date and a time above the header": "Date,2024-01-01,Time,12:00:00\ntime,a,b\n" + lines("{t},{a},{b}"),
    "many settings above": "".join(f"gain{n}: {n}\n" for n in range(30))
    + "time: 5\ntime,a,b\n"
    + lines("{t},{a},{b}"),
    "types by name": "time,a,b\nint64,float32,double\n" + lines("{t},{a},{b}"),
    "types by width": "time\ta\tb\n20d\t14n\t8N\n" + lines("{t}\t{a}\t{b}"),
    "types again for each site": "".join(
        "# site\ntime\ta\tb\n20d\t14n\t8n\n" + lines("{t}\t{a}\t{b}", [row]) for row in ROWS
    ),
    "units": "time,a,b\n" + lines("{t} s,{a}°C,{b} %"),
    "units and decimal commas": "time;a;b\n" + lines("{t};{a} m/s²;{b} % RH").replace(".", ","),
    "units in quotes": '"time","a","b"\n' + lines('{t},"{a}\xa0m3/h",{b}%').replace(".", ","),
    "a unit for each tag": "time,agent,value\n" + lines("{t},a,{a} kPa\n{t},b,{b} µA"),
    "remarks like pairs": "time,a,b,note\n" + lines("{t},{a},{b},a=7 b=8"),
    "pairs with tabs": lines("time:{t}\ta:{a}\tb:{b}"),
    "pairs with spaces": lines("time: {t} A: {a} B: {b}"),
    "pairs in columns": lines("time = {t}   a =  {a}   b = {b}"),
    "pairs with units": lines("Time (s): {t} | a: {a} *C | Heat index: 7 | b: {b} %"),
    "pairs with decimal commas": lines("time={t};a={a};b={b}").replace(".", ","),
    "pairs under a terminal's clock": lines("12:00:0{t}.123 -> a:{a},b:{b}"),
    "pairs under a bracketed date": lines("[2024-01-31 12:00:0{t}] INFO a={a} b={b}"),
    "pairs with a date among them": lines('time=2024-01-31T12:00:0{t}+01:00 msg="a=9 ok" a={a} b={b}'),
    "pairs with a clock among them": lines("a: {a}, time: 2024-01-31 12:00:0{t}, b: {b}"),
    "a pair on each line": lines(">time:{t} a:{a}\n>time:{t} b:{b}"),
    "pairs from a spreadsheet": lines('"time:{t}","a:{a}","b:{b}",checked').replace("time:1", "Time:1"),
    "pairs in colour": lines("\x1b[0;32mtime={t} a={a} b={b}\x1b[0m"),
    "JSON with a last comma": lines('{{"time":{t},"a":{a},"b":{b},}}'),
    "line protocol": lines("air,room=lab a={a},b={b}i {unix}000000000"),
    "JSON with numbers as text": lines('{{"time":"{t}","a":"{a}","b":{b}}}'),
    "JSON after a topic": lines('lab/air {{"time":{t},"a":{a},"b":{b}}}'),
    "JSON after a date": lines('2024-01-31T12:00:0{t}+0100 lab/air {{"a":{a},"b":{b}}}'),
    "JSON with a comma after each line": lines('{{"time":{t},"a":{a},"b":{b}}},'),
    "JSON with a row on each line": "[\n" + ",\n".join(map(json.dumps, OBJECTS)) + "\n]\n",
    "JSON as jq prints it": "\n".join(json.dumps(row, indent=2) for row in OBJECTS),
    "JSON in batches": f"{json.dumps(OBJECTS[:2])}\n{json.dumps(OBJECTS[2:])}\n",
    "JSON in the long form": lines(
        '{{"time":{t},"agent":"a","value":{a}}}\n{{"time":{t},"agent":"b","value":{b}}}'
    ),
    "JSON by time": json.dumps({f"2024-01-31T12:00:0{t}": {"a": a, "b": b} for t, a, b in ROWS}),
    "JSON rows under a header": json.dumps([["time", "a", "b"], *ROWS]),
    "JSON of a weather service": json.dumps(
        {
            "units": {"time": "s", "a": "K", "b": "%"},
            "hourly": {key: [row[key] for row in OBJECTS] for key in OBJECTS[0]},
        }
    ),
    "JSON with a schema": json.dumps({"schema": {"fields": [{"name": "a"}, {"name": "b"}]}, "data": OBJECTS}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_that_need_no_key(layout):
    scenario = room(replay(LAYOUTS[layout]), "ab")
    assert_array_equal(readings(scenario), READINGS)
    assert not scenario.warnings


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (
            lines("millis:{t}000, Probe 1:{a}, Probe 2:{b}"),
            {"rename": {"millis": "time", "Probe 1": "a", "Probe 2": "b"}},
        ),
        (lines("t: {t} Probe 1: {a} C Probe 2: {b} C"), {"rename": {"Probe 1": "a", "Probe 2": "b"}}),
        (lines("t={t},T1={a},T2={b}"), {"rename": {"T1": "a", "T2": "b"}}),
        (lines("t:{t} ch1:{a} ch2:{b}"), {"rename": {"ch1": "a", "ch2": "b"}}),
        (lines('{{"ts":{unix}000,"v":[{a},{b}]}}'), {"rename": {"ts": "time", "v.1": "a", "v.2": "b"}}),
        (lines("[{t}, {a}, {b}]"), {"columns": ["time", "a", "b"]}),
        (json.dumps({"values": ROWS}), {"columns": ["time", "a", "b"]}),
        ("time,site,a,b\n" + lines("{t},07,{a},{b}\n{t},8,ERR,0"), {"where": {"site": 7}}),
        ("time,ok,a,b\n" + lines("{t},TRUE,{a},{b}\n{t},false,9,9"), {"where": {"OK": True}}),
        (lines('{{"time":{t},"ok":true,"a":{a},"b":{b}}}\n{{"ok":false,"a":"?!"}}'), {"where": {"ok": True}}),
        (
            "time,dev,k,v\n" + lines("{t},a,T,{a}\n{t},b,T2,{b}\n{t},a,RH,50\n{t},c,T,9"),
            {"rename": {"dev": "agent"}, "where": {"k": ["T", "t2"], "dev": ["a", "b"]}},
        ),
        ("time,a,b\n" + lines("{t},{a},{b}") + "2,20,ERR\n", {"missing": {"a": 20, "B": ["err", 1.5]}}),
        (
            "time,p,q\n" + lines("{t},{a},{b}") + "2,20,1.5\n",
            {"rename": {"p": "a", "q": "b"}, "missing": {"p": 20, "b": 1.5}},
        ),
        (
            "time,tag,value\n" + lines("{t},P,{a}\n{t},b,{b}") + "2,P,20\n2,b,1.5\n",
            {"rename": {"tag": "agent", "P": "a"}, "missing": {"P": 20, "b": 1.5}},
        ),
        ("time,a,b\n" + lines("{t},{a} V,{b} V") + "2,-9999,NaN V\n", {"missing": -9999}),
    ],
)
def test_layouts_that_keys_explain(text, keys):
    scenario = room(replay(text, **keys), "ab")
    assert_array_equal(readings(scenario), READINGS)
    assert not scenario.warnings


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (LVM + segment(ROWS[:2]) + segment(ROWS[2:], more="Notes\t5\n"), "skipped 'Notes 5'"),
        (
            "time,a,b\ndouble,float,float\n1/s,m,V\n" + lines("{t},{a},{b}"),
            "line 3: skipped as a row of units",
        ),
        ("DHT22 test v1.2\n" + lines("time:{t},a:{a},b:{b}"), "line 1: skipped 'DHT22 test v1.2'"),
        (
            "time,a,b\n" + lines("{t},{a},{b}") + "4,9,2" + 512 * "\0",
            "line 5: skipped, as it was cut off by zero",
        ),
        ("Run,1,\ntime,a,b\n" + lines("{t},{a},{b}") + "Run,2,9\n", "line 6: skipped 'Run 2 9'"),
        (json.dumps({"fields": [{"name": "a"}], "data": OBJECTS})[:-2], "The 3 objects before that are read"),
        ("booting\n" + lines('{{"time":{t},"a":{a},"b":{b}}}'), "line 1: skipped 'booting'"),
        ('0,"b":3}\n' + lines('{{"time":{t},"a":{a},"b":{b}}}'), "line 1: skipped"),
        (
            '{"event":"boot"}\n' + lines('{{"time":{t},"a":{a},"b":{b}}}'),
            "line 1: skipped, as it has no time",
        ),
        (json.dumps([*OBJECTS, {"time": 4}])[:-5], "The 3 objects before that are read"),
        ("time,a,b\n" + lines('"{t}","{a}","{b}"') + '"4","1', "line 5: skipped, as the line was cut off"),
    ],
)
def test_what_is_skipped_is_named(text, words):
    scenario = room(replay(text), "ab")
    assert_array_equal(readings(scenario), READINGS)
    assert words in only_warning(scenario)


@pytest.mark.parametrize("form", ["{a} V,{b} V", "a:{a} b:{b}", '{{"a":{a},"b":{b}}}'])
def test_with_no_times_each_row_is_a_step(form):
    scenario = room(replay(("a,b\n" if "V" in form else "") + lines(form)), "ab")
    assert_array_equal(readings(scenario), np.delete(READINGS, 2, axis=0))
    assert not scenario.warnings


def test_a_column_of_times_that_was_left_empty():
    scenario = room(replay(LVM + segment(ROWS[:2], "\t{a}\t{b}") + segment(ROWS[2:], "\t{a}\t{b}")), "ab")
    assert_array_equal(readings(scenario), np.delete(READINGS, 2, axis=0))
    assert "column 'X_Value': this column is empty, so each row is one step" in only_warning(scenario)


def test_labels_that_never_share_a_line_get_a_warning():
    scenario = room(replay(lines("a:{a}\nb:{b}")), "ab")
    assert scenario.steps == 6 and "each line is a step of its own" in only_warning(scenario)


def test_on_and_off_from_the_first_row():
    assert_array_equal(readings(room(replay("a,b\nON,off\nOff,On\n"), "ab")), [[1, 0], [0, 1]])


def test_a_last_number_that_was_cut_is_not_read():
    text = table("time,a", range(20), 20 * ["20.47"])
    assert room(replay(text[:-1])).steps == 20
    scenario = room(replay(text[:-5]))
    assert scenario.steps == 19 and "line 21: skipped, as the line seems to be cut off" in only_warning(
        scenario
    )


def test_the_last_change_of_an_input_within_a_step_holds():
    text = "time,tag,value\n0,H,5\n0.3,H,7\n" + lines("{t},a,{a}")
    scenario = room(replay(text, rename={"tag": "agent", "H": "input_1"}), B=1)
    assert_array_equal(scenario.plant.source.arrays["inputs"].ravel(), [5, 7, 7, 7])


@pytest.mark.parametrize(
    "text",
    [
        "time,quantity,a\n" + "".join(f"{t},T,20\n{t}.01,RH,21\n" for t in range(9)),
        "time,k,a\n" + "".join(f"{t},{k},{20 * k}\n" for k in (1, 2) for t in range(9)),
        "time,entity_id,a\n" + "".join(f"{2 * t},room,20.{t}\n{2 * t + 1},damp,50.{t}\n" for t in range(9)),
    ],
)
def test_rows_of_several_kinds_name_where(text):
    assert "'where: {" in only_warning(room(replay(text)))


def test_a_fast_log_with_a_status_is_of_one_kind():
    text = table("time,status,a", np.arange(90) / 3, 45 * ["ok"] + 45 * ["warm"], np.arange(90) % 7)
    assert "A shorter plant.period" in only_warning(room(replay(text)))


def test_the_phases_of_a_test_are_of_one_kind():
    assert not room(
        replay(table("time,step_type,a", range(20), 10 * ["rest"] + 10 * ["load"], 10 * [1] + 10 * [9]))
    ).warnings


def test_the_truth_takes_the_same_keys():
    for count, row in enumerate(OBJECTS):
        replay(
            json.dumps(row | {"by": "ref"}) + '\n{"time": 2, "a": 99, "by": "gps"}\n', f"truth{count}.json"
        )
    given = {"file": "truth*.json", "rename": {"a": "temp"}, "where": {"by": "ref"}, "missing": {"a": 2.5}}
    assert_array_equal(
        truth(room(replay(table("a", range(4))), truth=given)).ravel().round(2), [1.5, 2.17, 2.83, 3.5]
    )


def test_missing_by_agent_for_an_array():
    source = {"type": "replay", "readings": [[0, 0], [1, 2]], "missing": {"a": 0}}
    assert_array_equal(readings(room(source, "ab")), [[nan, 0], [1, 2]])


def test_a_variable_may_name_the_file(monkeypatch):
    monkeypatch.setenv("LOG", replay("a\n1\n")["file"])
    scenario = room({"type": "replay", "file": {"env": "LOG"}})
    assert readings(scenario) == [1] and scenario.file.plant.source.file == {"env": "LOG"}


NMEA = (
    "$GPGGA,123519,4807.038,N,01131.000,E,1,08,0.9,545.4,M,46.9,M,,*47\n$GPVTG,54.7,T,,M,5.5,N,10.2,K,A*48\n"
)


@pytest.mark.parametrize(
    ("text", "keys", "words"),
    [
        (3 * NMEA, {}, "NMEA sentences. Turn it into CSV"),
        (lines("({unix}.123456) can0 1A{t}#DEADBEEF"), {}, "raw CAN log. Decode it"),
        (lines("  vcan0  1F{t}   [2]  11 22"), {}, "raw CAN log"),
        ("date Mon Jan 1 2024\nbase hex  timestamps absolute\n", {}, r"raw CAN log \(ASC\)"),
        ('<?xml version="1.0"?>\n<gpx version="1.1">', {}, "a GPX track"),
        ("MDF     4.10    \0\0", {}, "an ASAM MDF file"),
        ("SQLite format 3\0", {}, "an SQLite database"),
        (lines("p:{a},q:{b}"), {}, "no column for agent 'a'. Its columns are p, q"),
        (lines('{{"p":{{"q":{a}}}}}'), {}, r"Its columns are p\.q"),
        (json.dumps({"first": OBJECTS, "second": OBJECTS}), {}, "holds the tables first, second"),
        ("a\n5 mV\n6 MV\n", {}, "line 3, column 'a': '6 MV' has the unit 'MV'"),
        ("a\n5 V\n6 V\n7 mV\n", {}, "line 4, column 'a': '7 mV' has the unit 'mV'"),
        ("a\n5 V\n6 V\n7\n", {}, "line 4, column 'a': '7' has no unit"),
        ("time,a\n0,0x1F\n1,0x1F\n", {}, "'0x1F' is not a number"),
        ("time,a\n0,3 4\n1,3 4\n", {}, "line 2"),
        ("k,a\nx,1\n", {"where": {"kind": "x"}}, "no column 'kind', which 'where' names"),
        ("k,a\nx,1\n", {"where": {"k": "y"}}, "no row with 'y' in the column 'k'.*It has 'x'"),
        ("k,a\nx,1\n", {"where": {"k": []}}, "where.k: this cannot be empty"),
        ("a\n1\n", {"missing": {"gps": 0}}, "no column 'gps', which 'missing' names"),
        ("a,b\n1,ERR\n", {"missing": {"a": "ERR"}, "rename": {"b": "true_temp"}}, "'ERR' is not a number"),
        ("a\n1\n", {"topic": "/a"}, "has no topics"),
        ("a\n1\n", {"file": []}, "file: this cannot be empty"),
        ("a\n1\n", {"file": "run-*.csv"}, r"There is no file .*run-\*\.csv"),
    ],
)
def test_refusals(text, keys, words):
    with pytest.raises(hopsight.Refused, match=words):
        room(replay(text) | keys)


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (
            {"type": "udp", "listen": "127.0.0.1:9", "missing": {"a": [0]}},
            "missing: only a replay takes a map",
        ),
        (
            {"type": "fmu", "file": ["a.fmu", "b.fmu"], "outputs": "y"},
            "file: only a replay takes more than a path",
        ),
    ],
)
def test_other_sources_keep_their_keys(source, words):
    with pytest.raises(hopsight.Refused, match=words):
        room(source)
