"""Invented logs of the kinds that loggers write, in cases/, each with its right result."""

from pathlib import Path

import numpy as np
import pytest
from cluster import command
from numpy.testing import assert_array_equal
from replaying import assert_replays_from_its_folder, only_warning, readings

import hopsight

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CASES = Path(__file__).parent / "cases"
POSITION = {"topic": "/tag/position"}


def load(name, **keys):
    return hopsight.load(
        CASES / f"{name}.yaml", {f"plant.source.{key}": value for key, value in keys.items()}
    )


def gaps(scenario):
    return np.flatnonzero(np.isnan(scenario.plant.source.arrays["readings"]).any(axis=1)).tolist()


@pytest.mark.parametrize(
    ("name", "keys", "steps", "gap_steps", "last"),
    [
        ("buoy_date", {}, 48, range(10, 16), "16.20"),
        ("short_year_first", {"dates": "year-first"}, 60, [], None),
        ("summer_time", {"zone": "Europe/Berlin"}, 48, [], None),
        ("two_fields", {"where": {"_field": "temperature"}}, 24, [], "20.67"),
        ("input_rows", {}, 80, [], "4.868"),
        ("on_off", {}, 60, [], "1.230"),
        ("river_rdb", {}, 48, [19, 20], "4.242"),
        ("labview", {}, 50, [], "2.546"),
        ("unit_in_cells", {}, 40, [], "21.14"),
        ("label_pairs", {}, 40, [], "23.47"),
        ("json_lines", {}, 40, [13], "21.49"),
        ("zipped", {}, 50, [], "11.695"),
        ("zipped", {"file": "zipped*.gz"}, 50, [], "11.695"),
        ("zipped", {"file": ["zipped.csv.gz", "zip_archive.zip"]}, 50, [], "11.695"),
        ("zip_archive", {}, 50, [], "11.695"),
        ("parquet", {}, 50, [], "19.645"),
        ("mcap_log", POSITION, 40, [], "2.766"),
        ("ros2_bag", POSITION, 40, [], "2.766"),
    ],
)
def test_read_with_no_warning(name, keys, steps, gap_steps, last):
    scenario = load(name, **keys)
    assert (scenario.steps, gaps(scenario), list(scenario.warnings)) == (steps, list(gap_steps), [])
    if last:
        assert f"{hopsight.simulate(scenario).estimates[0, -1, 0]:.{len(last.split('.')[1])}f}" == last


def test_a_split_date_shows_the_hole():
    scenario = load("split_date")
    assert (scenario.steps, gaps(scenario)) == (60, list(range(20, 32)))
    assert "leaps forward by 7,800 s, to '2024 1 " in only_warning(scenario)


def test_a_split_date_that_does_not_fit_the_period_leaves_the_rows_as_steps():
    scenario = hopsight.load(CASES / "split_date.yaml", {"plant.period": 1})
    assert scenario.steps == 48
    assert "the rows are 600 s apart" in only_warning(scenario) and "{Year: year}" in only_warning(scenario)


def test_a_log_with_the_newest_row_first_runs_forwards():
    assert readings(load("buoy_date"))[0] == 10.9


def test_the_one_order_of_dates_with_no_leaps():
    scenario = load("short_year_first")
    assert (scenario.steps, gaps(scenario)) == (60, [])
    assert "'dates: year-first'" in only_warning(scenario)


def test_summer_time_with_no_zone():
    scenario = load("summer_time")
    assert scenario.steps == 54 and "Add 'zone: Europe/Berlin'" in only_warning(scenario)


def test_two_fields_with_no_choice():
    assert "'where: {_field: VALUE}'" in only_warning(load("two_fields"))


def test_inputs_from_rows_and_from_words():
    assert_array_equal(
        hopsight.simulate(load("input_rows")).inputs[:, 0], np.repeat([0, 60, 25, 0], [10, 30, 20, 20])
    )
    assert_array_equal(hopsight.simulate(load("on_off")).inputs[:, 0], np.repeat([0, 1, 0], [10, 25, 25]))


def test_a_unit_that_changes():
    with pytest.raises(hopsight.Refused, match=r"line 16, column 'cell'.* the unit 'V'.* 'mV'"):
        load("two_cell_units")


@pytest.mark.parametrize("name", ["mcap_log", "ros2_bag"])
def test_a_bag_with_several_topics(name):
    with pytest.raises(hopsight.Refused, match=r"/board/temperature, /tag/position.*'topic: "):
        load(name)


def test_zero_as_no_fix_of_one_column():
    assert "'missing: {gps: [0]}'" in only_warning(load("zero_no_fix"))
    scenario = load("zero_no_fix", missing={"gps": [0]})
    assert not np.isnan(readings(scenario)[:, 1]).any()
    run = hopsight.simulate(scenario)
    assert (round(run.estimates[0, 55, 0], 1), round(run.std[0, 55, 0], 2)) == (545.8, 0.52)


def test_bearings_from_a_compass():
    assert all("degrees" in warning and "compass" in warning for warning in load("compass_degrees").warnings)
    keys = {
        f"agents.{name}.bearing.{key}": True for name in ("harbour", "cape") for key in ("degrees", "compass")
    }
    run = hopsight.simulate(hopsight.load(CASES / "compass_degrees.yaml", keys))
    errors = (run.estimates[0] - run.truth)[len(run.truth) // 2 :, :2]
    assert np.sqrt(np.mean(np.sum(errors**2, axis=1))) == pytest.approx(1.48, abs=0.005)


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("zipped", {"file": ["zipped.csv.gz", "zip_arch*.zip"]}),
        ("two_fields", {"where": {"_field": "temperature"}, "missing": {"east": [20.5]}}),
        ("ros2_bag", POSITION),
    ],
)
def test_the_run_folder_keeps_the_keys(name, keys):
    assert_replays_from_its_folder(load(name, **keys))


def test_check_shows_how_the_parts_were_read():
    parts = "plant.source.file=[zipped.csv.gz, zip_archive.zip]"
    shown = " ".join(command("check", CASES / "zipped.yaml", "--set", parts).stdout.split())
    assert "parts: zipped.csv.gz read as: gzip; zip; 50 rows that two parts share, counted once" in shown
