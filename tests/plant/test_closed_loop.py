"""Feedback, real models and the verdict, on plants that the test can work out for itself."""

from pathlib import Path

import control
import numpy as np
import pytest
from cluster import command, sets

import hopsight

A, B = np.array([[1.05, 0.1], [0, 0.9]]), np.array([[0.0], [1.0]])
F = -control.dlqr(A, B, np.eye(2), 1)[0]
AGENTS = {"near": {"measures": "x1", "R": 0.01}, "far": {"measures": "x2", "R": 0.01}}


def loop(faults=None, method="relay-kalman", steps=200, more_input=(), **plant):
    law = {"feedback": F, "from": "far"} | dict(more_input)
    plant = {"A": A, "B": B, "Q": 1e-3, "x0": [3, 0], "input": law} | plant
    observer = {"P0": 10, "method": method}
    return hopsight.Scenario(plant, AGENTS, "line", run={"steps": steps}, faults=faults, observer=observer)


@pytest.mark.parametrize("method", ["relay-kalman", "subspace-poles", "fusion-stable"])
def test_the_loop_has_the_poles_of_the_controller_and_of_the_observer(method):
    check = hopsight.check(loop(method=method))
    radius = max(np.abs(np.linalg.eigvals(A + B @ F)).max(), check.decay)
    assert check.closed_loop == {"stable": True, "radius": pytest.approx(radius)}


def test_the_input_is_the_gain_times_that_agent_s_estimate():
    run = hopsight.run(loop(more_input={"constant": 0.5}))
    np.testing.assert_allclose(run.inputs, 0.5 + run.estimates[1] @ F.T, atol=1e-12)
    assert np.abs(run.truth[-1]).max() < 10
    assert run.summary["agents"]["near"]["mse"] < 2 * run.summary["agents"]["near"]["limit_mse"]


@pytest.mark.parametrize("law", [None, {"feedback": 0.9 * F, "from": "near"}])
def test_a_replay_of_a_closed_loop_has_the_input_that_was_applied(law, recwarn):
    recorded = hopsight.simulate(loop())
    recorded.export("loop.csv")
    replayed = hopsight.simulate(loop(source={"type": "replay", "file": "loop.csv"}, input=law))
    np.testing.assert_array_equal(replayed.estimates, recorded.estimates)
    assert ["it has no effect" in str(warning.message) for warning in recwarn] == [True] * bool(law)


def test_a_recorded_input_is_held_through_a_gap_and_feedback_on_none_gets_a_warning():
    Path("log.csv").write_text("step,near,far,input_1\n0,1,1,\n1,1,1,5\n3,1,1,7\n")
    source = {"type": "replay", "file": "log.csv"}
    assert hopsight.simulate(loop(steps=4, source=source, input=None, u0=2)).inputs.T.tolist() == [
        [2, 5, 5, 7]
    ]
    Path("log.csv").write_text("near,far\n1,1\n")
    assert "feedback cannot act on a recording" in loop(steps=1, source=source).warnings[0]


def test_every_agent_learns_the_input_that_the_limits_let_through():
    run = hopsight.simulate(loop(more_input={"limits": {"low": -0.4, "high": 0.3}}, noise="none"))
    assert run.inputs.min() == -0.4 and run.inputs.max() <= 0.3
    np.testing.assert_allclose(run.truth[1:], run.truth[:-1] @ A.T + run.inputs[:-1] @ B.T, atol=1e-12)
    assert np.abs(run.estimates - run.truth)[:, 100:].max() < 1e-6


def test_the_safe_input_is_applied_while_no_estimate_comes():
    scenario = loop([{"agent": "far", "crash": 50, "restart": 70}], more_input={"safe": 0.01, "hold": 2})
    with pytest.warns(UserWarning, match="applying the safe input|the loop is closed again"):
        run = hopsight.run(scenario)
    assert np.flatnonzero(run.inputs[:, 0] == 0.01).tolist() == list(range(53, 73))
    assert run.inputs[50] == run.inputs[51] == run.inputs[52]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("method", ["relay-kalman", "subspace-lq", "fusion-optimal"])
def test_a_wrong_model_grows_or_shrinks_at_the_rate_that_check_gives(method):
    for gain, stable in ((0.8, True), (12, False)):
        scenario = loop(method=method, steps=400 if stable else 30, actual={"B": gain * B}, noise="none")
        verdict = hopsight.check(scenario).closed_loop
        assert verdict["stable"] is stable
        sizes = np.linalg.norm(hopsight.simulate(scenario).truth, axis=1)
        half = len(sizes) // 2
        rate = (sizes[-5:].max() / sizes[half - 5 : half].max()) ** (1 / half)
        assert rate == pytest.approx(verdict["radius"], rel=0.08)


def test_the_operating_point_and_the_direct_term_change_readings_and_not_estimates():
    def simulate(**more):
        plant = {
            "A": 0.9 * A,
            "B": B,
            "C": np.eye(2),
            "Q": 0.1,
            "input": {"sine": {"amplitude": 1, "hertz": 0.1}},
        }
        agents = {"a": {"measures": "y1", "R": 1}, "b": {"measures": "y2", "R": 1}}
        return hopsight.simulate(hopsight.Scenario(plant | more, agents, "line", run={"steps": 50}))

    bare, real = simulate(), simulate(D=[[2], [0]], y0=[20, 30], u0=5)
    np.testing.assert_allclose(real.inputs, bare.inputs + 5)
    np.testing.assert_allclose(real.readings["a"], bare.readings["a"] + 20 + 2 * bare.inputs)
    np.testing.assert_allclose(real.estimates, bare.estimates, atol=1e-10)


@pytest.mark.parametrize(("R", "words"), [(1.0, None), (0.02, "far above"), (50.0, "far below")])
def test_with_no_truth_the_innovations_judge_the_model(R, words, recwarn):
    readings = np.random.default_rng(0).standard_normal(2000)
    plant = {"A": 0.5, "Q": 1e-6, "source": {"type": "replay", "readings": readings}}
    agent = hopsight.simulate(hopsight.Scenario(plant, {"a": {"C": 1, "R": R}})).summary["agents"]["a"]
    assert agent["mse"] is None
    assert agent["innovations"] == [pytest.approx(np.mean(readings[1000:] ** 2) / R, rel=1e-3)]
    # With R too small the alarm speaks up as well.
    said = [str(one.message) for one in recwarn if not words or "normalised innovations" in str(one.message)]
    assert [words in text for text in said] == ([True] if words else [])


@pytest.mark.parametrize(
    ("changes", "failed"),
    [
        ({"requirements": {"max_mse": 1, "max_over_limit": 1.2, "max_missed_share": 0}}, None),
        ({"requirements": {"max_mse": 0.5, "max_over_limit": 1.2}}, "max_mse"),
        ({"requirements.max_over_limit": 1.2, "observer.method": "subspace-lq"}, "max_over_limit"),
        ({"requirements.max_missed_share": 0.5, "run.clock": "realtime", "plant.period": 1e-6}, "max_missed"),
    ],
)
@pytest.mark.system
def test_run_names_the_requirement_that_failed(changes, failed):
    result = command("run", "line3", *sets(changes))
    assert result.returncode == (1 if failed else 0)
    assert result.stderr.count("is not met") == bool(failed) and (failed or "") in result.stderr
