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
        ("run:", "faults: [{agent: left, restart: 3}]\nrun:", "10: faults[0]", "withholds or crash"),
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


RANGE = "range: {states: [x1, x2], anchor: [0, 0]}"


@pytest.mark.parametrize(
    ("keys", "place", "words"),
    [
        (RANGE.replace("x2", "x9"), "range.states", "'x9' is not a state"),
        (RANGE.replace("x2", "x1"), "range.states", "named twice"),
        (RANGE.replace("[x1, x2]", "[]"), "range.states", "Give one to three"),
        (RANGE.replace("[0, 0]", "[0]"), "range.anchor", "one for each of the 2 states"),
        (RANGE.replace("[0, 0]", "[0, 0, 0, 0]"), "range.anchor", "three at most"),
        (RANGE.replace("[0, 0]", "[0, .nan]"), "range.anchor[1]", "finite"),
        (RANGE.replace("]}", "], scale: 0}"), "range.scale", "greater than 0"),
        ("range: {states: [x1]}", "range.anchor", "this key is required"),
        ("bearing: {states: [x1], anchor: [0]}", "bearing.states", "Give two states"),
        ("bearing: {states: [x1, x2], anchor: [0, 0], scale: 2}", "bearing.scale", "unknown key"),
        ("every: 0", "every", "greater than or equal to 1"),
        ("every: 2.5", "every", "integer"),
        ("every: true", "every", "not true or false"),
        ("output: {to: localhost}", "output.to", "is not HOST:PORT"),
        ("output: {to: 'localhost:0'}", "output.to", "a port from 1 to 65535"),
        ("output: {to: 'udp://localhost:9000'}", "output.to", "is not HOST:PORT"),
        ("output: {to: '0.0.0.0:9000'}", "output.to", "only listens"),
        ("output: {to: 9000}", "output.to", "is not HOST:PORT"),
        ("output: {type: udp}", "output.to", "this key is required"),
        ("source: {type: udp, listen: '127.0.0.1:0', missing: [ERR]}", "source.missing", "Give numbers"),
        ("source: {type: udp, listen: '127.0.0.1:0', rename: {a: b}}", "source.rename", "does not take it"),
    ],
)
def test_a_mistake_in_an_agent(keys, place, words):
    with pytest.raises(hopsight.Refused) as refusal:
        hopsight.load(edited("R: 0.1}", f"R: 0.1, {keys}}}"))
    assert str(refusal.value).startswith(f"s.yaml:6: agents.left.{place}: ") and words in str(refusal.value)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("faults=[{agent: left, spike: 1}]", "give spike and at together"),
        ("faults=[{agent: left, bias: 1, at: 2}]", "give spike and at together"),
        ("faults=[{agent: left, stuck: [1, 3], during: [1, 2]}]", "the range of a bias"),
        ("faults=[{agent: left, stuck: [3, 3]}]", "Make it later"),
        ("faults=[{agent: left, bias: .inf}]", "finite"),
        ("faults=[{agent: relay, bias: 1}]", "relay has no sensor"),
        ("faults=[{links: all, bias: 1}]", "or `agent` with spike"),
        ("agents.relay.every=2", "this agent measures nothing"),
        ("network.hops_per_step=many", "a whole number of links, or all"),
        ("network.hops_per_step=0", "greater than or equal to 1"),
        ("network.hops_per_step=1.5", "integer"),
        ("collector.keep=3", "Give collector.rotate_steps too"),
    ],
)
def test_a_mistake_in_a_fault_the_network_or_the_collector(change, words):
    with pytest.raises(hopsight.Refused) as refusal:
        hopsight.load(edited("network:", "  relay:\nnetwork:"), [change])
    assert change.partition("=")[0] in str(refusal.value) and words in str(refusal.value)


RIG = {"type": "udp", "listen": "127.0.0.1:0"}
UNATTENDED = {"run.unattended": True, "run.clock": "realtime", "collector.keep": 2}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({}, "the simulated plant would lose its state"),
        ({"agents.left.source": RIG}, "the simulated plant would lose its state"),
        ({"plant.source": {"type": "replay", "readings": [[1, 2]]}}, "the replay would lose its place"),
        (
            {"plant.source": RIG, "agents.left.source": {"type": "replay", "readings": [1]}},
            "agents.left.source",
        ),
        ({"plant.source": RIG, "run.clock": "lockstep"}, "Set run.clock: realtime"),
        ({"plant.source": RIG, "faults": [{"agent": "left", "crash": 3}]}, "scripted crash"),
    ],
)
def test_a_run_that_cannot_be_left_unattended(changes, words):
    with pytest.raises(hopsight.Refused, match=rf"run\.unattended: .*{words}"):
        hopsight.load(edited("run", "run"), UNATTENDED | changes)


@pytest.mark.parametrize("sources", [["plant.source"], ["agents.left.source", "agents.right.source"]])
def test_a_rig_can_be_left_unattended(sources):
    assert hopsight.load(edited("run", "run"), UNATTENDED | dict.fromkeys(sources, RIG)).run.unattended


def with_noise(Q):
    return hopsight.Scenario({"A": 0.5 * np.eye(len(Q)), "Q": Q}, {"a": {}})


@pytest.mark.parametrize("digits", [3, 4, 5, 6, 7])
def test_a_singular_covariance_may_be_rounded(digits):
    mended = 0
    for period in (1 / 30, 0.07, 0.3, 1.7):
        for gain in np.array([period**2 / 2, period]), np.array([period**3 / 6, period**2 / 2, period]):
            exact = 0.13 * np.outer(gain, gain)
            scenario = with_noise([[float(f"{entry:.{digits}g}") for entry in row] for row in exact])
            np.testing.assert_allclose(scenario.model.Q, exact, rtol=3 * 10.0 ** (1 - digits))
            assert np.linalg.eigvalsh(scenario.model.Q / np.outer(gain, gain))[0] > -1e-7
            mended += any("Its rounding explains that" in warning for warning in scenario.warnings)
    assert mended >= 2


@pytest.mark.parametrize(
    "Q",
    [
        [[1, 1.1], [1.1, 1]],
        [[1, 1.01], [1.01, 1]],
        [[1.00001, 1.002], [1.002, 1.00001]],
        [[144.44, 0], [0, -1e-4]],
    ],
)
def test_rounding_does_not_excuse_a_wrong_covariance(Q):
    with pytest.raises(hopsight.Refused, match="positive semidefinite"):
        with_noise(Q)
