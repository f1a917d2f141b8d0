"""What holds for every line of the table of methods."""

import numpy as np
import pytest
from cluster import assert_same_numbers
from random_cases import random_scenario

import hopsight
from hopsight.observers import METHODS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

# A continuous plant on two-way links suits every method. Two agents see nothing of its oscillator.
SUITS_ALL = {"network.topology": "ring", "plant.period": 0.1, "observer.x0": 1}
# An agent that hears nobody can only wait for the oscillation to die out.
DAMPED = {"plant.A": [[-1, 0, 0], [0, -0.3, -1], [0, 1, -0.3]]}

CONTINUOUS_ONLY = {"switching", "switching-hinf"}
NO_FILTERED_FORM = {"subspace-poles", "subspace-lq", "fusion-stable", "fusion-optimal", *CONTINUOUS_ONLY}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.system
def test_it_runs_as_it_simulates_converges_and_meets_its_prediction(method):
    def scenario(**changes):
        changes = {key.replace("_", ".", 1): value for key, value in changes.items()}
        plant = SUITS_ALL | DAMPED if method == "local" else SUITS_ALL
        return hopsight.load("switching6_noisy", plant | {"observer.method": method} | changes)

    assert_same_numbers(hopsight.run(scenario(run_steps=100)), hopsight.simulate(scenario(run_steps=100)))

    quiet = hopsight.simulate(scenario(plant_noise="none", run_steps=1000))
    errors = np.abs(quiet.estimates - quiet.truth).max(axis=(0, 2))
    assert errors[0] > 1 and errors[-1] < 1e-4

    figures = hopsight.compare(scenario(run_steps=600), runs=200, methods=[method])[method]
    assert figures["mse"] == pytest.approx(figures["predicted_mse"], rel=0.08)
    assert figures["mse"] == pytest.approx(figures["steady_mse"], rel=0.08)
    assert figures["over_limit"] >= 1 - 1e-9


@pytest.mark.parametrize("seed", range(200, 212))
def test_on_a_random_plant_every_method_for_it_is_accepted_and_sound(seed):
    results = hopsight.compare(random_scenario(seed, steps=100)[0](), runs=400)
    assert list(results) == list(METHODS)
    assert results["relay-kalman"]["over_limit"] == pytest.approx(1)
    refused = {method: figures["refused"] for method, figures in results.items() if "refused" in figures}
    assert refused.keys() == CONTINUOUS_ONLY, refused
    for method in METHODS.keys() - CONTINUOUS_ONLY:
        figures = results[method]
        assert figures["mse"] == pytest.approx(figures["predicted_mse"], rel=0.15), method
        assert figures["decay"] < 1 and figures["over_limit"] >= 1 - 1e-9, method


def three_sensors(method, every=(1, 1, 1), network="line", steps=60, **observer):
    """A damped oscillator with little sensor noise, on which both timing and filtering matter much."""
    plant = {"time": "continuous", "period": 0.2, "A": [[-1, 0, 0], [0, -0.4, -1], [0, 1, -0.4]], "Q": 1}
    agents = {
        name: {"C": C, "R": 0.05, "every": turn}
        for name, C, turn in zip("abc", ([1, 0, 0], [0, 1, 1], [0, 0, 1]), every, strict=True)
    }
    observer = {"method": method, "x0": 1} | observer
    return hopsight.Scenario(plant, agents, network, observer=observer, run={"steps": steps})


def measured_and_predicted(scenario):
    method = scenario.options.method
    figures = hopsight.compare(scenario, runs=2000, methods=[method])[method]
    assert figures["mse"] == pytest.approx(figures["predicted_mse"], rel=0.025)
    return figures


@pytest.mark.parametrize("method", METHODS)
def test_a_filtered_estimate_meets_its_prediction_or_the_method_says_why_it_has_none(method):
    scenario = three_sensors(method, estimate="filtered")
    if method in NO_FILTERED_FORM:
        with pytest.raises(hopsight.Refused, match=r"observer\.estimate is filtered, but .* no x̂\(k\|k\)"):
            hopsight.check(scenario)
        return
    figures = measured_and_predicted(scenario)
    assert figures["mse"] == pytest.approx(figures["steady_mse"], rel=0.025)
    assert figures["over_limit"] >= 1 - 1e-9
    filtered = hopsight.simulate(scenario).estimates
    predicted = hopsight.simulate(three_sensors(method)).estimates
    np.testing.assert_allclose(filtered[:, :-1] @ scenario.model.A.T, predicted[:, 1:], atol=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_slow_sensors_are_verified_as_a_periodic_system(method):
    figures = measured_and_predicted(three_sensors(method, every=(2, 3, 6)))
    assert figures["mse"] == pytest.approx(figures["steady_mse"], rel=0.025)
    assert figures["over_limit"] >= 1 - 1e-9
    # A run of 4 steps is all start, so it shows that each sensor's turns are placed rightly.
    short = three_sensors(method, every=(2, 3, 6), steps=4)
    start = hopsight.compare(short, runs=20_000, methods=[method])[method]
    assert start["mse"] == pytest.approx(start["predicted_mse"], rel=0.025)


def test_slow_sensors_on_a_schedule():
    schedule = [{"steps": 1, "links": ["a <-> b"]}, {"steps": 2, "links": ["b <-> c"]}]
    figures = measured_and_predicted(three_sensors("switching", (2, 3, 6), {"schedule": schedule}))
    assert figures["mse"] == pytest.approx(figures["steady_mse"], rel=0.025)


def test_a_cycle_that_is_too_long_to_verify_is_refused():
    with pytest.raises(hopsight.Refused, match=r"repeat only every 5,005 steps.*agents\.NAME\.every"):
        hopsight.check(three_sensors("icf", every=(35, 11, 13)))


@pytest.mark.parametrize("method", ["icf", "olfati-saber", "fusion-optimal"])
def test_the_closed_loop_s_radius_is_the_rate_of_a_run_with_a_wrong_model(method):
    plant = {"A": 0.9, "B": 1, "Q": 1, "x0": 1, "P0": 0, "noise": "none", "actual": {"A": 1.0}}
    plant["input"] = {"feedback": -0.5, "from": "c"}
    agents = {"a": {"C": 1, "R": 1}, "b": {}, "c": {}}
    scenario = hopsight.Scenario(plant, agents, "line", observer={"method": method}, run={"steps": 600})
    x = np.abs(hopsight.simulate(scenario).truth[:, 0])
    rate = (x[550:].max() / x[250:300].max()) ** (1 / 300)
    assert hopsight.check(scenario).closed_loop["radius"] == pytest.approx(rate, rel=3e-3)


@pytest.mark.parametrize("method", ["relay-kalman", "switching", "switching-hinf"])
@pytest.mark.system
def test_on_a_schedule_run_equals_simulate(method):
    scenario = hopsight.load("switching6_noisy", {"observer.method": method, "run.steps": 220})
    assert_same_numbers(hopsight.run(scenario), hopsight.simulate(scenario))


def test_the_noise_is_the_same_whatever_the_method_and_the_network():
    first = hopsight.simulate("line3")
    other = hopsight.simulate(
        hopsight.load("line3", {"observer.method": "subspace-lq", "network.topology": "complete"})
    )
    np.testing.assert_array_equal(first.truth, other.truth)
    np.testing.assert_array_equal(first.readings["a2"], other.readings["a2"])


def test_uniform_noise_is_bounded_and_has_the_same_covariance():
    changes = {"plant.noise": "uniform", "plant.A": (0.5 * np.eye(4)).tolist(), "run.steps": 5000}
    run = hopsight.simulate(hopsight.load("line3", changes))
    noise = run.readings["a1"][:, 0] - run.truth[:, 0]
    assert np.abs(noise).max() <= np.sqrt(3 * 0.01) and noise.var() == pytest.approx(0.01, rel=0.05)
