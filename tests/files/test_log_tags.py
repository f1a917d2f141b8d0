"""Inputs by their names, inputs that an agent measures, and tags of a long table that are no agents."""

from pathlib import Path

import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from hopsight.errors import Refused
from hopsight.recordings.log_opening import LogKeys
from hopsight.recordings.recording import Recording, Wanted

GAUGE = {"sensors": {"gauge": ["level", "pump"]}, "measured": {"gauge": [0]}}


def read(text, rename=None, **wanted):
    Path("log.csv").write_text(text)
    wanted = {"sensors": {"gauge": ["level"]}, "inputs": 2, "input_names": ["pump", "valve"]} | wanted
    wanted = Wanted(states=["level"], period=1, **wanted)
    return Recording(Path("log.csv"), wanted, LogKeys(rename=rename or {}), pytest.fail).sample(0)


@pytest.mark.parametrize(
    "text", ["time,gauge,Valve,pump\n0,1,3,2\n", "time,agent,value\n0,gauge,1\n0,valve,3\n0,pump,2\n"]
)
def test_inputs_by_name_and_a_measured_one(text):
    assert_array_equal(read(text).inputs, [[2, 3]])
    sampled = read(text, **GAUGE)
    assert_array_equal(sampled.readings, [[1, 2]])
    assert_array_equal(sampled.inputs, [[nan, 3]])


def test_a_measured_input_has_to_be_there():
    assert read("gauge,u1\n1,2\n", **GAUGE).inputs is None
    with pytest.raises(Refused, match="no column for the input 'pump', which agent 'gauge' measures"):
        read("gauge,valve\n1,2\n", **GAUGE)


def test_a_sparse_sensor_may_lack_outputs():
    sampled = read("b0,b1\n1,\n", sensors={"camera": ["b0", "b1", "b2"]}, sparse=["camera"])
    assert_array_equal(sampled.readings, [[1, nan, nan]])


def test_tags_for_the_readings_of_one_agent_and_for_the_truth():
    text = "time,tag,value\n0,X,1\n0,Y,2\n0,REF,5\n1,Y,3\n"
    rename = {"tag": "agent", "X": "gps.1", "Y": "north", "REF": "true_level"}
    sampled = read(text, rename, sensors={"gps": ["east", "north"]})
    assert_array_equal(sampled.readings, [[1, 2], [nan, 3]])
    assert_array_equal(sampled.truth, [[5], [nan]])
