"""No method's verdict depends on the units of the states or of the outputs."""

import numpy as np
import pytest

import hopsight
from hopsight.analysis.verification import verify
from hopsight.observers import METHODS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

DISCRETE = [method for method in METHODS if not method.startswith("switching")]
# The gains of these follow from covariances alone, so their estimates only change their units.
UNIT_FREE = ["fixed-information", "consensus-kalman", "local", "covariance-intersection", "icf", "diffusion"]


@pytest.mark.parametrize("method", DISCRETE)
def test_a_clock_with_its_offset_in_seconds_and_its_drift_in_ppb(method):
    plant = {"A": [[1, 1e-12], [0, 1]], "Q": [1e-24, 1e-4]}
    scenario = hopsight.Scenario(plant, {"a": {"C": [1, 0], "R": 1e-16}}, observer={"method": method})
    agent = hopsight.check(scenario).agents["a"]
    # From 40,000 steps of the Riccati recursion in extended precision.
    assert agent["limit_mse"] == pytest.approx(0.141874486509388, rel=1e-7)
    if method not in ("subspace-poles", "subspace-lq", "fixed-information"):
        assert agent["predicted_mse"] == pytest.approx(0.141874486509388, rel=1e-6)


def oscillator(method, states=(1, 1, 1), outputs=(1, 1, 1)):
    """A lag that a damped oscillator drives, with each state and each output multiplied by a factor."""
    states = np.array(states, float)
    A = np.array([[-1, 1, 0], [0, -0.2, -1], [0, 1, -0.2]]) * states[:, None] / states
    plant = {"time": "continuous", "period": 0.1, "A": A, "Q": np.diag(0.1 * states**2), "P0": 0}
    agents = {
        name: {"C": np.array(C) * unit / states, "R": 0.5 * unit**2}
        for name, C, unit in zip("abc", ([1, 0, 0], [0, 1, 1], [0, 0, 1]), outputs, strict=True)
    }
    return hopsight.Scenario(plant, agents, "line", observer={"method": method}, run={"steps": 200})


@pytest.mark.parametrize("method", METHODS)
def test_states_and_outputs_that_span_twenty_decades(method):
    states = np.array([1e-11, 1e9, 1e-3])
    scenario = oscillator(method, states, outputs=(1e8, 1e-9, 1))
    figures = hopsight.compare(scenario, runs=100, methods=[method])[method]
    assert figures["mse"] == pytest.approx(figures["predicted_mse"], rel=0.15)
    if method in UNIT_FREE:
        usual = oscillator(method)
        assert figures["decay"] == pytest.approx(hopsight.check(usual).decay, rel=1e-6)


@pytest.mark.parametrize("method", ["subspace-lq", "fusion-optimal"])
def test_a_balanced_design_converges_in_every_state_and_survives_a_restart(method):
    plant = {"A": [[0.9, 1e-15], [0, 1]], "Q": [1e-30, 1], "noise": "none", "x0": [3e-15, 1], "P0": 0}
    agents = {"a": {"C": [1, 0], "R": 1e-30}, "b": {}, "c": {}}
    faults = [{"agent": "b", "crash": 10, "restart": 15}]
    scenario = hopsight.Scenario(
        plant, agents, "star", observer={"method": method}, faults=faults, run={"steps": 400}
    )
    assert any("balanced" in warning for warning in hopsight.check(scenario).warnings)
    run = hopsight.simulate(scenario)
    np.testing.assert_allclose(run.estimates[:, -1], [[1e-14, 1]] * 3, rtol=1e-4)


@pytest.mark.parametrize("method", ["subspace-poles", "fusion-stable", "fusion-optimal"])
def test_the_units_of_the_outputs_do_not_change_the_decay(method):
    sensors = {"agents.a1": {"C": [1e-9, 0, 0, 0], "R": 1e-20}, "agents.a2": {"C": [0, 0, 1e9, 0], "R": 2e16}}
    usual, scaled = (hopsight.load("line3", {"observer.method": method} | more) for more in ({}, sensors))
    assert hopsight.check(scaled).decay == pytest.approx(hopsight.check(usual).decay, rel=1e-6)


@pytest.mark.parametrize("method", ["subspace-poles", "subspace-lq", "fusion-stable"])
@pytest.mark.parametrize("states", [(1e-7, 1e7, 1), (1, 1e-8, 1e7), (1e9, 1, 1e-6)])
def test_in_any_units_the_decay_is_the_spectral_radius(method, states):
    analysis = verify(oscillator(method, states)).analysis
    radius = max(np.abs(np.linalg.eigvals(analysis.response(name)[0])).max() for name in "abc")
    assert analysis.decay == pytest.approx(radius, abs=2e-3)


def test_olfati_saber_takes_states_that_are_all_tiny():
    plant = {"A": 1.05, "Q": 1e-24}
    agents = {"a": {"C": 1, "R": 1e-24}, "b": {}, "c": {}}
    assert (
        hopsight.check(hopsight.Scenario(plant, agents, "line", observer={"method": "olfati-saber"})).decay
        < 1
    )
