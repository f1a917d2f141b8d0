"""A mistake is refused before anything starts, with its file, line, key and remedy."""

from pathlib import Path

import numpy as np
import pytest
from cluster import command

import hopsight

SCENARIO = """\
plant:
  A: [[0.9, 0.1, 0], [0, 0.8, 0], [0, 0, 0.5]]
  C: [[1, 0, 0], [0, 1, 1]]
  Q: 1e-2
agents:
  left: {measures: [y1], R: 0.1}
  right: {measures: [y2], R: 0.1}
network:
  links: [left <-> right]
run: {steps: 5}
"""


def edited(old, new):
    assert old in SCENARIO
    Path("s.yaml").write_text(SCENARIO.replace(old, new, 1), encoding="utf-8")
    return "s.yaml"


@pytest.mark.parametrize(
    ("old", "new", "place", "words"),
    [
        ("network:", "netwrok:", "8: netwrok", "Did you mean 'network'?"),
        ("R: 0.1", "r: 0.1", "6: agents.left.r", "Did you mean 'R'?"),
        ("  Q: 1e-2", "  Q: 1\n  Q: 2", "5: plant.Q", "repeated from line 4"),
        ("  Q: 1e-2\n", "", "1: plant.Q", "this key is required"),
        (", [0, 0, 0.5]]", "]", "2: plant.A", "Give a square matrix"),
        ("[0, 0.8, 0]", "[0, 0.8]", "2: plant.A[1]", "row 2 is not as long as the first"),
        ("[[1, 0, 0], [0, 1, 1]]", "[[1, 0], [0, 1], [0, 1]]", "3: plant.C", "It looks transposed"),
        ("1e-2", '"[1 2 0; 0 1 0; 0 0 1]"', "4: plant.Q", "entry (1, 2) is 2 and (2, 1) is 0"),
        ("1e-2", "[1, -1, 1]", "4: plant.Q", "has the eigenvalue -1"),
        ("1e-2", "[1, 1]", "4: plant.Q", "a list of 3"),
        ("0.9", ".nan", "2: plant.A", "row 1, column 1 is nan"),
        ("0.9", "0.9+1i", "2: plant.A[0]", "is complex"),
        ("R: 0.1", "R: 0", "6: agents.left.R", "positive definite"),
        (", R: 0.1", "", "6: agents.left.R", "needs it"),
        ("[y1]", "[y3]", "6: agents.left.measures", "neither a state nor an output"),
        ("<-> right", "<-> rigth", "9: network.links[0]", "Did you mean 'right'?"),
        ("<->", "--", "9: network.links[0]", "Write a -> b"),
        ("  Q:", "  time: continuous\n  Q:", "1: plant.period", "Give the seconds per step"),
        ("  Q:", "  input: {constant: 1}\n  Q:", "4: plant.input", "Give plant.B"),
        ("steps: 5", "steps: -5", "10: run.steps", "greater than or equal to 1"),
        ("run:", "observer: {method: kalman}\nrun:", "10: observer.method", "Did you mean"),
        ("run:", "faults: [{agent: left, restart: 3}]\nrun:", "10: faults[0]", "sensor_off or crash"),
        ("run:", "faults: [{links: all, down: [9, 3]}]\nrun:", "10: faults[0].down", "Make it later"),
        ("R: 0.1}", "R: 0.1, host: pi}", "6: agents.left.host", "not a key of hosts"),
        ("  left:", "  plant: {}\n  left:", "6: agents.plant", "Rename the agent"),
    ],
)
def test_a_mistake_in_a_file(old, new, place, words):
    with pytest.raises(hopsight.Refused) as refusal:
        hopsight.load(edited(old, new))
    assert str(refusal.value).startswith(f"s.yaml:{place}: ") and words in str(refusal.value)


@pytest.mark.parametrize("name", ["a b", "'a'", "<b>", "[red]", "$x$", "../up", "=1", "-rf"])
def test_a_name_that_could_not_be_a_file_is_refused_with_the_reason(name):
    with pytest.raises(hopsight.Refused, match="this name is also used for files"):
        hopsight.Scenario({"A": 0.5, "Q": 1}, {name: {"C": 1, "R": 1}})


def test_a_matrix_that_looks_continuous_gets_a_warning():
    plant, agents = {"A": [[0, 1], [-2, -3]], "Q": 1}, {"a": {"C": [1, 0], "R": 1}}
    with pytest.warns(UserWarning, match="looks continuous"):
        hopsight.check(hopsight.Scenario(plant, agents, run={"steps": 5}))


def test_a_fault_after_the_end_gets_a_warning():
    with pytest.warns(UserWarning, match="before these faults begin: a2: crashed"):
        hopsight.check(hopsight.load("line3", {"faults": [{"agent": "a2", "crash": 500}]}))


def test_an_error_cannot_be_required_where_there_is_no_truth():
    changes = {"plant.source": {"type": "udp", "listen": "127.0.0.1:0"}, "requirements.max_mse": 1}
    with pytest.raises(hopsight.Refused, match=r"requirements\.max_mse: these readings come with no truth"):
        hopsight.load("line3", changes)


def test_an_absurd_reading_in_a_recording_is_a_gap():
    plant = {"A": 0.5, "Q": 1, "source": {"type": "replay", "readings": [1, 1e200, 1]}}
    with pytest.warns(UserWarning, match="are gaps, first at step 1"):
        run = hopsight.simulate(hopsight.Scenario(plant, {"a": {"C": 1, "R": 1}}))
    assert run.estimates[0, 2, 0] == 0.5 * run.estimates[0, 1, 0]


@pytest.mark.parametrize(
    ("states", "agents", "words"), [(2_001, 1, "hopsight takes 2,000"), (1, 1_001, "hopsight takes 1,000")]
)
def test_past_the_limits(states, agents, words):
    with pytest.raises(hopsight.Refused, match=words):
        hopsight.Scenario({"A": np.eye(states), "Q": 1}, {name: {} for name in range(agents)})


@pytest.mark.parametrize("action", ["run", "simulate", "check", "compare"])
def test_the_command_refuses_in_a_few_lines_and_makes_nothing(action):
    result = command(action, edited("<-> right", "<-> nobody"))
    assert (result.returncode, result.stdout) == (2, "")
    assert result.stderr.count("\n") == 1 and "s.yaml:9" in result.stderr
    assert [path.name for path in Path().iterdir()] == ["s.yaml"]
