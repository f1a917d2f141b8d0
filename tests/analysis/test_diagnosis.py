"""What `check` refuses and warns of, and that it says only what is true."""

import re

import numpy as np
import pytest

import hopsight
from hopsight.analysis import workload

pytestmark = pytest.mark.filterwarnings("ignore")


def warnings_of(scenario, words):
    return [warning for warning in hopsight.check(scenario).warnings if words in warning]


@pytest.mark.parametrize("growth", [1.0, 1.1])
def test_a_long_wait_for_the_first_reading_leaves_the_prediction_as_it_is(growth):
    A = np.array([[growth, 1, 0.5], [0, 1, 1], [0, 0, 1]])
    readings = np.vstack([np.full((80, 1), np.nan), [[0.0]]])
    scenario = hopsight.Scenario(
        {"A": A, "Q": 0, "source": {"type": "replay", "readings": readings}},
        {"gps": {"measures": "x1", "R": 1}},
        observer={"x0": [1000, 20, 0.1], "P0": 1},
    )
    run, power = hopsight.simulate(scenario), np.linalg.matrix_power(A, 79)
    np.testing.assert_allclose(run.estimates[0, 79], power @ [1000, 20, 0.1], rtol=1e-12)
    np.testing.assert_allclose(run.std[0, 79], np.linalg.norm(power, axis=1), rtol=1e-12)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_no_verdict_depends_on_units(unit):
    # A clock's offset, in seconds times `unit`, and its drift in parts per billion.
    def clock(measures, R):
        plant = {
            "states": ["offset", "drift"],
            "A": [[1, 1e-12 * unit], [0, 1]],
            "Q": [1e-24 * unit**2, 1e-4],
        }
        return hopsight.Scenario(plant, {"a": {"measures": measures, "R": R}})

    assert hopsight.check(clock("offset", 1e-16 * unit**2)).decay == pytest.approx(0.999291, abs=1e-6)
    with pytest.raises(hopsight.Refused, match=r"\(in offset\).*measure offset"):
        hopsight.check(clock("drift", 1.0))


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
def test_the_overflow_that_is_foretold_comes_and_no_other(unit):
    def scenario(steps):
        agents = {"a": {"measures": ["x1", "x2"], "R": [0.01, unit**2]}}
        return hopsight.Scenario(
            {"A": np.diag([0.9, 1.1]), "Q": [0.01, unit**2]}, agents, run={"steps": steps}
        )

    assert not warnings_of(scenario(300), "outgrow")
    hopsight.simulate(scenario(300))
    (warning,) = warnings_of(scenario(1000), "outgrow")
    with pytest.raises(hopsight.RunFailed) as failure:
        hopsight.simulate(scenario(1000))
    foretold, came = (int(re.search(r"step (\d+)", text)[1]) for text in (warning, str(failure.value)))
    assert abs(foretold - came) < 40


@pytest.mark.parametrize("hops", [1, "all"])
def test_delays_that_add_up_past_the_window_are_named_with_the_window_that_holds(hops):
    def scenario(window):
        changes = {"faults": [{"links": "all", "delay": 10}], "observer.window": window, "run.steps": 100}
        return hopsight.load("line3", changes | {"network.hops_per_step": hops})

    (warning,) = warnings_of(scenario(16), "observer.window")
    enough = int(re.search(r"Raise it to (\d+)", warning)[1])
    assert not warnings_of(scenario(enough), "observer.window")
    short, right, ample = (hopsight.simulate(scenario(w)).estimates for w in (enough - 1, enough, 50))
    np.testing.assert_allclose(right, ample, atol=1e-9)
    assert not np.allclose(short, ample)


def test_compare_checks_the_window_of_a_method_that_the_file_does_not_name():
    scenario = hopsight.load("switching6", {"observer.window": 0, "run.steps": 10})
    assert scenario.options.method != "relay-kalman"
    with pytest.raises(hopsight.Refused, match="readings wait up to"):
        hopsight.check(scenario.with_method("relay-kalman"))


def test_the_default_is_recommended_only_where_it_works():
    def refusal(**observer):
        agents = {"a": {"C": 1, "R": 1}, "b": {}, "c": {}}
        observer = {"method": "subspace-lq", "gate": 3} | observer
        with pytest.raises(hopsight.Refused) as refused:
            hopsight.check(hopsight.Scenario({"A": 1, "Q": 0}, agents, "line", observer=observer))
        return str(refused.value)

    assert "relay-kalman works here" in refusal(P0=1)
    assert re.search(r"relay-kalman is refused too.*observer\.P0", refusal())
    assert re.search(r"relay-kalman is refused too.*observer\.max_hops", refusal(P0=1, max_hops=1))


def test_a_method_with_fixed_gains_says_that_it_ignores_a_diffuse_prior():
    for method, ignores in (("subspace-lq", True), ("relay-kalman", False)):
        scenario = hopsight.load("line3", {"observer.method": method, "observer.P0": "diffuse"})
        assert bool(warnings_of(scenario, "diffuse")) == ignores


def test_keys_that_only_the_default_uses_are_named_under_another_method():
    scenario = hopsight.load("line3", {"network.hops_per_step": 2, "observer.resend": True})
    assert not hopsight.check(scenario).warnings
    assert warnings_of(scenario.with_method("subspace-lq"), "network.hops_per_step and observer.resend")


def test_a_run_that_will_be_long_or_late_is_foretold_with_the_key_that_helps(monkeypatch):
    monkeypatch.setattr(workload, "_cores", lambda: 2)
    loss = {"faults": [{"links": "all", "loss": 0.1}]}
    assert not hopsight.check(hopsight.load("ring11", loss)).warnings
    (long,) = warnings_of(hopsight.load("ring11", loss | {"run.steps": 1_000_000}), "minutes")
    assert "network.hops_per_step" in long and "run.steps" in long
    for period, is_late in ((0.0005, True), (0.02, False)):
        scenario = hopsight.load("ring11", loss | {"run.clock": "realtime", "plant.period": period})
        assert bool(warnings_of(scenario, "raise plant.period")) == is_late
