"""What a scenario does to readings on their way from a source, and a plant that joins a run under way."""

from pathlib import Path

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

import hopsight
from hopsight.plant.stepper import Plant

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # the alarm's, about these very faults

RAMP = np.arange(10.0)
CASES = {
    "a spike": ({}, [{"spike": 100, "at": 3}], [0, 1, 2, 103, 4, 5, 6, 7, 8, 9]),
    "a bias": ({}, [{"bias": 0.5, "during": [7, 9]}], [0, 1, 2, 3, 4, 5, 6, 7.5, 8.5, 9]),
    "a bias throughout": ({}, [{"bias": -1}], RAMP - 1),
    "a drift": ({}, [{"drift": 10, "during": [6, 9]}], [0, 1, 2, 3, 4, 5, 16, 27, 38, 9]),
    "stuck": ({}, [{"stuck": [2, 5]}], [0, 1, 2, 2, 2, 5, 6, 7, 8, 9]),
    "a spike while stuck": ({}, [{"stuck": [2, 5]}, {"spike": 9, "at": 2}], [0, 1, 11, 2, 2, 5, 6, 7, 8, 9]),
    "a spike while off": ({}, [{"sensor_off": [0, 2]}, {"spike": 9, "at": 1}], [nan, nan, *RAMP[2:]]),
    "an absurd spike": ({}, [{"spike": 1e300, "at": 0}], [nan, *RAMP[1:]]),
    "slow": ({"every": 3}, [], [0, nan, nan, 3, nan, nan, 6, nan, nan, 9]),
    "slow and stuck": ({"every": 3}, [{"stuck": [1, 8]}], [0, nan, nan, 3, nan, nan, 3, nan, nan, 9]),
}


@pytest.mark.parametrize("own", [False, True], ids=["through the plant", "own sensor"])
@pytest.mark.parametrize(("keys", "faults", "expected"), CASES.values(), ids=CASES)
def test_scripted_readings(keys, faults, expected, own):
    source = {"source": {"type": "replay", "readings": RAMP}}
    plant = {"A": 1, "Q": 1} | ({} if own else source)
    agent = {"measures": "x1", "R": 1} | keys | (source if own else {})
    scenario = hopsight.Scenario(plant, {"a": agent}, faults=[{"agent": "a"} | fault for fault in faults])
    assert_array_equal(hopsight.simulate(scenario).readings["a"][:, 0], expected)


def test_a_python_rig_has_missing_values_and_a_slow_sensor_s_own_phase():
    Path("rig.py").write_text(
        "class Rig:\n"
        "    k = -1\n"
        "    def step(self):\n"
        "        self.k += 1\n"
        "        return self.k if self.k % 4 == 1 else -9999\n"
    )
    plant = {"A": 1, "Q": 1, "source": {"type": "python", "object": "rig.py:Rig", "missing": [-9999]}}
    scenario = hopsight.Scenario(plant, {"a": {"measures": "x1", "R": 1, "every": 4}}, run={"steps": 6})
    assert_array_equal(hopsight.simulate(scenario).readings["a"][:, 0], [nan, 1, nan, nan, nan, 5])


def test_a_simulated_plant_reads_ranges_and_wrapped_bearings():
    anchor = {"states": ["x1", "x2"], "anchor": [0, 0]}
    agents = {
        "a": {"measures": "x2", "range": anchor | {"anchor": [0, 0, 4], "scale": 2, "offset": 1}, "R": 1e-6},
        "b": {"bearing": anchor, "R": 1e-2},
    }
    plant = {"A": np.eye(2), "Q": 1e-12, "x0": [-3, 0]}
    scenario = hopsight.Scenario(plant, agents, "line", observer={"x0": [-3, 0], "P0": 1}, run={"steps": 200})
    readings = hopsight.simulate(scenario).readings
    assert_allclose(readings["a"], np.tile([0, 1 + 2 * 5], (200, 1)), atol=5e-3)
    bearings = readings["b"][:, 0]
    assert 2.7 < np.abs(bearings).min() < np.abs(bearings).max() <= np.pi
    assert 70 < np.sum(bearings > 0) < 130


def test_a_plant_that_joins_late_goes_by_the_true_step_and_is_safe_until_an_estimate_comes():
    law = {"feedback": -1, "from": "a", "safe": 7}
    plant = {"A": 1, "B": 1, "Q": 1, "input": law, "source": {"type": "replay", "readings": RAMP}}
    scenario = hopsight.Scenario(
        plant, {"a": {"measures": "x1", "R": 1}}, faults=[{"agent": "a", "spike": 10, "at": 6}]
    )
    said = []
    joined = Plant(scenario.plant, False, said.append)
    joined.begin_at(5)
    first = joined.advance()
    joined.law.take(6, np.array([[2.0]]))
    assert_array_equal(np.hstack([first, joined.advance()])[:2], [[5, 16], [7, -2]])
    assert "no estimate from a yet" in said[0].text


def test_an_unstable_model_does_not_grow_unseen_when_every_sensor_is_real():
    agent = {"measures": "x1", "R": 1, "source": {"type": "replay", "readings": np.zeros(400)}}
    assert hopsight.simulate(hopsight.Scenario({"A": 2, "Q": 1}, {"a": agent})).steps == 400
