"""Dates in several columns, the order of dates, and time zones. pandas writes the times."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from replaying import UNIX, only_warning, readings, replay, room, table

import hopsight
from hopsight.files.tables.dates import moment, moments

STEPS = np.delete(np.arange(40), [7, 8, 20])


def log(header, form, start, period, steps=STEPS, zone=None, **keys):
    """Each reading is its step."""
    times = pd.Timestamp(start, tz=zone) + pd.to_timedelta(np.asarray(steps) * period, unit="s")
    separator = next((sign for sign in ",;" if sign in header), " ")
    rows = "".join(
        f"{time}{separator}{step}\n" for time, step in zip(times.strftime(form), steps, strict=True)
    )
    return replay(f"{header}\n{rows}", **keys)


def assert_on_steps(scenario, steps=STEPS):
    expected = np.full(max(steps) + 1, np.nan)
    expected[steps] = steps
    assert_array_equal(readings(scenario), expected)


@pytest.mark.parametrize("order", [1, -1], ids=["oldest first", "newest first"])
@pytest.mark.parametrize(
    ("header", "form", "period"),
    [
        ("Year,Month,Day,Hour,Minute,Second,a", "%Y,%m,%d,%H,%M,%S", 5),
        ("sec;min;hr;dd;mon;yr;a", "%S;%M;%H;%d;%b;%y", 5),
        ("YYYY MM DD HH MM SS a", "%Y %m %d %H %M %S", 5),
        ("hh mm dd mm yy a", "%H %M %d %m %y", 60),
        ("mm,hh,DD,MM,YYYY,a", "%M,%H,%d,%m,%Y", 60),
        ("YEAR,MO,DY,HR,a", "%Y,%m,%d,%H", 3600),
        ("Year,Julian Day,Hour (UTC),a", "%Y,%j,%H00", 3600),
        ("year,day,hour_minute,a", "%Y,%j,%H%M", 600),
        ("Year,Day of Year,Time,a", "%Y,%j,%H%M", 600),
        ("year,month,day,time,a", "%Y,%m,%d,%H:%M:%S", 5),
        ("year,month,day,hh:mm,a", "%Y,%m,%d,%H:%M", 600),
        ("year,month,day,a", "%Y,%m,%d", 86_400),
        ("year,doy,a", "%Y,%j", 86_400),
        ("date,hour,a", "%Y-%m-%d,%H", 3600),
        ("Date,Hour,Minute,a", "%d.%m.%Y,%H,%M", 600),
        ("date,time,a", "%Y%m%d,%H%M%S", 5),
        ("YYYYMMDD,HH,a", "%Y%m%d,%H", 3600),
        ("month,day,hour,a", "%m,%d,%H", 3600),
        ("hour,minute,second,a", "%H,%M,%S", 5),
        ("YY MM DD hh T a", "%y %m %d %H 21.5", 3600),
        ("year,month,day,min,max,a", "%Y,%m,%d,-3.5,9", 86_400),
    ],
)
def test_a_time_in_several_columns(header, form, period, order):
    start = pd.Timestamp("2024-01-01") - pd.Timedelta(seconds=12 * period)
    scenario = room(log(header, form, start, period, STEPS[::order]), period=period)
    assert_on_steps(scenario)
    assert not scenario.warnings


def test_rename_names_the_parts_and_overrules_the_spacing():
    rename = {"Anno": "year", "Mese": "month", "Giorno": "day"}
    source = log("Anno,Mese,Giorno,a", "%Y,%m,%d", "2024-02-27", 43_200, [0, 4, 8], rename=rename)
    assert_on_steps(room(source, period=43_200), [0, 4, 8])


def test_a_long_table_with_a_split_date():
    assert_on_steps(room(log("year,doy,hour,agent,v", "%Y,%j,%H,a", "2024-01-01", 3600), period=3600))


def test_a_date_beside_seconds_leaves_the_seconds():
    text = table(
        "year,month,day,time,a", *(9 * [part] for part in (2024, 1, 31)), 600 * np.arange(9), range(9)
    )
    assert room(replay(text), period=600).recordings[0]["unused"] == ["year", "month", "day"]


@pytest.mark.parametrize(
    "text",
    ["date,hours,a\n2024-06-01,1,0\n2024-06-02,14,1\n2024-06-03,14,2\n", "a,y,h\n0,1,-3\n1,3,-2\n2,7,0\n"],
)
def test_titles_that_only_look_like_parts_of_a_time(text):
    scenario = room(replay(text), period=86_400)
    assert_on_steps(scenario, [0, 1, 2])
    assert not scenario.warnings


def test_parts_that_are_no_date_leave_the_rows_as_steps():
    scenario = room(replay("year,month,day,a\n2023,2,28,1\n2023,2,29,2\n"), period=86_400)
    assert scenario.steps == 2 and "line 3, column 'day': '29' is no day" in only_warning(scenario)


@pytest.mark.parametrize(
    ("title", "cells"),
    [
        ("ts", UNIX + np.arange(9)),
        ("logged", (UNIX - np.arange(9)) * 1000),
        ("Elapsed", [0, 0, 2, 2, 4, 4, 6, 6, 8]),
        ("hour", range(9)),
        ("uptime", [5, 6, 7, 8, 9, 10, 0, 1, 2]),
        ("when", ["", *(f"10:0{minute}" for minute in range(8))]),
        ("created", [f"2024-01-31 10:0{minute} CET" for minute in range(9)]),
        ("X [s]", np.arange(9) / 2),
    ],
)
def test_rows_are_never_steps_in_silence(title, cells):
    scenario = room(replay(table(f"a,{title}", range(9), cells)), period=2)
    assert f"column '{title}': this column is not read, and each row is one step" in only_warning(scenario)


@pytest.mark.parametrize(
    ("header", "form", "period"),
    [
        ("time,a", "%y-%m-%d %H:%M", 3600),
        ("time,a", "%y.%m.%d %H:%M", 3600),
        ("time,a", "%y-%b-%d %H:%M", 3600),
        ("date,time,a", "%y/%m/%d,%H:%M", 3600),
        ("date,a", "%y/%m/%d", 86_400),
    ],
)
@pytest.mark.parametrize("start", ["2024-03-10 00:00", "2011-12-31 00:00", "1999-05-01 00:00"])
def test_a_short_year_first(header, form, period, start):
    assert_on_steps(room(log(header, form, start, period, dates="year-first"), period=period))
    scenario = room(log(header, form, start, period), period=period)
    assert_on_steps(scenario)
    assert "year-first" in only_warning(scenario)


@pytest.mark.parametrize(
    ("form", "period"), [("%d/%m/%y %H:%M", 3600), ("%m/%d/%y", 86_400), ("%d.%m.%y", 365 * 86_400)]
)
def test_a_short_year_last_stays_last(form, period):
    steps = STEPS[:12] if period > 86_400 else STEPS
    scenario = room(log("time,a", form, "2010-03-24", period, steps), period=period)
    assert_on_steps(scenario, steps)
    assert not scenario.warnings


CHANGES = [
    ("Europe/Berlin", "2024-03-31 01:00Z"),
    ("Europe/Berlin", "2024-10-27 01:00Z"),
    ("Europe/London", "2023-10-29 01:00Z"),
    ("America/Denver", "2024-03-10 09:00Z"),
    ("America/Chicago", "2005-10-30 07:00Z"),
    ("Australia/Sydney", "2024-04-06 16:00Z"),
]


@pytest.mark.parametrize("order", [1, -1], ids=["oldest first", "newest first"])
@pytest.mark.parametrize("period", [600, 3600, 10_800])
@pytest.mark.parametrize(("zone", "change"), CHANGES)
def test_summer_time(zone, change, period, order):
    start = (pd.Timestamp(change) - pd.Timedelta(seconds=30 * period)).tz_convert(zone).tz_localize(None)
    source = log("time,a", "%d.%m.%Y %H:%M", start, period, STEPS[::order], zone)
    assert any("Add 'zone: " in warning for warning in room(source, period=period).warnings)
    scenario = room(source | {"zone": zone}, period=period)
    assert_on_steps(scenario)
    assert not scenario.warnings


@pytest.mark.parametrize("start", ["00:00", "00:40", "01:00", "01:30"])
@pytest.mark.parametrize("rows", [2, 4, 12])
def test_a_log_that_begins_or_ends_in_the_repeated_hour(start, rows):
    times = pd.date_range(f"2024-10-27 {start}Z", periods=rows, freq="10min").tz_convert("Europe/Berlin")
    scenario = room(
        replay(table("time,a", times.tz_localize(None), range(rows)), zone="Europe/Berlin"), period=600
    )
    assert_on_steps(scenario, np.arange(rows))


def test_the_repeated_hour_in_a_long_table_in_parts_and_with_a_split_date():
    times = pd.date_range("2024-10-26 23:00Z", periods=24, freq="10min").tz_convert("Europe/Berlin")
    for name, part in ("late.csv", times[12:]), ("early.csv", times[:12]):
        rows = [f"{time:%Y,%j,%H%M},{agent},5" for time in part for agent in "ab"]
        replay(table("year,doy,hhmm,agent,v", rows), name)
    scenario = room({"type": "replay", "file": "*.csv", "zone": "Europe/Berlin"}, "ab", period=600)
    assert_array_equal(readings(scenario), np.full((24, 2), 5))
    assert scenario.recordings[0]["start"] == "2024-10-26 23:00:00 UTC" and not scenario.warnings


def test_an_hour_that_is_missing_on_another_day_is_no_summer_time():
    assert not room(log("time,a", "%F %T", "2024-03-30 00:00", 600, np.r_[0:12, 18:300]), period=600).warnings


@pytest.mark.parametrize(("zone", "start"), [("UTC+1", "11:00"), ("-05:30", "17:30"), ("UTC", "12:00")])
def test_a_zone_as_an_offset(zone, start):
    scenario = room(replay("time,a\n2024-07-01 12:00,1\n", zone=zone))
    assert scenario.recordings[0]["start"] == f"2024-07-01 {start}:00 UTC"


@pytest.mark.parametrize(
    ("zone", "words"),
    [
        ("berlin", "zone: there is no time zone 'berlin'. Did you mean 'Europe/Berlin'"),
        ("../x", "there is no time zone"),
        ("Europe/Berlin", "line 2, column 'time': there is no such time in Europe/Berlin"),
    ],
)
def test_a_wrong_zone(zone, words):
    with pytest.raises(hopsight.Refused, match=words):
        room(replay("time,a\n2024-03-31 02:30,1\n", zone=zone))


def test_a_column_of_dates_is_read_as_each_cell_is():
    random = np.random.default_rng(0)
    times = pd.Timestamp("2024-01-31 22:00") + pd.to_timedelta(np.sort(random.random(50)) * 3, unit="h")
    forms = [
        "%FT%T.%f+01:00",
        "%F %T",
        "%m/%d/%y %I:%M:%S %p",
        "%c",
        "%T",
        "%M:%S.5",
        "%F %H:%M:60",
        "%H:7%d:00",
    ]
    cells = [cell for form in forms for cell in times.strftime(form)] + ["", "x"]
    expected = [moment(cell) or (0, 0, 0, np.nan, False) for cell in cells]
    np.testing.assert_allclose(moments("\n".join(cells)), np.array(expected, float), rtol=0, atol=1e-9)
